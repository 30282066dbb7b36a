"""Which channel is owed which notice. The store keeps the account, and dispatchers send."""

import logging
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from monitor.notify.channels import open_channels
from monitor.notify.dispatch import Dispatcher, Observer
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
    """Wait until each notice has been sent, or has failed so many times."""
    until_s = time.monotonic() + timeout_s
    while time.monotonic() < until_s and not all(d.has_tried(tries) for d in dispatchers.values()):
        time.sleep(0.01)


class Outbox:
    """One store's. Used from the thread that writes it: `address`, commit, then `release`."""

    def __init__(self, store: Writer, origin: Origin, dispatchers: Dispatchers) -> None:
        self.origin = origin
        self._store, self.dispatchers, self._told = store, dispatchers, store.told()
        current = store.current_deliveries()
        gone = Counter(d.channel for d in current if not (d.sent_s or d.channel in dispatchers))
        for name, count in gone.items():
            log.warning("the outbox holds %d for %s, which is no longer a channel", count, name)
        self.deliveries = [each for each in current if each.channel in dispatchers]
        """Those that wait, and those of open alerts. Replaced whole, for other threads to read."""
        self._held = [each for each in self.deliveries if not each.sent_s]
        self._as_stored = {each: each.reached for each in self._held}
        for last in {(d.channel, d.notice["id"]): d for d in self.deliveries}.values():
            if last.sent_s and last.notice["state"] == "open":
                dispatchers[last.channel].transport.recall(last.notice)
        self.release()

    def address(self, alerts: Iterable[Alert], origin: Origin | None = None) -> None:
        """Give the store what each channel is owed, to be committed with the alerts."""
        for alert in alerts:
            notice = notice_of(alert, origin or self.origin)
            for name in self.dispatchers:
                wanted = alert.state == "open" and not self.why_spared(name, alert.level)
                if wanted or (name, alert.id) in self._told:
                    self._told.add((name, alert.id))
                    self._held.append(delivery := Delivery(name, notice))
                    self._as_stored[delivery] = delivery.reached
                    self.deliveries = [*self.deliveries, delivery]
                    self._store.add_delivery(delivery)

    def why_spared(self, name: str, level: Level) -> str:
        """Empty if the channel is to hear of a new alert of this level."""
        channel = self.origin.settings.notify.channels[name]
        if self.origin.is_drill and not channel.takes_drills:
            return "it takes no drills"
        return f"it hears from {channel.level} up" if level < Level[channel.level.upper()] else ""

    def release(self) -> None:
        held, self._held = self._held, []
        for name in {delivery.channel for delivery in held}:
            self.dispatchers[name].post(each for each in held if each.channel == name)

    def settle(self) -> bool:
        """Tell the store who has been reached since the last time; return whether anyone has."""
        changed = [d for d, stored in self._as_stored.items() if d.sent_s or d.reached != stored]
        for delivery in changed:
            now = replace(delivery)  # Its dispatcher may be at it.
            self._store.update_delivery(now)
            self._as_stored[delivery] = now.reached
            if now.sent_s:
                del self._as_stored[delivery]
        if changed:
            states = {each.notice["id"]: each.notice["state"] for each in self.deliveries}
            current = {each.notice["id"] for each in self._as_stored}
            current |= {name for name, state in states.items() if state == "open"}
            self.deliveries = [each for each in self.deliveries if each.notice["id"] in current]
        return bool(changed)
