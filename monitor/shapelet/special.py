"""exp, log and the normal distribution for Lanes. The C library's take one number at a time."""

import math
from collections.abc import Callable

import numpy as np

from monitor.jit import inlined
from monitor.jit.lanes import (
    Lanes,
    exponent,
    floor,
    in_any_lane,
    maximum,
    minimum,
    power_of_two,
    spread,
    sqrt,
    where,
)

_LN_2 = math.log(2)
_ROOT_2 = math.sqrt(2)
_ROOT_2PI = math.sqrt(2 * math.pi)
# Below this exp gives 0, which keeps it and its products off the subnormal numbers: they are slow.
_LEAST_LN = -500.0
_TAIL_SCALE = 4.0
_TAIL_REACH = 12.0


def _interpolated(
    function: Callable[[float], float], low: float, high: float, terms: int
) -> tuple[float, ...]:
    """The polynomial that meets it at Chebyshev's points, highest power first."""
    points = (high + low + (high - low) * np.cos(np.pi * (np.arange(terms) + 0.5) / terms)) / 2
    return tuple(np.linalg.solve(np.vander(points), [*map(function, points)]).tolist())


def _scaled_tail(t: float) -> float:
    """The normal tail over t exp(-z^2 / 2), which is smooth in t = scale / (scale + z)."""
    z = _TAIL_SCALE * (1 / t - 1)
    return math.erfc(z / _ROOT_2) / 2 * math.exp(z * z / 2) / t


_EXP = _interpolated(math.exp, -_LN_2 / 2, _LN_2 / 2, 9)
# ln m = 2 atanh(s) with s = (m - 1) / (m + 1), and this is 2 atanh(s) / s in powers of s^2.
_LOG = tuple(2 / power for power in range(15, 0, -2))
_TAIL = _interpolated(_scaled_tail, 1 / (1 + _TAIL_REACH / _TAIL_SCALE), 1, 13)


@inlined
def exp(x: Lanes) -> Lanes:
    """To 1e-11 of itself, for x from -500 to 700."""
    doublings = floor(x * (1 / _LN_2) + 0.5)
    rest = x - doublings * _LN_2
    value = spread(_EXP[0])
    for coefficient in _EXP[1:]:
        value = value * rest + coefficient
    return where(x < _LEAST_LN, 0.0, value * power_of_two(doublings))


@inlined
def log(x: Lanes) -> Lanes:
    """To 1e-12, for x up to 1e300. Under 1e-300 it gives the logarithm of that."""
    x = maximum(x, 1e-300)
    doublings = exponent(x * _ROOT_2)
    mantissa = x * power_of_two(-doublings)
    s = (mantissa - 1) / (mantissa + 1)
    value = spread(_LOG[0])
    for coefficient in _LOG[1:]:
        value = value * (s * s) + coefficient
    return doublings * _LN_2 + s * value


@inlined
def normal_tail(z: Lanes) -> Lanes:
    """The chance that a unit normal exceeds z, to 1e-9 of itself for z up to 12."""
    t = _TAIL_SCALE / (_TAIL_SCALE + abs(z))
    value = spread(_TAIL[0])
    for coefficient in _TAIL[1:]:
        value = value * t + coefficient
    tail = value * t * exp(-0.5 * z * z)
    return where(z < 0, 1 - tail, tail)


@inlined
def truncated_normal(low: Lanes, high: Lanes, quantile: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """A quantile of exp(-z^2 / 2) between two limits, and its integral as m and s of m exp(s)."""
    turned = low + high < 0  # Work in the upper tail, which keeps its precision.
    low, high = where(turned, -high, low), where(turned, -low, high)
    quantile = where(turned, 1 - quantile, quantile)

    above = mass = normal_tail(low)
    walled = high < maximum(low, 0.0) + 5
    if in_any_lane(walled):
        mass -= where(walled, normal_tail(high), 0.0)
    tail = above - quantile * mass
    # The inverse of the tail, by Abramowitz and Stegun's 26.2.23: good to 5e-4.
    t = sqrt(-2 * log(minimum(tail, 1 - tail)))
    z = t - (2.515517 + t * (0.802853 + t * 0.010328)) / (
        1 + t * (1.432788 + t * (0.189269 + t * 0.001308))
    )
    z = minimum(maximum(where(tail < 0.5, z, -z), low), high)
    mass = _ROOT_2PI * mass
    ln_scale = spread(0.0)

    # Far out, from z exp(-z^2 / 2), which inverts exactly; the weight makes up for it.
    far = low > 5
    if in_any_lane(far):
        within = 1 - exp((low * low - high * high) / 2)
        z = where(far, sqrt(low * low - 2 * log(1 - quantile * within)), z)
        mass = where(far, within / z, mass)
        ln_scale = where(far, -low * low / 2, 0.0)
    narrow = (high - low) * (1 + high) < 0.1
    z = where(narrow, low + quantile * (high - low), z)
    mass = where(narrow, high - low, mass)
    ln_scale = where(narrow, -z * z / 2, ln_scale)
    return where(turned, -z, z), mass, ln_scale
