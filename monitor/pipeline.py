"""The way of the data: ingest, prefilter, confirm, alert.

Live, replay and survey all run this. It does no I/O and reads no clock, and what it finds does
not depend on how the data is cut into chunks.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from monitor.alert.stage import Alerter
from monitor.confirm.stage import Confirmer
from monitor.ingest.arrivals import verdicts_of
from monitor.ingest.stage import Ingest
from monitor.prefilter.stage import Prefilter
from monitor.records.arrays import Floats, join
from monitor.records.chunks import Arrivals, Chunk
from monitor.records.findings import Findings
from monitor.records.rotations import Block, Measured, missing_verdict
from monitor.settings.schema import Settings


class Pipeline:
    def __init__(self, settings: Settings, template: Floats | None = None) -> None:
        self.ingest = Ingest(settings.pulsar, settings.ingest)
        self.prefilter = Prefilter(
            settings.prefilter, settings.model, settings.confirm.self_test_s, template
        )
        self.confirmer = Confirmer(settings.confirm, settings.model)
        self.alerter = Alerter(settings.alerts)
        self.tap: Callable[[list[Measured]], None] = lambda measured: None
        """Is shown the flux as it passes."""
        self._last_verdict: np.void | None = None

    def feed(self, chunk: Chunk) -> Findings:
        """Take the next chunk. The last few rotations wait for their later neighbours."""
        if isinstance(chunk, Arrivals):
            return self._alert(Findings(verdicts_of(chunk, self._last_verdict)))
        return self._alert(self._confirm(self._measure(self.ingest.feed(chunk))))

    def flush(self) -> Findings:
        """Judge the rotations that wait, as the data has ended or paused."""
        measured = [*self._measure(self.ingest.flush()), *self.prefilter.flush()]
        findings = self._confirm(measured, ended=True)
        last = findings.verdicts[-1] if len(findings.verdicts) else self._last_verdict
        latest = self.ingest.latest
        # Rotations are missing where numbers are skipped, so a loss at the very end needs a mark.
        if latest and last is not None and last["pulse"] < latest.pulse:
            mark = missing_verdict(last, latest.pulse, latest.mjd)
            findings = replace(findings, verdicts=join([findings.verdicts, mark]))
        return self._alert(findings)

    def _measure(self, blocks: Iterable[Block]) -> list[Measured]:
        return [measured for block in blocks for measured in self.prefilter.feed(block)]

    def _confirm(self, measured: list[Measured], ended: bool = False) -> Findings:
        self.tap(measured)
        return self.confirmer.feed(measured, ended)

    def _alert(self, findings: Findings) -> Findings:
        if len(findings.verdicts) == 0:
            return findings
        self._last_verdict = findings.verdicts[-1]
        alerts = self.alerter.feed(findings.verdicts, findings.late_vetoes)
        return replace(findings, alerts=tuple(alerts)) if alerts else findings

    def snapshot(self) -> dict[str, Any]:
        """What a restart needs, as named parts of plain data. Rotations that wait are left out."""
        return {
            f"{name}.{part}": value
            for name, stage in self._stages().items()
            for part, value in stage.snapshot().items()
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        for name, stage in self._stages().items():
            keys = [key for key in snapshot if key.startswith(f"{name}.")]
            if keys:
                stage.restore({key.partition(".")[2]: snapshot[key] for key in keys})

    def _stages(self) -> dict[str, Ingest | Prefilter | Confirmer | Alerter]:
        return {
            "ingest": self.ingest,
            "prefilter": self.prefilter,
            "confirm": self.confirmer,
            "alert": self.alerter,
        }
