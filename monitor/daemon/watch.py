"""Store, tell and count findings, in the same way for a daemon's stream and for a network."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from monitor.daemon.desk import Desk
from monitor.daemon.metrics import Metrics
from monitor.daemon.recorder import Recorder
from monitor.daemon.state import RECENT_ROTATIONS, Condition, sensitivity_in
from monitor.network.stage import Network
from monitor.notify.notice import Origin
from monitor.pipeline import Pipeline
from monitor.records.alerts import Alert, AlertStatus
from monitor.records.arrays import Floats, join
from monitor.records.chunks import Band
from monitor.records.dates import TimeScale
from monitor.records.dips import Sensitivity
from monitor.records.findings import Findings, SelfTest, merge
from monitor.records.rotations import VERDICT
from monitor.records.timing import GlitchLimit

Listener = Callable[[Findings, bool], None]
"""A listener gets stored findings, and whether they are a drill's. It must return at once."""

_RAISED = "daemon.raised"


class Watch:
    """A watch holds the findings and the state of one stream, or of a network.

    Other threads may read its public attributes, which are only ever replaced whole.
    """

    def __init__(
        self,
        recorder: Recorder,
        metrics: Metrics,
        listeners: Sequence[Listener],
        stages: Pipeline | Network,
    ) -> None:
        self.recorder = recorder
        self.origin = recorder.outbox.origin
        self.condition = Condition("silent", "no data is coming")
        self.sensitivity: Sensitivity | None = None
        self.self_test: SelfTest | None = None
        self.mismatches: dict[str, str] = {}
        self.recent = np.empty(0, VERDICT)
        self.time_scale: TimeScale = "UTC"
        self.profile: Floats | None = None
        self.glitch_limit: GlitchLimit | None = None
        self.alert_status: AlertStatus = stages.alerter.alert_status()
        self.raised_s: dict[str, dict[str, float]] = recorder.store.noted(_RAISED) or {}
        """This holds when each open alert first reached each level, by this host's clock."""
        self.desk = Desk(
            stages if isinstance(stages, Pipeline) else None, recorder, self.store_and_notify
        )
        self._metrics = metrics
        self._listeners = listeners
        self._uncounted: list[Findings] = []
        self._next_pulse = recorder.store.next_pulse
        recorder.snapshot = lambda: stages.snapshot() | {_RAISED: self.raised_s}

    def describe(self) -> dict[str, Any]:
        """Return what the page shows of this kind of watch alone."""
        raise NotImplementedError

    def store_and_notify(self, findings: Findings) -> None:
        """Store findings, and then tell the channels and the listeners of them."""
        if not findings.is_empty:
            self._keep(findings, self.origin)

    def _keep(self, findings: Findings, origin: Origin, band: Band | None = None) -> None:
        for alert in findings.alerts:
            self._note_time(alert)
        self.recorder.keep(findings, origin, band)
        for listener in self._listeners:
            listener(findings, self.origin.is_drill)
        self._uncounted.append(findings)

    def _do_periodic_work(self, is_paused: bool) -> None:
        """Deal with requests and the store, and count what has been found since the last time."""
        self.desk.tick(is_paused)
        self.recorder.tick()
        if self._uncounted:
            findings = merge(self._uncounted)
            self._uncounted = []
            self._count(findings)
            recent = join([self.recent, findings.verdicts[-RECENT_ROTATIONS:]])
            self.recent = recent[-RECENT_ROTATIONS:]
            self.sensitivity = sensitivity_in(self.recent)
            self.self_test = findings.self_tests[-1] if findings.self_tests else self.self_test

    def _count(self, findings: Findings) -> None:
        pulses = findings.verdicts["pulse"]
        if self.origin.is_drill and len(pulses) and not len(self.recent):
            self._next_pulse = int(pulses[0])  # No rotation is missing between two drills.
        next_pulse = int(pulses.max(initial=self._next_pulse - 1)) + 1
        self._metrics.count_rotations(findings, next_pulse - self._next_pulse - len(pulses))
        self._next_pulse = next_pulse
        if not self.origin.is_drill:
            self._metrics.count_results(findings)

    def _note_time(self, alert: Alert) -> None:
        levels = {alert.level.label: time.time()} | self.raised_s.get(alert.id, {})
        others = {name: times for name, times in self.raised_s.items() if name != alert.id}
        self.raised_s = others | {alert.id: levels} if alert.state == "open" else others


class Watches:
    """This class holds the real watch and any drill's, for the page and the health checks."""

    def __init__(self, real: Watch) -> None:
        self.real = real
        self.drill: Watch | None = None
        self.recorders = [real.recorder]

    @property
    def shown(self) -> Watch:
        """Return the watch that the page shows.

        A drill never hides a real alert that is open, nor a glitch that nobody has acknowledged.
        """
        drill = self.drill
        is_urgent = self.real.alert_status.open_alerts or self.real.desk.unacknowledged
        return drill if drill and not is_urgent else self.real
