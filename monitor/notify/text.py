"""Put a notice into words, for someone who has just been woken."""

import re

from monitor.notify.notice import Notice, level_of
from monitor.records.epoch import FIRST_DATE_MJD
from monitor.records.sites import sexagesimal

_TENSE_MARKS = {"current": [], "archival": ["ARCHIVAL"], "test": ["TEST"]}
_CAVEATS = {
    "archival": "This comes from a recording, and is not happening now.",
    "test": "This is a test. Nothing has happened.",
}
_OUTDATED = "A later message has replaced this one."
_ACT = "Stay on source, keep the raw data, and tell other observatories."
ADVICE = {
    "watch": (
        "Keep the telescope on source, and keep the raw data.",
        "Look at the faint pulses and those around them. Chance gives a watch now and then.",
    ),
    "warning": (
        "Check that the pulses around each event show no fault, and that the pointing, the "
        "receiver and the backend are sound.",
        f"If so, a glitch may follow, as it did in 2016. {_ACT}",
    ),
    "glitch": (
        "Check that the spin frequency has stepped up and stays there, and that the observatory's "
        "clock and the backend's sample rate have not changed.",
        f"If so, the pulsar has glitched. {_ACT}",
    ),
}
"""This says what to check and what to do, for an open alert of each level."""

# Chat services read these marks as markup, links or mentions. Their full-width forms are only text.
_INERT = {ord(mark): ord(mark) + 0xFEE0 for mark in "\\`*_~|[]<>@#&!:$"}


def title_of(notice: Notice) -> str:
    """Return a notice's title, such as `[TEST, SIMULATED] Vela: glitch warning ended`."""
    marks = _TENSE_MARKS[notice["alert_tense"]] + ["SIMULATED"] * notice["simulated"]
    prefix = f"[{', '.join(marks)}] " if marks else ""
    what = "glitch detected" if notice["level"] == "glitch" else f"glitch {notice['level']}"
    if notice["state"] != "open":
        what = f"{what.replace('detected', 'alert')} {notice['state']}"
    return f"{prefix}{notice['pulsar']}: {what}"


def words_of(notice: Notice, is_outdated: bool) -> tuple[str, str]:
    """Return the title and the body of a message to a person, with the rest of its incident."""
    incident = notice["incident"]
    title = title_of(notice)
    if notice["state"] == "ended" and incident["number"] == 1:
        title += " (correction)"
    elif incident["step"] == "update" and notice["alert_type"] == "update":
        title += " (update)"
    lines = [body_of(notice)]
    for name, other in incident["alerts"].items():
        if name == notice["id"] or other["state"] == "retracted":
            continue
        is_lesser = notice["state"] != "retracted" and level_of(other) <= level_of(notice)
        what = "glitch alert" if other["level"] == "glitch" else other["level"]
        how = "is still open" if other["state"] == "open" else "has ended, and stands"
        title += "" if is_lesser else f"; the {what} stands"
        lines.insert(len(lines) if is_lesser else 0, f"The {what} {name} {how}.")
    if is_outdated:
        return f"[OUTDATED] {title}", "\n".join([_OUTDATED, *lines])
    return title, "\n".join(lines)


def body_of(notice: Notice) -> str:
    """Return the body of a message for those on call at this telescope."""
    acute = notice["state"] == "open" and notice["alert_tense"] == "current"
    advice = f"What to do: {' '.join(ADVICE[notice['level']])}" if acute else ""
    page = f"Status page: {notice['status_page']}" if "status_page" in notice else ""
    caveats = [f"Beware: {caveat}" for caveat in notice.get("caveats", ())]
    capture = f"Single pulses: {notice['capture']}" if "capture" in notice else ""
    lines = [*_facts(notice), *caveats, advice, page, capture, _signature(notice)]
    return "\n".join(filter(None, lines))


def message_of(notice: Notice) -> str:
    """Return a message that those on call can pass on to other observatories."""
    return "\n".join(filter(None, [title_of(notice), *_facts(notice), _signature(notice)]))


def inert(notice: Notice) -> Notice:
    """Return the notice with names and caveats that no chat service can read as markup.

    A name may come from a file's header.
    """

    def plain(text: str) -> str:
        line = " ".join(text.translate(_INERT).split())
        return re.sub(r"(?<=\d\d)\uff1a(?=\d\d)", ":", line)  # A time of day is no markup.

    names = {key: plain(notice[key]) for key in ("pulsar", "mission") if key in notice}
    return notice | names | {"caveats": [plain(each) for each in notice.get("caveats", ())]}


def _facts(notice: Notice) -> list[str]:
    lines = [_CAVEATS.get(notice["alert_tense"], ""), notice["additional_info"]]
    if notice["level"] != "glitch" and notice["trigger_mjd"] > FIRST_DATE_MJD:
        # A glitch's summary gives its own time. A notice from an earlier release has no time scale.
        lines.append(f"Time: MJD {notice['trigger_mjd']:.6f} {notice.get('time_scale', 'UTC')}")
    if "ra" in notice:
        hours = sexagesimal(notice["ra"] / 15, 1)
        degrees = sexagesimal(abs(notice["dec"]), 1)
        lines.append(f"Position: RA {hours}, Dec {'+-'[notice['dec'] < 0]}{degrees} (J2000)")
    return lines


def _signature(notice: Notice) -> str:
    speaker = f", from {notice['mission']}" if "mission" in notice else ""
    return f"Alert {notice['id']}, record {notice['record_number']}{speaker}"
