"""One stream of chunks through a pipeline of its own, and how things stand with it."""

import logging
import math
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from monitor.daemon.capturer import Capturer, StreamCapture
from monitor.daemon.desk import Desk
from monitor.daemon.folding import EphemerisWatch
from monitor.daemon.metrics import Metrics
from monitor.daemon.recorder import Recorder
from monitor.daemon.state import (
    RECENT_ROTATIONS,
    Condition,
    condition_of,
    mismatches_of,
    sensitivity_in,
)
from monitor.daemon.status_page.waterfall import Waterfall
from monitor.pipeline import Pipeline
from monitor.records.acts import Act
from monitor.records.alerts import Alert
from monitor.records.arrays import DAY_S, join
from monitor.records.chunks import FluxChunk, Samples
from monitor.records.dips import Sensitivity
from monitor.records.findings import Findings, SelfTest, merge
from monitor.records.rotations import VERDICT
from monitor.vetoes.rules import Veto

log = logging.getLogger(__name__)

Listener = Callable[[Findings, bool], None]
"""Hears of findings once they are stored, and if they are a drill's. It must return at once."""

_RAISED = "daemon.raised"


class Stream:
    """Other threads may read its public attributes, which are only ever replaced whole."""

    def __init__(
        self,
        pipeline: Pipeline,
        ephemeris: EphemerisWatch,
        recorder: Recorder,
        capturer: Capturer,
        metrics: Metrics,
        listeners: Sequence[Listener],
    ) -> None:
        self.pipeline, self.ephemeris, self.recorder = pipeline, ephemeris, recorder
        self.origin = recorder.outbox.origin
        self.condition = Condition("silent", "no data is coming")
        self.with_rejections: Callable[[Condition], Condition] = lambda condition: condition
        """Adds to a condition the messages that were rejected, which a stream never sees."""
        self.sensitivity: Sensitivity | None = None
        self.self_test: SelfTest | None = None
        self.mismatches: dict[str, str] = {}
        self.recent = np.empty(0, VERDICT)
        self.waterfall = Waterfall()
        self.time_scale = self.origin.settings.pulsar.over(pipeline.observer.frame).time_scale
        self.raised_s: dict[str, dict[str, float]] = recorder.store.noted(_RAISED) or {}
        """When each open alert first reached each level, by this host's clock."""
        self.capture = StreamCapture(capturer, recorder.store, pipeline, self.origin)
        self._desk = Desk(pipeline, recorder, self.tell)
        self._metrics, self._listeners = metrics, listeners
        self._silent_at_s = math.inf
        """When the stream will count as silent; infinite once it does."""
        self._uncounted: list[Findings] = []
        self._next_pulse, self._lost_since_verdict = recorder.store.next_pulse, 0
        self._suspect = "down" if self._next_pulse and not self.origin.is_drill else "upstream"
        """The cause to which the next gap is put down."""
        self._lag_s: float | None = None
        pipeline.observer.tap, recorder.snapshot = self.waterfall.add, self._snapshot
        self._take_stock()

    @property
    def is_flowing(self) -> bool:
        return self._silent_at_s < math.inf

    @property
    def unacknowledged(self) -> tuple[Alert, ...]:
        """The last record of each glitch alert that stands and that nobody has acknowledged."""
        return self._desk.unacknowledged

    @property
    def acts(self) -> tuple[Act, ...]:
        return self._desk.acts

    def take(self, chunks: Sequence[FluxChunk], overloaded: bool) -> Counter[str]:
        """Return the messages that proved to be of no use, by reason. Raises Rejected."""
        ingest = self.pipeline.observer.ingest
        latest = ingest.latest
        findings = merge([self.pipeline.feed(each) for each in self.ephemeris.prepare(chunks)])
        self._lost_since_verdict += ingest.lost
        dropped = ingest.dropped.copy()
        ingest.dropped.clear()
        if ingest.lost:
            self._metrics.count_lost("overload" if overloaded else self._suspect, ingest.lost)
            ingest.lost = 0
        if ingest.latest is not latest and ingest.latest:
            self._suspect = "upstream"
            end_mjd = ingest.latest.mjd + ingest.latest.period_s / DAY_S
            self._lag_s = self._metrics.show_data_time(end_mjd)
        self.tell(findings)
        if not dropped or ingest.latest is not latest:
            length_s = sum(len(chunk.flux) * chunk.step_s for chunk in chunks)
            pause_s = chunks[-1].pause_s if isinstance(chunks[-1], Samples) else 0.0
            idle_s = self.origin.settings.ingest.idle_s
            self._silent_at_s = time.monotonic() + max(idle_s, 3 * length_s, pause_s)
        return dropped

    def blame_rejection(self) -> None:
        self._suspect = "rejected"

    def flush_if_silent(self) -> None:
        if time.monotonic() >= self._silent_at_s:
            self._silent_at_s = math.inf
            self.flush()
            self.recorder.end_visit()

    def flush(self) -> None:
        self.tell(self.pipeline.flush())

    def tell(self, findings: Findings, simulated: bool = False) -> None:
        """Store, then tell. With `simulated`, the notices say so whatever the stream is."""
        if findings.is_empty:
            return
        origin = self.origin
        if findings.alerts:
            self._check_fit()
            caveats = tuple(self.mismatches.values())
            origin = replace(origin, simulated=simulated or origin.simulated, caveats=caveats)
            origin = replace(origin, captures=self.capture.hear(findings.alerts))
        for alert in findings.alerts:
            self._note_time(alert)
        self.recorder.keep(findings, origin, self.pipeline.observer.ingest.band)
        for listener in self._listeners:
            listener(findings, self.origin.is_drill)
        self._uncounted.append(findings)
        if len(findings.verdicts):
            latest = self.pipeline.observer.ingest.latest
            unjudged = latest.pulse - int(findings.verdicts["pulse"][-1]) if latest else 0
            self._lost_since_verdict = min(self._lost_since_verdict, max(unjudged, 0))

    def tick(self) -> None:
        """The work that need not be done for every message."""
        self._desk.tick(is_paused=not self.is_flowing)
        self.recorder.tick()
        if self._uncounted:
            findings, self._uncounted = merge(self._uncounted), []
            self._count(findings)
            self.recent = join([self.recent, findings.verdicts[-RECENT_ROTATIONS:]])
            self.recent = self.recent[-RECENT_ROTATIONS:]
            self.sensitivity = sensitivity_in(self.recent)
            self.self_test = findings.self_tests[-1] if findings.self_tests else self.self_test
        self._take_stock()

    def _count(self, findings: Findings) -> None:
        pulses = findings.verdicts["pulse"]
        if self.origin.is_drill and len(pulses) and not len(self.recent):
            self._next_pulse = int(pulses[0])  # Nothing was missed between two drills.
        next_pulse = int(pulses.max(initial=self._next_pulse - 1)) + 1
        self._metrics.count_rotations(findings, next_pulse - self._next_pulse - len(pulses))
        self._next_pulse = next_pulse
        if not self.origin.is_drill:
            self._metrics.count_results(findings)

    def _take_stock(self) -> None:
        pipeline = self.pipeline
        self.glitch_limit, self.alert_status = (
            pipeline.timing.limit,
            pipeline.alerter.alert_status(),
        )
        if not self.origin.is_drill:
            model = pipeline.timing.tracker.model
            self._metrics.frequency.set(model.spin()[0] if model else math.nan)
        self.profile = pipeline.observer.prefilter.profile
        condition = condition_of(
            self.recent, self.is_flowing, self.alert_status.learning, self._lost_since_verdict
        )
        if self.is_flowing and pipeline.exclusion.span_mjd:
            condition = Condition("blind", Veto.EXCLUDED.reason)
        self.condition = self.with_rejections(condition)
        self._check_fit()

    def _check_fit(self) -> None:
        if self._lag_s is not None and (latest := self.pipeline.observer.ingest.latest):
            lag_s = 0.0 if self.origin.simulated else self._lag_s
            mismatches = mismatches_of(
                self.origin.settings.pulsar, latest, lag_s, self.ephemeris.newest
            )
            if self.pipeline.sources.refusal:
                mismatches.pop("period", None)
            doubt = self.pipeline.doubt
            for kind in sorted(mismatches.keys() - self.mismatches.keys()):
                log.warning("%s", mismatches[kind])
            # The state says when the source is another, and a timing fault has its own line.
            self.mismatches = mismatches | ({"visit": doubt} if doubt else {})

    def _note_time(self, alert: Alert) -> None:
        levels = {alert.level.label: time.time()} | self.raised_s.get(alert.id, {})
        others = {name: times for name, times in self.raised_s.items() if name != alert.id}
        self.raised_s = others | {alert.id: levels} if alert.state == "open" else others

    def _snapshot(self) -> dict[str, Any]:
        return self.pipeline.snapshot() | {_RAISED: self.raised_s}
