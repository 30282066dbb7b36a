"""Say which channels have received an alert, and which alerts ended before reaching them all."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from monitor.alert.messages import undated
from monitor.daemon.status_page.json_values import ago
from monitor.daemon.watch import Watch
from monitor.errors import InputError
from monitor.notify.notice import level_of, made_s
from monitor.notify.text import title_of
from monitor.records.alerts import Alert, Level
from monitor.store.reader import open_own_results
from monitor.store.rows import Delivery, delivery_of

_MOST_UNDELIVERED = 20


def receipts_of(watch: Watch, alert: Alert) -> list[dict[str, str]]:
    """Return how far the delivery of an alert has got with each channel."""
    outbox = watch.recorder.outbox
    deliveries = [each for each in outbox.deliveries if each.notice["id"] == alert.id]
    if not deliveries and alert.state != "open" and outbox.dispatchers:
        # The outbox lets go of an alert that is over once all of it has been sent.
        query = "SELECT channel, notice, sent_utc, reached FROM outbox WHERE id = ?"
        try:
            with open_own_results(watch.recorder.folder) as results:
                deliveries = [delivery_of(**row) for row in results.rows(query, alert.id)]
        except InputError:
            unknown = {"outcome": "unknown", "note": "the store cannot be read"}
            return [{"channel": channel} | unknown for channel in outbox.dispatchers]
    receipts = []
    for channel in outbox.dispatchers:
        owed = [each for each in deliveries if each.channel == channel]
        spared = outbox.why_spared(channel, alert.level) or "it was added later"
        receipts.append(_receipt(channel, owed, alert.level, spared))
    return receipts


def undelivered(watches: Iterable[Watch]) -> dict[str, Any]:
    """Return how many alerts are over but still owed to a channel, and the most urgent of them."""
    by_alert: dict[str, list[Delivery]] = defaultdict(list)
    for watch in watches:
        deliveries = watch.recorder.outbox.deliveries
        # The notices cannot show which alerts are over, as a person is not sent the end of each.
        opened = {*watch.raised_s, *(alert.id for alert in watch.alert_status.open_alerts)}
        for delivery in deliveries:
            if delivery.notice["id"] not in opened:
                by_alert[delivery.notice["id"]].append(delivery)
    owed = [own for own in by_alert.values() if _outstanding(own)]
    owed.sort(key=_urgency, reverse=True)
    return {"count": len(owed), "alerts": [_describe(own) for own in owed[:_MOST_UNDELIVERED]]}


def _receipt(channel: str, owed: list[Delivery], level: Level, spared: str = "") -> dict[str, str]:
    """Return one channel's receipt. It says `told` once a record of this level or above is sent."""
    owed = [each for each in owed if _level(each) >= level]
    waiting = [each for each in owed if not each.sent_s]
    trouble = next((each.trouble for each in waiting if each.trouble), "")
    if sent_s := [each.sent_s for each in owed if each.sent_s]:
        behind = f"; {len(waiting)} update(s) wait, as {trouble}" if trouble else ""
        outcome = "told"
        note = f"{ago(min(sent_s))}{behind}"
    elif trouble:
        outcome = "partly" if any(each.reached for each in owed) else "failed"
        note = trouble
    elif waiting:
        outcome = "sending"
        note = ""
    else:
        outcome = "spared"
        note = spared
    return {"channel": channel, "outcome": outcome, "note": note}


def _outstanding(deliveries: list[Delivery]) -> list[dict[str, str]]:
    """Return the receipts of the channels that have not received an alert, or its last record."""
    receipts = []
    for channel in dict.fromkeys(each.channel for each in deliveries):
        owed = [each for each in deliveries if each.channel == channel]
        receipt = _receipt(channel, owed, max(map(_level, owed)))
        last = _last(owed)
        if receipt["outcome"] != "told":
            receipts.append(receipt)
        elif last.trouble:
            news = "its retraction" if last.notice["state"] == "retracted" else "the latest news"
            note = f"it has the alert, but not {news}: {last.trouble}"
            receipts.append(receipt | {"outcome": "behind", "note": note})
    return receipts


def _describe(deliveries: list[Delivery]) -> dict[str, Any]:
    last = _last(deliveries).notice
    words = [last["additional_info"]]
    opened = [each for each in deliveries if each.notice["state"] == "open"]
    if opened and last["state"] == "retracted":  # A retraction does not repeat what was claimed.
        words += ["It had said:", _last(opened).notice["additional_info"]]
    return {
        "id": last["id"],
        "title": title_of(last),
        "ago": ago(min(made_s(each.notice) for each in deliveries)),
        "summary": undated(" ".join(words)),
        "told": _outstanding(deliveries),
    }


def _urgency(deliveries: list[Delivery]) -> tuple[bool, bool, Level, float]:
    last = _last(deliveries)
    is_real = last.notice["alert_tense"] != "test"
    return is_real, last.notice["state"] != "retracted", _level(last), made_s(last.notice)


def _last(deliveries: list[Delivery]) -> Delivery:
    return max(deliveries, key=lambda each: each.notice["record_number"])


def _level(delivery: Delivery) -> Level:
    return level_of(delivery.notice)
