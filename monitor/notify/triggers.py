"""Send each null or broad pulse at once, as a trigger, to the channels that ask for events.

A backend holds its voltages for seconds, so a trigger is tried once, at once, in a thread of its
own. It never enters the outbox, where it would wait behind alerts and outlast a restart.
"""

import logging
import threading
import time
from collections.abc import Callable

from monitor.notify.channels.transport import Unwanted
from monitor.notify.dispatch import attempt
from monitor.notify.notice import Origin, event_notice
from monitor.notify.outbox import Dispatchers
from monitor.records.chunks import Band
from monitor.records.findings import Event, Findings
from monitor.records.rotations import Status
from monitor.records.timing import Frame
from monitor.store.rows import Delivery

log = logging.getLogger(__name__)

RESULTS = ("sent", "failed", "skipped")

_BURST = 6
# In 2016 quasi-nulls led up to a broad pulse, and the null came in the next rotation. So each kind
# leaves this many of the bucket's tokens for the kinds that are worth more.
_RESERVED = {Status.QUASI_NULL: 2, Status.BROAD: 1, Status.FULL_NULL: 0}


class Allowance:
    """An allowance is a token bucket, which limits one channel's triggers."""

    def __init__(self, per_hour: float, now_s: float) -> None:
        self.refused = 0
        """This counts the events in a row that have been refused."""
        self._rate_hz = per_hour / 3600
        self._tokens = float(_BURST)
        self._filled_s = now_s

    def admits(self, kind: Status, now_s: float) -> bool:
        """Return whether an event of this kind may be sent now, and if so charge for it."""
        self._tokens = min(self._tokens + (now_s - self._filled_s) * self._rate_hz, _BURST)
        self._filled_s = now_s
        if self._tokens < 1 + _RESERVED[kind]:
            self.refused += 1
            return False
        self._tokens -= 1
        self.refused = 0
        return True


class Triggers:
    """This class sends one stream's triggers. A drill has its own, and spends no real allowance."""

    def __init__(
        self, origin: Origin, dispatchers: Dispatchers, count: Callable[[str, str], None]
    ) -> None:
        self._origin = origin
        self._dispatchers = dispatchers
        self._count = count
        self._allowances = {
            name: Allowance(channel.events_per_hour, time.monotonic())
            for name, channel in origin.settings.notify.channels.items()
            if channel.events and (channel.takes_drills or not origin.is_drill)
        }
        self._threads: list[threading.Thread] = []

    def send(self, findings: Findings, band: Band | None) -> None:
        """Start to send the events among findings that have been stored, and return at once."""
        scale = self._origin.settings.pulsar.over(findings.frame or Frame()).time_scale
        for event in _standing_events(findings):
            for name, allowance in self._allowances.items():
                if allowance.admits(event.kind, time.monotonic()):
                    self._start(Delivery(name, event_notice(event, self._origin, scale, band)))
                else:
                    self._skip(name, event)

    def drain(self, timeout_s: float) -> None:
        """Wait for the triggers that are under way."""
        until_s = time.monotonic() + timeout_s
        for thread in self._threads:
            thread.join(until_s - time.monotonic())

    def _skip(self, name: str, event: Event) -> None:
        self._count(name, "skipped")
        if self._allowances[name].refused == 1:
            why = "they come faster than its events_per_hour"
            log.warning(
                "channel %s: skipping events from rotation %d, as %s", name, event.pulse, why
            )

    def _start(self, delivery: Delivery) -> None:
        thread = threading.Thread(target=self._try, args=(delivery,), daemon=True)
        thread.start()
        self._threads = [*filter(threading.Thread.is_alive, self._threads), thread]

    def _try(self, delivery: Delivery) -> None:
        name = delivery.channel
        what = f"the trigger for rotation {delivery.notice['pulse']}"
        failure = attempt(self._dispatchers[name].transport, delivery)
        if not failure:
            log.info("Channel %s has %s.", name, what)
            self._count(name, "sent")
        elif isinstance(failure, Unwanted):
            self._count(name, "skipped")
        else:
            log.warning("channel %s: %s; %s is lost", name, failure, what)
            self._count(name, "failed")


def _standing_events(findings: Findings) -> list[Event]:
    """Return the events that have no veto so far, and are not in data that is excluded."""
    late = {veto.pulse for veto in findings.late_vetoes}
    last_excluded = findings.excluded_to[0] if findings.excluded_to else -1
    return [
        event
        for event in findings.events
        if not event.veto and event.pulse not in late and event.pulse > last_excluded
    ]
