"""Compute exp, log and the normal distribution for Lanes, which the C library cannot take."""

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
    """Return the polynomial that meets a function at Chebyshev's points, highest power first."""
    points = (high + low + (high - low) * np.cos(np.pi * (np.arange(terms) + 0.5) / terms)) / 2
    return tuple(np.linalg.solve(np.vander(points), [*map(function, points)]).tolist())


def _scaled_tail(t: float) -> float:
    """Return the normal tail over t exp(-z^2 / 2), which is smooth in t = scale / (scale + z)."""
    z = _TAIL_SCALE * (1 / t - 1)
    return math.erfc(z / _ROOT_2) / 2 * math.exp(z * z / 2) / t


_EXP = _interpolated(math.exp, -_LN_2 / 2, _LN_2 / 2, 9)
# ln m = 2 atanh(s) with s = (m - 1) / (m + 1), and this is 2 atanh(s) / s in powers of s^2.
_LOG = tuple(2 / power for power in range(15, 0, -2))
_TAIL = _interpolated(_scaled_tail, 1 / (1 + _TAIL_REACH / _TAIL_SCALE), 1, 13)


@inlined
def exp(x: Lanes) -> Lanes:
    """Return e^x with a relative error of 1e-11, for x from -500 to 700."""
    doublings = floor(x * (1 / _LN_2) + 0.5)
    rest = x - doublings * _LN_2
    value = spread(_EXP[0])
    for coefficient in _EXP[1:]:
        value = value * rest + coefficient
    return where(x < _LEAST_LN, 0.0, value * power_of_two(doublings))


@inlined
def log(x: Lanes) -> Lanes:
    """Return ln x to 1e-12, for x up to 1e300. Any x under 1e-300 is taken to be 1e-300."""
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
    """Return the chance that a unit normal exceeds z, to a part in 1e9 for z up to 12."""
    t = _TAIL_SCALE / (_TAIL_SCALE + abs(z))
    value = spread(_TAIL[0])
    for coefficient in _TAIL[1:]:
        value = value * t + coefficient
    tail = value * t * exp(-0.5 * z * z)
    return where(z < 0, 1 - tail, tail)


@inlined
def truncated_normal(low: Lanes, high: Lanes, quantile: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Draw z from exp(-z^2 / 2) between two limits, at the given quantile.

    Return z, `mass` and `ln_scale`. The draw's weight is mass exp(ln_scale), and the mean weight is
    the integral between the limits.
    """
    turned = low + high < 0  # Work in the upper tail, which keeps its precision.
    low, high = where(turned, -high, low), where(turned, -low, high)
    quantile = where(turned, 1 - quantile, quantile)

    above = mass = normal_tail(low)
    walled = high < maximum(low, 0.0) + 5
    if in_any_lane(walled):
        mass -= where(walled, normal_tail(high), 0.0)
    tail = above - quantile * mass
    # Abramowitz and Stegun's formula 26.2.23 inverts the tail to within 5e-4.
    t = sqrt(-2 * log(minimum(tail, 1 - tail)))
    z = t - (2.515517 + t * (0.802853 + t * 0.010328)) / (
        1 + t * (1.432788 + t * (0.189269 + t * 0.001308))
    )
    z = minimum(maximum(where(tail < 0.5, z, -z), low), high)
    mass = _ROOT_2PI * mass
    ln_scale = spread(0.0)

    # Far out in the tail, draw from z exp(-z^2 / 2), which inverts exactly, and correct the weight.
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
