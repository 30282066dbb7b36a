"""The pulsar's phase over an hour or so, to which every kind of ephemeris is reduced.

    phase(t) = turn + sum_k c_k T_k(x),    x = (t - middle) / half

in turns, with Chebyshev polynomials T_k. The whole turns stand apart as an integer, since a
float64 of 1e10 turns resolves only 2e-6. Past either end, the period stays as it was there.
"""

import math
from collections.abc import Sequence
from decimal import Decimal, InvalidOperation

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebval

from monitor.errors import InputError
from monitor.records.arrays import Floats
from monitor.records.epoch import LAST_MJD, Epoch
from monitor.settings.schema import LONGEST_PERIOD_S, SHORTEST_PERIOD_S

MOST_COEFFICIENTS = 64
MOST_DOPPLER = 5e-3
"""No orbit changes a period by more."""
_ROUNDING = 1e-17


class Segment:
    def __init__(self, middle: Epoch, half_s: float, turn: int, series: Sequence[float]) -> None:
        if not (0 < middle.mjd < LAST_MJD and 0 < half_s < 1e8):
            raise InputError("the time that a segment spans makes no sense")
        self.middle, self.half_s, self.turn = middle, half_s, turn
        self.start, self.end = middle.after(-half_s), middle.after(half_s)
        self._series = np.array([*series, 0.0, 0.0])[: max(2, len(series))]
        self._slope_hz = chebder(self._series) / half_s
        self._mean_hz = float(self._slope_hz[0])
        if not 1 / LONGEST_PERIOD_S <= self._mean_hz <= 1 / SHORTEST_PERIOD_S:
            raise InputError(f"it gives a spin of {self._mean_hz:.6g} Hz, which makes no sense")
        wander = float(np.abs(self._slope_hz[1:]).sum()) / self._mean_hz
        if not wander < MOST_DOPPLER:
            raise InputError("its period changes wildly within a segment, so a number is damaged")
        self.period_s = 1 / self._mean_hz
        self._edge_hz = chebval(-1.0, self._slope_hz), chebval(1.0, self._slope_hz)
        # Each step of `times_s` multiplies its error by `wander` at most.
        self._steps = math.ceil(math.log(_ROUNDING) / math.log(max(wander, _ROUNDING)))

    def phase(self, time: Epoch) -> float:
        """In turns since `turn`."""
        return float(self._phases(np.float64(time.seconds_since(self.middle))))

    def frequency_hz(self, time: Epoch) -> float:
        x = time.seconds_since(self.middle) / self.half_s
        return float(chebval(min(max(x, -1.0), 1.0), self._slope_hz))

    def times_s(self, phases: Floats) -> Floats:
        """The inverse of `phase`, in seconds since `middle`."""
        times_s = (phases - self._series[0]) * self.period_s
        for _ in range(self._steps):
            times_s += (phases - self._phases(times_s)) * self.period_s
        return np.asarray(times_s)

    def _phases(self, times_s: Floats | np.float64) -> Floats:
        before_s = np.minimum(times_s + self.half_s, 0.0)
        after_s = np.maximum(times_s - self.half_s, 0.0)
        within = chebval((times_s - before_s - after_s) / self.half_s, self._series)
        return np.asarray(within + before_s * self._edge_hz[0] + after_s * self._edge_hz[1])


def exact(word: str) -> Decimal:
    """A number with all its digits. Fortran writes an exponent with D."""
    try:
        number = Decimal(word.upper().replace("D", "E"))
        if number.is_finite() and number.adjusted() < 20:
            return number
    except InvalidOperation:
        pass
    raise InputError(f"{word!r:.40} stands where a number should")
