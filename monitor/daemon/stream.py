"""Feed one stream of chunks through a pipeline of its own, and keep track of its state."""

import logging
import math
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from monitor.daemon.capturer import Capturer, StreamCapture
from monitor.daemon.folding import EphemerisWatch
from monitor.daemon.metrics import Metrics
from monitor.daemon.recorder import Recorder
from monitor.daemon.state import Condition, condition_of, mismatches_of
from monitor.daemon.status_page.waterfall import Waterfall
from monitor.daemon.watch import Listener, Watch
from monitor.pipeline import Pipeline
from monitor.records.arrays import DAY_S
from monitor.records.chunks import FluxChunk, Samples
from monitor.records.findings import Findings, merge
from monitor.vetoes.rules import Veto

log = logging.getLogger(__name__)


class Stream(Watch):
    def __init__(
        self,
        pipeline: Pipeline,
        ephemeris: EphemerisWatch,
        recorder: Recorder,
        capturer: Capturer,
        metrics: Metrics,
        listeners: Sequence[Listener],
    ) -> None:
        super().__init__(recorder, metrics, listeners, pipeline)
        self.pipeline = pipeline
        self.ephemeris = ephemeris
        self.with_rejections: Callable[[Condition], Condition] = lambda condition: condition
        """This function adds to a condition the rejected messages, which a stream never sees."""
        self.waterfall = Waterfall()
        self.time_scale = self.origin.settings.pulsar.over(pipeline.observer.frame).time_scale
        self.capture = StreamCapture(capturer, recorder.store, pipeline, self.origin)
        self._silent_at_s = math.inf
        """The stream will count as silent at this time, which is infinite once it does."""
        self._lost_since_verdict = 0
        self._gap_cause = "down" if self._next_pulse and not self.origin.is_drill else "upstream"
        """The next gap is put down to this cause."""
        self._lag_s: float | None = None
        pipeline.observer.tap = self.waterfall.add
        self._update_status()

    @property
    def is_flowing(self) -> bool:
        return self._silent_at_s < math.inf

    def describe(self) -> dict[str, Any]:
        return {
            "compares_nights": self.pipeline.compares_nights,
            "captures": self.capture.latest(),
            "capture_notes": self.capture.notes,
            "waterfall": self.waterfall.picture(self.profile),
        }

    def feed(self, chunks: Sequence[FluxChunk], overloaded: bool) -> Counter[str]:
        """Feed one message's chunks to the pipeline, and store and tell what it finds.

        Return the count of messages that proved to be of no use, by reason, or raise Rejected.
        """
        ingest = self.pipeline.observer.ingest
        latest = ingest.latest
        findings = merge([self.pipeline.feed(each) for each in self.ephemeris.prepare(chunks)])
        self._lost_since_verdict += ingest.lost
        dropped = ingest.dropped.copy()
        ingest.dropped.clear()
        if ingest.lost:
            self._metrics.lost.labels("overload" if overloaded else self._gap_cause).inc(
                ingest.lost
            )
            ingest.lost = 0
        if ingest.latest is not latest and ingest.latest:
            self._gap_cause = "upstream"
            end_mjd = ingest.latest.mjd + ingest.latest.period_s / DAY_S
            self._lag_s = self._metrics.show_data_time(end_mjd)
        self.store_and_notify(findings)
        if not dropped or ingest.latest is not latest:
            length_s = sum(len(chunk.flux) * chunk.step_s for chunk in chunks)
            pause_s = chunks[-1].pause_s if isinstance(chunks[-1], Samples) else 0.0
            idle_s = self.origin.settings.ingest.idle_s
            self._silent_at_s = time.monotonic() + max(idle_s, 3 * length_s, pause_s)
        return dropped

    def blame_rejection(self) -> None:
        self._gap_cause = "rejected"

    def flush_if_silent(self) -> None:
        if time.monotonic() >= self._silent_at_s:
            self._silent_at_s = math.inf
            self.flush()
            self.recorder.end_visit()

    def flush(self) -> None:
        self.store_and_notify(self.pipeline.flush())

    def store_and_notify(self, findings: Findings, simulated: bool = False) -> None:
        """Store findings, then tell of them. `simulated` marks even a real stream's notices so."""
        if findings.is_empty:
            return
        origin = self.origin
        if findings.alerts:
            self._find_mismatches()
            caveats = tuple(self.mismatches.values())
            origin = replace(origin, simulated=simulated or origin.simulated, caveats=caveats)
            origin = replace(origin, captures=self.capture.capture_alerts(findings.alerts))
        self._keep(findings, origin, self.pipeline.observer.ingest.band)
        if len(findings.verdicts):
            latest = self.pipeline.observer.ingest.latest
            awaiting_verdict = latest.pulse - int(findings.verdicts["pulse"][-1]) if latest else 0
            self._lost_since_verdict = min(self._lost_since_verdict, max(awaiting_verdict, 0))

    def tick(self) -> None:
        """Do the work that need not be done for every message."""
        self._do_periodic_work(is_paused=not self.is_flowing)
        self._update_status()

    def _update_status(self) -> None:
        pipeline = self.pipeline
        self.glitch_limit = pipeline.timing.limit
        self.alert_status = pipeline.alerter.alert_status()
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
        self._find_mismatches()

    def _find_mismatches(self) -> None:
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
            # The log already has a line for another source, and one for a timing fault.
            self.mismatches = mismatches | ({"visit": doubt} if doubt else {})
