"""Describe alerts for the page: those that need attention, and what became of the latest."""

import re
import shlex
from itertools import groupby
from typing import Any

from monitor.alert import messages
from monitor.alert.messages import undated
from monitor.daemon.status_page.json_values import ago
from monitor.daemon.status_page.receipts import receipts_of
from monitor.daemon.watch import Watch
from monitor.notify.notice import notice_of
from monitor.notify.text import ADVICE, message_of
from monitor.records.acts import Act, acks_of
from monitor.records.alerts import Alert, SpinUp
from monitor.records.dates import duration, unix_s, when
from monitor.store.reader import Results
from monitor.store.rows import alert_of

_MOST_ALERTS = 8
# A store may hold many old glitches that nobody has acknowledged. The page shows this many, and
# older ones come up as those are acknowledged.
_MOST_ENDED = 2
_DATE_AND_TIME = re.compile(r"\d{4}-\d\d-\d\d (\d\d:\d\d:\d\d) (?:UTC|TDB)")


def headline_alerts(watch: Watch) -> list[Alert]:
    """Return the open alerts and the unacknowledged glitches, the highest and newest first."""
    opened = {alert.id: alert for alert in watch.alert_status.open_alerts}
    ended = [alert for alert in watch.desk.unacknowledged if alert.id not in opened]
    alerts = [*opened.values(), *reversed(ended[-_MOST_ENDED:])]
    alerts = [alert.in_scale(watch.time_scale) for alert in alerts]
    return sorted(alerts, key=lambda alert: -alert.level)


def describe_headline(watch: Watch, alert: Alert) -> dict[str, Any]:
    """Return what happened, who knows of it, and what to do about it."""
    acks = acks_of(alert, watch.desk.acts)
    folder = watch.recorder.folder.absolute()
    folder = folder.parent if watch.origin.is_drill else folder
    return _describe([alert]) | {
        "ago": ago(watch.raised_s.get(alert.id, {}).get(alert.level.label)),
        "as_of_s": unix_s(alert.mjd),
        "facts": _facts(alert),
        "advice": ADVICE[alert.level.label],
        "told": receipts_of(watch, alert),
        "message": undated(message_of(notice_of(alert, watch.origin))),
        "ack": describe_act(acks[-1]) if acks else None,
        "ack_command": shlex.join(["glitch-monitor", "ack", str(folder), "--alert", alert.id]),
    }


def describe_act(act: Act) -> dict[str, str]:
    words = {name: getattr(act, name) for name in ("kind", "who", "utc", "note", "outcome")}
    return words | {"subject": act.alert if act.kind == "ack" else act.span}


def _facts(alert: Alert) -> dict[str, str]:
    """Return what happened, when, and how sure that is, in few enough words for a phone."""
    # A summary says what happened, then how rare that is, and then what else it could be.
    what, rarity, doubts = undated(alert.summary).partition(messages.rarity(alert.far_hz))
    time = when(alert.trigger_mjd, alert.time_scale)
    if spin_up := alert.spin_up:
        what = _size(spin_up)
        time = _epoch(alert, spin_up)
    return {
        "what": _DATE_AND_TIME.sub(r"\1", what).strip(),
        "when": time,
        "sure": f"{rarity or messages.rarity(alert.far_hz)}{doubts}",
    }


def _size(spin_up: SpinUp) -> str:
    size = f"{spin_up.delta_nu_over_nu:.2e} +/- {spin_up.delta_nu_over_nu_error:.1e}"
    others = " Other sizes still fit." if spin_up.aliases else ""
    return f"The pulsar spun up by delta nu / nu = {size}.{others}"


def _epoch(alert: Alert, spin_up: SpinUp) -> str:
    scale = alert.time_scale
    if spin_up.gap_start_mjd is None or spin_up.gap_end_mjd is None:
        return f"{when(spin_up.epoch_mjd, scale)} +/- {duration(spin_up.epoch_error_s)}"
    first = when(spin_up.gap_start_mjd, scale).removesuffix(f" {scale}")
    return f"Unseen, between {first} and {when(spin_up.gap_end_mjd, scale)}"


def latest_alerts(results: Results) -> list[dict[str, Any]]:
    """Return the latest alerts, the newest first, each with the summary of its last record."""
    query = (
        "WITH chosen AS (SELECT id, min(number) AS first, max(number) AS last FROM alerts"
        "  GROUP BY id ORDER BY first DESC LIMIT ?)"
        " SELECT alerts.* FROM alerts JOIN chosen USING (id) WHERE number = last OR number IN"
        "  (SELECT min(number) FROM alerts JOIN chosen USING (id) GROUP BY id, level, state)"
        " ORDER BY first DESC, number"
    )
    records = map(alert_of, results.rows(query, _MOST_ALERTS))
    return [_describe(list(own)) for _, own in groupby(records, lambda alert: alert.id)]


def _describe(records: list[Alert]) -> dict[str, Any]:
    last = records[-1]
    steps = groupby(records, lambda each: each.level.label if each.state == "open" else each.state)
    return {
        "id": last.id,
        "level": last.level.label,
        "state": last.state,
        "steps": [{"name": name, "time_s": unix_s(next(own).mjd)} for name, own in steps],
        "summary": undated(last.summary),
        "glitch_s": unix_s(last.spin_up.epoch_mjd) if last.spin_up else None,
    }
