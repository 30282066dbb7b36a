"""Define the metrics for Prometheus. The help texts are the reference that the docs repeat."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    Info,
    ProcessCollector,
    disable_created_metrics,
)

from monitor import __version__
from monitor.daemon.state import STATES, Condition
from monitor.notify.channels.pub import Publisher
from monitor.notify.dispatch import Dispatcher
from monitor.notify.outbox import Dispatchers, dispatching
from monitor.notify.triggers import RESULTS
from monitor.records.alerts import AlertStatus, Level
from monitor.records.dates import unix_s
from monitor.records.dips import RARITIES, Sensitivity, rungs_reached
from monitor.records.findings import OUTCOMES, Findings
from monitor.records.rotations import Status, is_dip
from monitor.records.timing import GlitchLimit
from monitor.settings.notify import NotifySettings
from monitor.vetoes.rules import SET_ASIDE, Veto

_DROP_REASONS = (
    "frames",
    "size",
    "header",
    "values",
    "bins",
    "repeat",
    "late",
    "time_jump",
    "drill",
)
_LOSS_CAUSES = ("upstream", "overload", "rejected", "down", "store")
_EVENT_KINDS = (Status.FULL_NULL, Status.QUASI_NULL, Status.BROAD)
_RUNGS = [f"{rarity:.0e}" for rarity in RARITIES]
_LATENCY_BUCKETS_S = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10)
_SELF_TESTS_AVERAGED = 12


class Metrics:
    def __init__(self, pulsar: str) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = CollectorRegistry()
        self._common: dict[str, Any] = {"namespace": "glitch_monitor", "registry": self.registry}
        ProcessCollector(registry=self.registry)
        about = Info("build", "The release, and the pulsar that is watched.", **self._common)
        about.info({"version": __version__, "pulsar": pulsar})
        counter = self.counter
        gauge = self.gauge

        self.messages = counter("messages", "Messages received.")
        self._rejected = counter("messages_rejected", "Messages that were not used.")
        self._dropped = counter(
            "messages_dropped", "Unused messages, by reason.", reason=_DROP_REASONS
        )
        self._last_message = gauge("last_received_timestamp_seconds", "When new data last came.")
        self._last_data = gauge("last_data_timestamp_seconds", "The data's own latest time.")
        self._lag = gauge("lag_seconds", "How old the latest data was when it was processed.")
        self.latency = self.histogram("processing_seconds", "From a message to its findings.")

        self._rotations = counter(
            "rotations", "Rotations judged.", status=[s.label for s in Status]
        )
        vetoes = [veto.label for veto in Veto if veto]
        self._vetoed = counter("vetoed_rotations", "Vetoed rotations.", reason=vetoes)
        self.lost = counter("lost_rotations", "Missing rotations.", cause=_LOSS_CAUSES)
        self._live = counter("live_seconds", "Time in which a null could have been seen.")
        kinds = [kind.label for kind in _EVENT_KINDS]
        self._events = counter("events", "Events and broad pulses, with no veto.", kind=kinds)
        self._dips = counter("dips", "Pulses that are this rare, or rarer.", rarity=_RUNGS)
        self._state = gauge("state", "1 for the state that the monitor is in.", "state")
        self._snr = gauge("usual_snr", "The S/N of the median pulse.")
        self._scatter = gauge("energy_ln_scatter", "The scatter of ln energy of usual pulses.")
        self._visible = gauge("visible_flux_ratio", "A pulse dimmed to this, or less, is an event.")

        self._toas = counter("toas", "TOAs stored, each from up to a minute of pulses.")
        self._steps = counter("phase_steps", "Steps in phase alone, as from a clock.")
        self._faults = counter("timing_faults", "Steps that cannot be a glitch, and wrong dates.")
        self._set_aside = counter(
            "visits_set_aside",
            "Stretches of stored data that were later set aside.",
            reason=[veto.label for veto in SET_ASIDE],
        )
        self.frequency = gauge("spin_frequency_hertz", "The spin model's, at the latest TOA.")
        self._limit = gauge(
            "glitch_limit_ratio", "The least delta nu / nu that would have been seen."
        )
        self._tested = gauge(
            "glitch_tested_timestamp_seconds", "The data time up to which that holds."
        )
        self.compares_nights = gauge("compares_nights", "1 if the site and the position are known.")

        self._level = gauge("alert_level", "0 none, 1 watch, 2 warning, 3 glitch.")
        levels = [level.label for level in Level if level]
        self._open = gauge("open_alerts", "Alerts that are open, by their level.", "level")
        self.unacknowledged = gauge("unacknowledged_glitches", "Glitch alerts that await an `ack`.")
        self._alerts = counter("alert_records", "Records of alerts, updates too.", level=levels)
        self._far = gauge("false_alarm_rate_hertz", "Of the recent events; +Inf if there are none.")
        self._background_events = gauge("background_events", "Events in the background.")
        self._background_live = gauge("background_live_seconds", "The background's live time.")
        self._learning = gauge("background_learning", "1 while the background is too little known.")

        self._drill = gauge("drill", "1 while a drill, of simulated messages, is on.")
        self._drill_level = gauge("drill_alert_level", "As alert_level, for the drill.")

        self.store_errors = counter("store_errors", "Writes to the store that failed.")
        self._triggers = counter("triggers", "Events for a backend.", channel=(), result=())
        self.follow_ups = counter("follow_ups", "Events fitted again.", outcome=OUTCOMES)
        self._tests = counter("self_tests", "Self-tests run.", result=("recovered", "missed"))
        self._recovered = gauge("self_test_recovered_ratio", "The share of the last 12 recovered.")
        self._recovered.set(np.nan)
        self._recent_tests: deque[bool] = deque(maxlen=_SELF_TESTS_AVERAGED)

    def counter(self, name: str, text: str, **label: Any) -> Counter:
        """Add a counter. Each keyword is a label, and gives the values whose series start at 0.

        A first rise then shows. Values can be given only for a counter with a single label.
        """
        counter = Counter(name, text, list(label), **self._common)
        for values in label.values():
            for value in values:
                counter.labels(value)
        return counter

    def gauge(self, name: str, text: str, *labels: str) -> Gauge:
        return Gauge(name, text, labels, **self._common)

    def measure(self, name: str, text: str, value: Callable[[], float]) -> None:
        """Add a gauge that is read at each scrape, and that is NaN if the disk fails it."""

        def value_or_nan() -> float:
            try:
                return value()
            except OSError:
                return np.nan

        self.gauge(name, text).set_function(value_or_nan)

    def histogram(self, name: str, text: str, *labels: str) -> Histogram:
        return Histogram(name, text, labels, buckets=_LATENCY_BUCKETS_S, **self._common)

    def count_dropped(self, reason: str, messages: int = 1) -> None:
        self._rejected.inc(messages)
        self._dropped.labels(reason).inc(messages)

    def count_triggers(self, channel: str, result: str, triggers: int = 1) -> None:
        self._triggers.labels(channel, result).inc(triggers)

    def count_rotations(self, findings: Findings, missing: int) -> None:
        """Count rotations and their events. `missing` were skipped before and among them."""
        verdicts = findings.verdicts
        by_status = np.bincount(verdicts["status"], minlength=len(Status))
        by_status[Status.MISSING] += missing
        for status in np.flatnonzero(by_status).tolist():
            self._rotations.labels(Status(status).label).inc(int(by_status[status]))
        by_veto = np.bincount(verdicts["veto"])
        for veto in (np.flatnonzero(by_veto[1:]) + 1).tolist():
            self._vetoed.labels(Veto(veto).label).inc(int(by_veto[veto]))
        self._live.inc(int(verdicts["live_ns"].sum()) / 1e9)
        for event in findings.events:
            if event.veto == Veto.NONE:
                self._events.labels(event.kind.label).inc()
        for rarity in verdicts["rarity"][is_dip(verdicts)].tolist():
            for rung in _RUNGS[: rungs_reached(rarity)]:
                self._dips.labels(rung).inc()
        for test in findings.self_tests:
            self._recent_tests.append(test.recovered)
            self._tests.labels("recovered" if test.recovered else "missed").inc()
            self._recovered.set(sum(self._recent_tests) / len(self._recent_tests))

    def count_results(self, findings: Findings) -> None:
        """Count TOAs, faults and alerts. Like `show_alerts`, this is for real data alone."""
        self._toas.inc(len(findings.toas))
        self._steps.inc(len(findings.phase_steps))
        for fault in findings.faults:
            if fault.state == "in doubt":
                self._faults.inc()
            elif fault.state == "set aside":
                self._set_aside.labels(fault.reason.label).inc()
        for alert in findings.alerts:
            self._alerts.labels(alert.level.label).inc()

    def show_data_time(self, mjd: float) -> float:
        """Show the time of the latest data, and return its lag behind the clock in seconds."""
        now_s = time.time()
        data_s = unix_s(mjd)
        self._last_message.set(now_s)
        self._last_data.set(data_s)
        self._lag.set(now_s - data_s)
        return now_s - data_s

    def show_state(
        self, condition: Condition, usual_snr: float, sensitivity: Sensitivity | None
    ) -> None:
        for state in STATES:
            self._state.labels(state).set(state == condition.state)
        self._snr.set(usual_snr)
        self._scatter.set(sensitivity.ln_scatter if sensitivity else np.nan)
        self._visible.set(sensitivity.event_ratio if sensitivity else np.nan)

    def show_drill(self, is_on: bool, level: Level) -> None:
        self._drill.set(is_on)
        self._drill_level.set(level)

    def show_alerts(self, alert_status: AlertStatus, limit: GlitchLimit | None) -> None:
        self._limit.set(limit.delta_nu_over_nu if limit else np.nan)
        self._tested.set(unix_s(limit.mjd) if limit else np.nan)
        self._level.set(alert_status.level)
        open_levels = [alert.level for alert in alert_status.open_alerts]
        for level in filter(None, Level):
            self._open.labels(level.label).set(open_levels.count(level))
        self._far.set(alert_status.far_hz)
        self._background_events.set(alert_status.background_events)
        self._background_live.set(alert_status.background_live_s)
        self._learning.set(alert_status.learning)


@contextmanager
def measured_dispatching(settings: NotifySettings, metrics: Metrics) -> Iterator[Dispatchers]:
    """Open the channels, and yield their dispatchers, each with its metrics."""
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
            tries.labels(name, "sent")
            tries.labels(name, "failed")
            waits.labels(name)
            for result in RESULTS if settings.channels[name].events else ():
                metrics.count_triggers(name, result, 0)
            owed.labels(name).set_function(partial(getattr, dispatcher, "waiting"))
            age.labels(name).set_function(partial(getattr, dispatcher, "oldest_s"))
            failing.labels(name).set_function(partial(_is_failing, dispatcher))
            if isinstance(publisher := dispatcher.transport, Publisher):
                listening.labels(name).set_function(partial(getattr, publisher, "subscriptions"))
                publisher.on_departure = lost.labels(name).inc
        yield dispatchers


def _is_failing(dispatcher: Dispatcher) -> bool:
    return bool(dispatcher.trouble)
