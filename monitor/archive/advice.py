"""What to tell the user when a gate, stated or not, has kept an observation from being judged."""

import logging
import math

import numpy as np

from monitor.formats.gate import advice_on_wide_pulse
from monitor.formats.recording import Recording
from monitor.records.arrays import Table
from monitor.settings.schema import SAME_PERIOD, VELA_PERIOD_S
from monitor.vetoes.rules import Veto

log = logging.getLogger(__name__)

_CURES = {
    Veto.NO_NOISE: "record a wider gate",
    Veto.GATE_EDGE: "centre the gate on the pulse, or widen it, and fold by a current ephemeris",
}
# A pulse that drifts costs a few seconds each time that its window is cut shorter.
_NOTABLE_SHARE = 0.05
# With so much of the time live, the pulse's width has done no harm.
_WELL_WATCHED = 0.9


class GateAdvice:
    """Counts the verdicts of one observation."""

    def __init__(self) -> None:
        self._vetoes, self._live = np.zeros(len(Veto), np.int64), 0

    def count(self, verdicts: Table) -> None:
        self._vetoes += np.bincount(verdicts["veto"], minlength=len(Veto))
        self._live += int(np.count_nonzero(verdicts["live_ns"]))

    def warn(self, recording: Recording, period_s: float, pulse_fills_rows: bool) -> None:
        """A wide pulse that could be followed is doubted only if it should be Vela's narrow one."""
        path, rotations = recording.path, self._vetoes.sum()
        is_vela = math.isclose(period_s, VELA_PERIOD_S, rel_tol=SAME_PERIOD)
        doubted = self._vetoes[Veto.FILLS_ROW] or (pulse_fills_rows and is_vela)
        if doubted and self._live < _WELL_WATCHED * rotations:
            log.warning("%s", advice_on_wide_pulse(recording))
        for veto, cure in _CURES.items():
            if (share := self._vetoes[veto] / rotations) > _NOTABLE_SHARE:
                lost = f"{share:.0%} of its rotations could not be judged"
                log.warning("%s: %s (%s); %s", path, lost, veto.reason, cure)
