"""Tell the pulsar from a steady artefact, which the prefilter may follow in its place.

An artefact turns at or near the folding period, so a change from one to the other would look like
a glitch. Single pulses vary in strength, and an artefact's S/N varies by its noise alone.
"""

from dataclasses import dataclass
from typing import Literal

# These bound the rms of a source's own strength, over its mean. Vela's is 0.2 to 0.3.
_STEADY = 0.1
_VARYING = 0.15
# The first number of rotations is needed for any decision, and the second to be sure of a pulsar.
_FEWEST = 16
_SURE = 200
_LEARNING_RATE = 1 / 32


@dataclass
class ArtefactCheck:
    lock: int = -1
    # The next three are sums over the rotations that still count.
    rotations: float = 0.0
    snr_variance: float = 0.0
    snr_squared: float = 0.0
    steady_lock: int | None = None
    """This lock was the last to seem steady. It is None if the source has varied since."""
    has_varied: bool = False
    """Until a source has varied, a steady one is timed, as a simple simulation needs."""
    pulsar_variance: float = 0.0
    """This is the usual variance of the pulsar's strength, over the square of its mean."""

    def classify(
        self, lock: int, rotations: int, snr_sum: float, snr_square_sum: float
    ) -> Literal["same", "artefact", "pulsar at last"]:
        """Add the rotations of one TOA, and return what their source seems to be.

        `pulsar at last` means that the earlier TOAs were an artefact's.
        """
        kept = self._share_kept(lock)
        self.lock = lock
        self.rotations *= kept
        self.snr_variance *= kept
        self.snr_squared *= kept
        if rotations > 1:
            self.rotations += rotations - 1
            self.snr_variance += snr_square_sum - snr_sum**2 / rotations
            self.snr_squared += (rotations - 1) * (snr_sum / rotations) ** 2
        # Interference that passes for noise lowers its own S/N, but adds nothing to the scatter.
        noise = min(self.rotations, self.snr_variance)
        if self.rotations < _FEWEST or _VARYING**2 * self.snr_squared <= noise:
            return "same"  # A pulsar's own scatter would be lost in the noise.
        own = (self.snr_variance - noise) / self.snr_squared
        if own < _STEADY**2:
            self.steady_lock = lock
        elif own > self._least_variance():
            self.pulsar_variance += (own - self.pulsar_variance) * _LEARNING_RATE
            timed_another = not self.has_varied and self.steady_lock not in (None, lock)
            self.has_varied |= self.rotations >= _SURE
            self.steady_lock = None
            if timed_another:
                return "pulsar at last"
        return "artefact" if self.has_varied and self.steady_lock is not None else "same"

    def _least_variance(self) -> float:
        """Return how much a source must vary to be the pulsar.

        An artefact varies a little too while the pulsar passes under it, but far less than that.
        """
        was_artefact = self.steady_lock is not None
        return max(_VARYING**2, was_artefact * self.pulsar_variance / 2)

    def _share_kept(self, lock: int) -> float:
        """Return the part of the sums that counts towards the next TOA.

        Interference can draw the window off the pulsar with no change of lock. So once the pulsar
        is known, one steady TOA is enough to doubt it, and it takes several to be sure again.
        """
        if not self.has_varied:
            return float(lock == self.lock)
        if self.steady_lock is None:
            return float(self.rotations < _FEWEST)
        return _SURE / max(self.rotations, _SURE)
