"""The daemon's channels, with their metrics."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from monitor.daemon.metrics import Metrics
from monitor.notify.dispatch import Dispatcher
from monitor.notify.outbox import Dispatchers, dispatching
from monitor.notify.publisher import Publisher
from monitor.settings.notify import NotifySettings


@contextmanager
def measured_dispatching(settings: NotifySettings, metrics: Metrics) -> Iterator[Dispatchers]:
    gauge = metrics.gauge
    tries = metrics.counter("deliveries", "Tries at sending a notice.", channel=(), result=())
    waits = metrics.histogram("delivery_seconds", "From an alert to its delivery.", "channel")
    owed = gauge("outbox_alerts", "Notices that are still to be sent.", "channel")
    age = gauge("outbox_age_seconds", "The age of the oldest of them.", "channel")
    failing = gauge("delivery_failing", "1 while a notice that has failed waits.", "channel")
    listening = gauge("subscriptions", "Those that a `pub` channel has now.", "channel")
    lost = metrics.counter("subscriptions_lost", "Those that left or vanished.", channel=())

    def observe(channel: str, waited_s: float | None) -> None:
        tries.labels(channel, "failed" if waited_s is None else "sent").inc()
        if waited_s is not None:
            waits.labels(channel).observe(waited_s)

    with dispatching(settings, observe) as dispatchers:
        for name, dispatcher in dispatchers.items():
            # Each series starts at 0, so that a first rise shows.
            tries.labels(name, "sent"), tries.labels(name, "failed"), waits.labels(name)
            owed.labels(name).set_function(partial(getattr, dispatcher, "waiting"))
            age.labels(name).set_function(partial(getattr, dispatcher, "oldest_s"))
            failing.labels(name).set_function(partial(_is_failing, dispatcher))
            if isinstance(publisher := dispatcher.transport, Publisher):
                listening.labels(name).set_function(partial(getattr, publisher, "subscriptions"))
                publisher.on_departure = lost.labels(name).inc
        yield dispatchers


def _is_failing(dispatcher: Dispatcher) -> bool:
    return bool(dispatcher.trouble)
