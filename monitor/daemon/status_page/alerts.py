"""Alerts as the page shows them: what to do about the open ones, and what became of the latest."""

import time
from itertools import groupby
from typing import Any

from monitor.alert.messages import undated
from monitor.daemon.stream import Stream
from monitor.notify.notice import notice_of
from monitor.notify.outbox import Outbox
from monitor.notify.text import ADVICE, message_of
from monitor.records.alerts import Alert, Level
from monitor.records.dates import duration, unix_s
from monitor.store.reader import Results
from monitor.store.rows import alert_of

_MOST_ALERTS = 8


def open_alerts(stream: Stream, alerts: tuple[Alert, ...]) -> list[dict[str, Any]]:
    """The highest first."""
    outbox = stream.recorder.outbox
    alerts = tuple(alert.in_scale(stream.time_scale) for alert in alerts)
    return [
        _describe([alert])
        | {
            "ago": _ago(stream.raised_s.get(alert.id, {}).get(alert.level.label)),
            "as_of_s": unix_s(alert.mjd),
            "advice": ADVICE[alert.level.label],
            "told": [_receipt(outbox, channel, alert) for channel in outbox.dispatchers],
            "message": undated(message_of(notice_of(alert, stream.origin))),
        }
        for alert in sorted(alerts, key=lambda alert: -alert.level)
    ]


def latest_alerts(results: Results) -> list[dict[str, Any]]:
    """The newest first, each in the words of its last record alone."""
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


def _receipt(outbox: Outbox, channel: str, alert: Alert) -> dict[str, str]:
    """A channel has been told once it has any record of the alert at its present level."""
    owed = [
        each
        for each in outbox.deliveries
        if each.key[:2] == (channel, alert.id)
        and Level[each.notice["level"].upper()] >= alert.level
    ]
    waiting = [each for each in owed if not each.sent_s]
    trouble = next((each.trouble for each in waiting if each.trouble), "")
    if sent_s := [each.sent_s for each in owed if each.sent_s]:
        behind = f"; {len(waiting)} update(s) wait, as {trouble}" if trouble else ""
        outcome, note = "told", f"{_ago(min(sent_s))}{behind}"
    elif trouble:
        outcome, note = "partly" if any(each.reached for each in owed) else "failed", trouble
    elif waiting:
        outcome, note = "sending", ""
    else:
        outcome, note = "spared", outbox.why_spared(channel, alert.level) or "it was added later"
    return {"channel": channel, "outcome": outcome, "note": note}


def _ago(unix_time_s: float | None) -> str:
    return (
        "" if unix_time_s is None else f"{duration(max(round(time.time() - unix_time_s), 1))} ago"
    )
