"""Telling the pulsar from a steady artefact, which the prefilter may follow in its absence.

An artefact turns at the folding period, so a change from one to the other would look like a
glitch. Single pulses vary in strength, and an artefact's S/N varies by its noise alone.
"""

from dataclasses import dataclass
from typing import Literal

# The rms of a source's own strength, over its mean. Vela's is 0.2 to 0.3.
_STEADY, _VARYING = 0.1, 0.15
# It takes this many rotations to tell, and the second number to be sure of a pulsar for good.
_FEWEST, _SURE = 16, 200


@dataclass
class ArtefactCheck:
    lock: int = -1
    # Sums over the rotations of that lock.
    rotations: int = 0
    snr_variance: float = 0.0
    snr_squared: float = 0.0
    steady_lock: int | None = None
    """One that has been timed for want of any that varies, as in a simple simulation."""
    has_varied: bool = False

    def judge(
        self, lock: int, rotations: int, snr_sum: float, snr_square_sum: float
    ) -> Literal["same", "artefact", "pulsar at last"]:
        """Take in the rotations of one TOA."""
        if lock != self.lock:
            self.lock, self.rotations, self.snr_variance, self.snr_squared = lock, 0, 0.0, 0.0
        if rotations > 1:
            self.rotations += rotations - 1
            self.snr_variance += snr_square_sum - snr_sum**2 / rotations
            self.snr_squared += (rotations - 1) * (snr_sum / rotations) ** 2
        if self.rotations < _FEWEST or _VARYING**2 * self.snr_squared < self.rotations:
            return "same"  # A pulsar's own scatter would be lost in the noise.
        own = (self.snr_variance - self.rotations) / self.snr_squared
        if own < _STEADY**2:
            if self.has_varied:
                return "artefact"
            self.steady_lock = lock
        elif own > _VARYING**2:
            self.has_varied |= self.rotations >= _SURE
            steady_lock, self.steady_lock = self.steady_lock, None
            if steady_lock not in (None, lock):
                return "pulsar at last"
        return "same"
