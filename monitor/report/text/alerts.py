"""Say how early the alerts were, what they rest on, and who answered them."""

from collections import Counter

from monitor.records.acts import acks_of
from monitor.records.alerts import Alert, Level, SpinUp
from monitor.records.arrays import DAY_S
from monitor.records.dates import duration
from monitor.report.statistics.rates import Count
from monitor.report.study import Study
from monitor.report.text.numbers import measured_time, tally
from monitor.settings.alerts import BackgroundSettings

# A warning belongs to a glitch if it came no longer than this before or after it.
_LONGEST_LEAD_S = DAY_S
_LONGEST_LAG_S = 3600.0
_SURE_SIGMAS = 2.0


def raised(study: Study) -> str:
    standing = [history for history in study.alerts if history.last.state != "retracted"]
    levels = Counter(max(step.level for step in history.steps) for history in standing)
    parts = [f"{levels[level]:,} {level.label}" for level in sorted(levels, reverse=True)]
    if retracted := len(study.alerts) - len(standing):
        parts.append(f"{retracted:,} retracted")
    sentences = [f"Alerts raised: {', '.join(parts)}." if parts else "No alert was raised."]
    warnings = [s.mjd for history in standing for s in history.steps if s.level == Level.WARNING]
    for glitch in study.glitches[-1:]:
        name = "the last glitch" if len(study.glitches) > 1 else "the glitch"
        sentences.append(lead(glitch, warnings, name))
    if study.count.live_s and levels.keys() - {Level.GLITCH}:
        sentences.append(background(study))
    return " ".join(filter(None, sentences))


def lead(glitch: SpinUp, warning_mjds: list[float], name: str) -> str:
    """Say how long before a glitch its first warning came, which is no surer than its epoch."""
    earliest_mjd = glitch.gap_start_mjd or glitch.epoch_mjd
    latest_mjd = glitch.gap_end_mjd or glitch.epoch_mjd
    near = earliest_mjd - _LONGEST_LEAD_S / DAY_S, latest_mjd + _LONGEST_LAG_S / DAY_S
    mjd = min((each for each in warning_mjds if near[0] < each < near[1]), default=None)
    if mjd is None:
        return ""
    least_s = (earliest_mjd - mjd) * DAY_S
    most_s = (latest_mjd - mjd) * DAY_S
    if earliest_mjd < latest_mjd:
        if most_s <= 0:
            return f"A warning came only after the gap that holds {name}."
        if least_s <= 0:
            return f"A warning came in the gap that holds {name}, so either may have been first."
        between = f"between {duration(least_s)} and {duration(most_s)}"
        return f"A warning came {between} before {name}, which may lie anywhere in a gap."
    side = "before" if least_s > 0 else "after"
    is_sure = abs(least_s) > _SURE_SIGMAS * glitch.epoch_error_s
    doubt = "" if is_sure else ", so either may have been first"
    return (
        f"A warning came {measured_time(abs(least_s), glitch.epoch_error_s)} {side} {name}{doubt}."
    )


def background(study: Study) -> str:
    """Say what the false-alarm rates of watches and warnings rest on."""
    measured = "the monitor's own counts so far"
    if (surveyed := _surveyed(study.background)).live_s:
        measured = f"{measured}, on a survey's {tally(surveyed, merged=False)}"
    assumed = assumption(study.background)
    return f"False-alarm rates of flicker rest on {measured}, and on {assumed}."


def assumption(settings: BackgroundSettings) -> str:
    """Return the part of the background that nobody measured here, as a noun phrase."""
    given = Count(settings.events, settings.live_seconds)
    paper = BackgroundSettings()
    is_default = given == Count(paper.events, paper.live_seconds)
    source = "the paper's figure" if is_default else "from the settings"
    text = f"an assumed background of {tally(given, merged=False)} ({source})"
    if settings.assume_lognormal:
        text += " that has only the dips of log-normal pulses, though real pulses give more"
    return text


def _surveyed(settings: BackgroundSettings) -> Count:
    snr_ranges = settings.dips
    return Count(
        sum(each.events for each in snr_ranges), sum(each.live_seconds for each in snr_ranges)
    )


def footing(study: Study, alert: Alert) -> str:
    """Return a flicker alert's label, which says how much of its background was assumed."""
    measured_s = _surveyed(study.background).live_s + study.clock.live_at(alert.mjd)
    how_much = "mostly" if study.background.live_seconds > measured_s else "partly"
    return f"background {how_much} assumed"


def acknowledgement(study: Study, alert: Alert) -> str:
    """Say who first acknowledged an alert. If nobody has, say so only for a glitch."""
    for act in acks_of(alert, study.acts):
        return f"Acknowledged by {act.who} at {act.utc} UTC."
    return "Not acknowledged." if alert.level == Level.GLITCH or alert.spin_up else ""
