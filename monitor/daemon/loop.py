"""The daemon's one loop: receive, judge, store, tell."""

import logging
import math
import time
from collections.abc import Callable, Sequence

import numpy as np

from monitor.daemon.condition import RECENT_ROTATIONS, Condition, condition_of, sensitivity_in
from monitor.daemon.ephemeris import EphemerisWatch
from monitor.daemon.keeper import Keeper
from monitor.daemon.metrics import Metrics
from monitor.daemon.receiver import Receiver
from monitor.errors import Rejected
from monitor.pipeline import Pipeline
from monitor.records.arrays import DAY_S, join
from monitor.records.depths import Sensitivity
from monitor.records.findings import Findings, merge
from monitor.records.rotations import VERDICT

log = logging.getLogger(__name__)

Listener = Callable[[Findings], None]
"""Hears of findings once they are stored. It must return at once."""

_TICK_S = 0.5
# A state that comes and goes is logged no more often than this.
_LOG_INTERVAL_S = 5.0
WHY_DROPPED = {
    "repeat": "its data had come before",
    "late": "later data had already come",
    "time_jump": "its time is far from that of the messages around it",
}


class Loop:
    def __init__(
        self,
        pipeline: Pipeline,
        receiver: Receiver,
        ephemeris: EphemerisWatch,
        keeper: Keeper,
        metrics: Metrics,
        listeners: Sequence[Listener],
        idle_s: float,
        next_pulse: int,
    ) -> None:
        self.condition = self._logged = Condition("silent", "no data is coming")
        self.outlook = pipeline.alerter.outlook()
        self.glitch_limit = pipeline.timing.limit
        self.simulated = False
        """What the latest message said of itself."""
        self.ticked_at_s = self.received_at_s = time.monotonic()
        self._pipeline, self._receiver, self._keeper = pipeline, receiver, keeper
        self._metrics, self._listeners, self._idle_s = metrics, listeners, idle_s
        self._ephemeris, self._next_pulse = ephemeris, next_pulse
        self._silent_at_s = math.inf
        """When the stream will count as silent; infinite once it does."""
        self._uncounted: list[Findings] = []
        self.sensitivity: Sensitivity | None = None
        self._recent = np.empty(0, VERDICT)
        self._lost_since_verdict = 0
        self._suspect = "down" if next_pulse else "upstream"
        """The cause to which the next gap is put down."""
        self._may_log_at_s = -math.inf

    def run(self, should_stop: Callable[[], bool]) -> None:
        self._tick()
        while not should_stop():
            if frames := self._receiver.receive(_TICK_S):
                self._take(frames)
            now_s = time.monotonic()
            if now_s >= self._silent_at_s:
                self._silent_at_s = math.inf
                self._tell(self._pipeline.flush())
            if now_s >= self.ticked_at_s + _TICK_S or not frames:
                self._tick()
        self._tell(self._pipeline.flush())
        self._keeper.finish()
        self._tick()

    def _take(self, frames: list[bytes]) -> None:
        began_s, ingest = time.monotonic(), self._pipeline.observer.ingest
        latest = ingest.latest
        try:
            chunks = self._receiver.decode(frames)
            findings = merge([self._pipeline.feed(each) for each in self._ephemeris.steer(chunks)])
        except Rejected as error:
            self._receiver.drop(error.reason, str(error))
            self._suspect = "rejected"
            return
        if chunks and chunks[0].simulated != self.simulated:
            self.simulated = chunks[0].simulated
            self._keeper.call_simulated(self.simulated)
        self._lost_since_verdict += ingest.lost
        self._tell(findings)
        used = not ingest.dropped or ingest.latest is not latest
        while ingest.dropped:
            reason, messages = ingest.dropped.popitem()
            self._receiver.drop(reason, WHY_DROPPED[reason], messages)
        if ingest.lost:
            cause = "overload" if self._receiver.overloaded else self._suspect
            self._metrics.count_lost(cause, ingest.lost)
            ingest.lost = 0
        if ingest.latest is not latest and ingest.latest:
            self._suspect = "upstream"
            self._metrics.show_data_time(ingest.latest.mjd + ingest.latest.period_s / DAY_S)
        now_s = self.received_at_s = time.monotonic()
        if used:
            length_s = sum(len(chunk.flux) * chunk.step_s for chunk in chunks)
            self._silent_at_s = now_s + max(self._idle_s, 3 * length_s)
        self._metrics.latency.observe(now_s - began_s)

    def _tell(self, findings: Findings) -> None:
        if findings.is_empty:
            return
        self._keeper.keep(findings)
        for listener in self._listeners:
            listener(findings)
        self._uncounted.append(findings)
        if len(findings.verdicts):
            latest = self._pipeline.observer.ingest.latest
            unjudged = latest.pulse - int(findings.verdicts["pulse"][-1]) if latest else 0
            self._lost_since_verdict = min(self._lost_since_verdict, unjudged)

    def _tick(self) -> None:
        """The work that need not be done for every message."""
        self.ticked_at_s = time.monotonic()
        self._keeper.tick()
        if self._uncounted:
            findings, self._uncounted = merge(self._uncounted), []
            next_pulse = int(findings.verdicts["pulse"].max(initial=self._next_pulse - 1)) + 1
            skipped = next_pulse - self._next_pulse - len(findings.verdicts)
            self._metrics.count_findings(findings, skipped)
            self._next_pulse = next_pulse
            self._recent = join([self._recent, findings.verdicts])[-RECENT_ROTATIONS:]
            self.sensitivity = sensitivity_in(self._recent)
            self._metrics.show_sensitivity(self.sensitivity)
        self.glitch_limit = self._pipeline.timing.limit
        self._metrics.show_glitch_limit(self.glitch_limit)
        self.outlook = self._pipeline.alerter.outlook()
        flowing = self._silent_at_s < math.inf
        self.condition = condition_of(
            self._recent, flowing, self.outlook.learning, self._lost_since_verdict
        )
        self._metrics.show(
            self.condition, self.outlook, self._pipeline.observer.confirmer.usual_snr
        )
        if self.condition != self._logged and self.ticked_at_s >= self._may_log_at_s:
            self._logged, self._may_log_at_s = self.condition, self.ticked_at_s + _LOG_INTERVAL_S
            log.info("Now %s.", self.condition)
