"""What to tell the user when a gate, stated or not, has kept an observation from being judged."""

import logging
from pathlib import Path

import numpy as np

from monitor.prefilter.gate import LOOKS_GATED
from monitor.records.arrays import Table
from monitor.vetoes.rules import Veto

log = logging.getLogger(__name__)

_CURES = {
    Veto.NO_NOISE: "record a wider gate",
    Veto.GATE_EDGE: "centre the gate on the pulse, or widen it, and fold by a current ephemeris",
}
# A pulse that drifts costs a few seconds each time that its window is cut shorter.
_NOTABLE_SHARE = 0.05


class GateAdvice:
    """Counts the verdicts of one observation."""

    def __init__(self) -> None:
        self._vetoes, self._live = np.zeros(len(Veto), np.int64), 0

    def count(self, verdicts: Table) -> None:
        self._vetoes += np.bincount(verdicts["veto"], minlength=len(Veto))
        self._live += int(np.count_nonzero(verdicts["live_ns"]))

    def warn(self, path: Path, pulse_fills_rows: bool) -> None:
        """A wide pulse that could be watched all the same is given no advice."""
        rotations = self._vetoes.sum()
        if pulse_fills_rows and 2 * self._live < rotations:
            log.warning("%s: %s", path, LOOKS_GATED)
        for veto, cure in _CURES.items():
            if (share := self._vetoes[veto] / rotations) > _NOTABLE_SHARE:
                lost = f"{share:.0%} of its rotations could not be judged"
                log.warning("%s: %s (%s); %s", path, lost, veto.reason, cure)
