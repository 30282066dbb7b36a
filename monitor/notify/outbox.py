"""Decide which channel is owed which notice. The store keeps the account, and dispatchers send."""

import logging
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from monitor.notify.channels import open_channels
from monitor.notify.dispatch import Dispatcher, Observer
from monitor.notify.incidents import Incidents
from monitor.notify.notice import Origin, notice_of
from monitor.records.alerts import Alert, Level
from monitor.settings.notify import NotifySettings
from monitor.store.rows import Delivery
from monitor.store.writer import Writer

log = logging.getLogger(__name__)

Dispatchers = Mapping[str, Dispatcher]


@contextmanager
def dispatching(
    settings: NotifySettings, observe: Observer = lambda channel, waited_s: None
) -> Iterator[Dispatchers]:
    with open_channels(settings) as transports, ExitStack() as stack:
        dispatchers = {name: Dispatcher(name, one, observe) for name, one in transports.items()}
        for dispatcher in dispatchers.values():
            stack.callback(dispatcher.stop)
        yield dispatchers


def drain(dispatchers: Dispatchers, timeout_s: float, tries: int) -> None:
    """Wait until each notice has been sent or has failed `tries` times, or until the time is up."""
    until_s = time.monotonic() + timeout_s
    while time.monotonic() < until_s and not all(d.has_tried(tries) for d in dispatchers.values()):
        time.sleep(0.01)


class Outbox:
    """An outbox holds one store's notices until they are sent.

    Use it from the thread that writes the store: `address`, commit, and then `release`. With no
    dispatchers, the notices wait in the store for the daemon's next start.
    """

    def __init__(self, store: Writer, origin: Origin, dispatchers: Dispatchers) -> None:
        self.origin = origin
        self.dispatchers = dispatchers
        self._store = store
        # A replay has no next start at which its notices could be sent.
        is_mute = origin.tense == "archival" and not dispatchers
        self._channels = {} if is_mute else origin.settings.notify.channels
        history, last_records = store.delivery_history()
        self._addressed = {each.key[:2] for each in history}
        self._open = {alert.id for alert in last_records if alert.state == "open"}
        self._incidents = {
            name: Incidents(channel.takes_every_record)
            for name, channel in self._channels.items()
            if channel.is_for_people
        }
        self._restore_incidents(history, last_records)
        gone = Counter(d.channel for d in history if not (d.sent_s or d.channel in self._channels))
        for name, count in gone.items():
            log.warning("the outbox holds %d for %s, which is no longer a channel", count, name)
        history = [each for each in history if each.channel in self._channels]
        self._held = [each for each in history if not each.sent_s]
        self._as_stored = {each: each.reached for each in self._held}
        self.deliveries = self._current_among(history)
        """These are the deliveries of alerts that are open or still owed to a channel.

        The list is replaced whole, so that other threads may read it.
        """
        last = {each.key[:2]: each for each in self.deliveries}
        for each in history if dispatchers else ():
            stands = last.get(each.key[:2]) is each and each.notice["state"] == "open"
            if each.sent_s and (stands or each.channel in self._incidents):
                dispatchers[each.channel].transport.recall(each.notice)
        self.release()

    def _restore_incidents(self, history: list[Delivery], last_records: list[Alert]) -> None:
        for name, incidents in self._incidents.items():
            own = (alert for alert in last_records if (name, alert.id) in self._addressed)
            latest = {alert.id: notice_of(alert, self.origin) for alert in own}
            incidents.restore((each.notice for each in history if each.channel == name), latest)

    def address(self, alerts: Iterable[Alert], origin: Origin | None = None) -> None:
        """Give the store what each channel is owed, to be committed with the alerts."""
        alerts = tuple(alerts)
        retracted = {alert.id for alert in alerts if alert.state == "retracted"}
        for alert in alerts:
            if alert.state == "open":
                self._open.add(alert.id)
            else:
                self._open.discard(alert.id)
            notice = notice_of(alert, origin or self.origin)
            for name in self._channels:
                wanted = alert.state == "open" and not self.why_spared(name, alert.level)
                if wanted or (name, alert.id) in self._addressed:
                    self._addressed.add((name, alert.id))
                    incidents = self._incidents.get(name)
                    if owed := incidents.hear(notice, retracted) if incidents else notice:
                        self._hold(Delivery(name, owed))

    def _hold(self, delivery: Delivery) -> None:
        self._held.append(delivery)
        self._as_stored[delivery] = delivery.reached
        self.deliveries = [*self.deliveries, delivery]
        self._store.add_delivery(delivery)

    def why_spared(self, name: str, level: Level) -> str:
        """Return why a channel is not sent new alerts of this level, or else an empty string."""
        channel = self.origin.settings.notify.channels[name]
        if self.origin.is_drill and not channel.takes_drills:
            return "it takes no drills"
        return f"it hears from {channel.level} up" if level < Level[channel.level.upper()] else ""

    def release(self) -> None:
        """Hand the notices that have been addressed to their dispatchers."""
        held = self._held
        self._held = []
        for name, dispatcher in self.dispatchers.items() if held else ():
            dispatcher.post(each for each in held if each.channel == name)

    def settle(self) -> bool:
        """Store who has been reached since the last call, and return whether anyone has."""
        changed = [d for d, stored in self._as_stored.items() if d.sent_s or d.reached != stored]
        for delivery in changed:
            now = replace(delivery)  # The dispatcher may be changing it, so work on a copy.
            self._store.update_delivery(now)
            self._as_stored[delivery] = now.reached
            if now.sent_s:
                del self._as_stored[delivery]
        if changed:
            self.deliveries = self._current_among(self.deliveries)
        return bool(changed)

    def _current_among(self, deliveries: list[Delivery]) -> list[Delivery]:
        current = self._open | {each.notice["id"] for each in self._as_stored}
        return [each for each in deliveries if each.notice["id"] in current]
