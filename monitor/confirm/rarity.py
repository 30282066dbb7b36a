"""Compute how rare a faint pulse is, among log-normal pulses measured with unit noise.

    amplitude = median exp(ln_scatter a) + b,  with a and b standard normal

The chance of an amplitude under x is that of a normal deviate beyond the point of this curve, in
the plane of a and b, that lies nearest to the origin, with a correction for the curve's bend.
"""

import math
from statistics import NormalDist

from monitor.jit import inlined
from monitor.records.dips import DIP_RARITY

DIP_SIGMA = -NormalDist().inv_cdf(DIP_RARITY) + 1e-6
"""An event is at least this deep, so that it is still a dip after rounding."""

# This floor keeps the rarity of a null at a large telescope within float32, and fit for a
# logarithmic axis.
_LEAST_RARITY = 1e-37
_PRECISION = 3e-3


@inlined
def depth_sigma(amplitude: float, median: float, ln_scatter: float, degrees: float = 1e6) -> float:
    """Return how far an amplitude lies below the median, as a normal deviate (negative if above).

    With few `degrees` of freedom the scatter is itself uncertain, and `a` follows Student's t.
    """
    variance = ln_scatter**2
    if amplitude >= median:
        return -math.log(amplitude / median) / math.sqrt(variance + 1 / (amplitude * median))
    # Newton's method finds the fall f = -ln_scatter a at which f = variance y (y - amplitude). Here
    # y = median exp(-f) is the `true` amplitude, without noise.
    fall = math.log(median / max(amplitude, min(1.0, median / 2)))
    true = min((amplitude + math.sqrt(amplitude**2 + 4 * fall / variance)) / 2, median)
    fall = math.log(median / true)
    for _ in range(30):
        step = (variance * true * (true - amplitude) - fall) / (
            1 + variance * true * (2 * true - amplitude)
        )
        fall += step
        true *= math.exp(-step)
        if abs(step) < _PRECISION:
            break
    intrinsic = degrees * math.log1p(fall**2 / variance / degrees)
    steepness = 1 + variance * true**2
    bend = variance * true / (steepness * math.sqrt(steepness))
    return math.sqrt(intrinsic + (true - amplitude) ** 2) + bend / 2


@inlined
def rarity_of(depth: float) -> float:
    """Return the chance that an ordinary pulse lies at least `depth` sigma below the median."""
    return max(0.5 * math.erfc(depth / math.sqrt(2)), _LEAST_RARITY)


@inlined
def amplitude_at(depth: float, median: float, ln_scatter: float, degrees: float) -> float:
    """Invert `depth_sigma` to a part in 500 of the median. Return 0 if no null is that deep."""
    low, high = 0.0, median
    for _ in range(9):
        middle = (low + high) / 2
        if depth_sigma(middle, median, ln_scatter, degrees) >= depth:
            low = middle
        else:
            high = middle
    return low
