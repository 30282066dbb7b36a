"""Which channel is owed which notice. The store keeps the account, and couriers do the sending."""

import logging
import time
from collections import Counter
from collections.abc import Iterable, Mapping

from monitor.notify.courier import Courier, Observer
from monitor.notify.notice import Origin, notice_of
from monitor.notify.transport import Transport
from monitor.records.alerts import Alert, Level
from monitor.store.rows import Delivery
from monitor.store.writer import Writer

log = logging.getLogger(__name__)


class Outbox:
    """Used from the thread that writes the store: `address`, commit, then `release`."""

    def __init__(
        self,
        store: Writer,
        origin: Origin,
        transports: Mapping[str, Transport],
        observe: Observer = lambda channel, waited_s: None,
    ) -> None:
        self._store, self.origin = store, origin
        self._told = store.told()
        unsent = store.unsent()
        for name, count in Counter(
            d.channel for d in unsent if d.channel not in transports
        ).items():
            log.warning("the outbox holds %d for %s, which is no longer a channel", count, name)
        self._held = [delivery for delivery in unsent if delivery.channel in transports]
        self.couriers = {name: Courier(name, one, observe) for name, one in transports.items()}
        self.release()

    def address(self, alerts: Iterable[Alert]) -> None:
        """Give the store what each channel is owed, to be committed with the alerts."""
        for alert in alerts:
            notice = notice_of(alert, self.origin)
            for name in self.couriers:
                least = Level[self.origin.settings.notify.channels[name].level.upper()]
                if (name, alert.id) in self._told or (
                    alert.level >= least and alert.state == "open"
                ):
                    self._told.add((name, alert.id))
                    self._held.append(Delivery(name, notice))
                    self._store.add_delivery(self._held[-1])

    def release(self) -> None:
        for delivery in self._held:
            self.couriers[delivery.channel].post(delivery)
        self._held.clear()

    def settle(self) -> bool:
        """Tell the store what has been sent since the last time; return whether anything has."""
        any_sent = False
        for courier in self.couriers.values():
            while courier.sent:
                self._store.mark_sent(*courier.sent.popleft())
                any_sent = True
        return any_sent

    def drain(self, timeout_s: float, tries: int) -> None:
        """Wait until each channel has sent everything, or has failed so many times in a row."""
        until_s = time.monotonic() + timeout_s
        while time.monotonic() < until_s and any(
            courier.waiting and courier.failures < tries for courier in self.couriers.values()
        ):
            time.sleep(0.01)

    def close(self) -> None:
        for courier in self.couriers.values():
            courier.stop()
