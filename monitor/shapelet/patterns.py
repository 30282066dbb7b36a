"""Estimate the integral over the shapelet coefficients quickly, for each pattern of them.

With the baseline and sigma integrated out, the likelihood ratio of pulse to null is
(RSS(C) / RSS(0))^(-dof / 2), where RSS(C) = RSS(0) - 2 C.b + C.G.C. A *pattern* says, in its
bits, which coefficients are on. Its estimate is the greatest ratio within the prior's box, times a
Gaussian's volume. The estimates only say where to draw: a poor one costs precision, and no bias.

Flux is in units of the coefficients' upper limit. Each lane holds a node, a pair of arrival time
and width, and tables run by batch, pattern and lane.
"""

import math

import numpy as np

from monitor.jit import inlined, kernel
from monitor.jit.lanes import Lanes, in_any_lane, in_lanes, maximum, minimum, spread, sqrt, where
from monitor.records.arrays import Floats, Integers
from monitor.shapelet.tables import empty_table

# No fit is credited with leaving less than this share of RSS(0): the projection is no more exact.
_LEAST_RSS = 1e-9


@kernel
def fit_patterns(normal: Floats, dof: float) -> tuple[Floats, Floats]:
    """Return each pattern's least RSS within the box, and the squared volume about that fit.

    `normal` holds the normal equations from `project`. A pattern's are those of the pattern without
    its lowest bit, swept once more (Goodnight's operator). So they are kept by *depth*, the number
    of bits on, as are the orders that are on, highest first.
    """
    batches = len(normal)
    orders = normal.shape[1] - 1
    least = empty_table((batches, 1 << orders))
    volume = empty_table((batches, 1 << orders))
    swept = in_lanes(empty_table((orders + 1, orders + 1, orders + 1)))
    variance = in_lanes(empty_table((orders + 1, orders)))
    gaussian = in_lanes(empty_table((orders + 1,)))
    on = np.empty(orders, np.int64)
    for batch in range(batches):
        _fit_batch(
            in_lanes(normal[batch]),
            dof,
            (swept, variance, gaussian, on),
            in_lanes(least[batch]),
            in_lanes(volume[batch]),
        )
    return least, volume


@inlined
def _fit_batch(
    normal: Floats,
    dof: float,
    by_depth: tuple[Floats, Floats, Floats, Integers],
    least: Floats,
    volume: Floats,
) -> None:
    swept, variance, gaussian, on = by_depth
    flux = len(on)
    depth = 0
    least[0] = normal[flux, flux]
    volume[0] = 1.0
    gaussian[0] = 1.0
    for pattern in range(1, len(least)):
        new = 0
        while not pattern >> new & 1:
            new += 1
        depth += 1 - new  # Counting up turns one bit on, and all below it off.
        on[depth - 1] = new
        old = swept[depth - 1] if depth > 1 else normal
        now = swept[depth]
        inverse = 1 / maximum(old[new, new], maximum(1e-9 * normal[new, new], 1e-12))
        _sweep(old, now, new, inverse, on, depth)

        # The best fit within the box is the free fit, held back where it passes the upper limit,
        # or else that of a pattern with one bit less.
        lowest = now[new, flux]
        without = least[pattern ^ 1 << new]
        excess = maximum(lowest - 1, 0.0)
        variance[depth, depth - 1] = inverse
        rss = now[flux, flux] + excess * excess * old[new, new]
        for k in range(depth - 1):
            slope = old[on[k], new]
            held = variance[depth - 1, k]
            value = now[on[k], flux] + slope * excess
            variance[depth, k] = free = held + slope * slope * inverse
            if in_any_lane(value > 1):
                over = maximum(value - 1, 0.0)
                rss += over * over / where(excess > 0, held, free)
            lowest = minimum(lowest, value)
            without = minimum(without, least[pattern ^ 1 << on[k]])
        rss = maximum(rss, _LEAST_RSS * normal[flux, flux])
        least[pattern] = rss = where(lowest >= 0, minimum(rss, without), without)

        # Each order contributes sqrt(2 pi) sigma, or the whole box if that is less, times the part
        # of it above 0. That part is about (1 + g) / (2 + g), for a gain of g in (S/N)^2.
        precision = dof / rss
        noise = rss * (1 / dof)
        gaussian[depth] = squared = gaussian[depth - 1] * minimum(2 * math.pi * inverse, precision)
        above = whole = spread(1.0)
        for k in range(depth):
            gain = (least[pattern ^ 1 << on[k]] - rss) * precision
            squared = squared * noise
            above = above * (1 + gain)
            whole = whole * (2 + gain)
        # A peak outside the box leaves only a thin layer at its wall.
        outside = maximum(rss - now[flux, flux], 0.0) * precision
        volume[pattern] = squared * (above * above / (whole * whole * (1 + outside)))


@inlined
def _sweep(old: Floats, now: Floats, new: int, inverse: Lanes, on: Integers, depth: int) -> None:
    """Sweep only the columns that later patterns read: those of the lower orders and the flux."""
    flux = len(on)
    for lower in range(new + 1):
        column = lower if lower < new else flux
        now[new, column] = ratio = old[new, column] * inverse
        now[flux, column] = old[flux, column] - old[flux, new] * ratio
        for row in range(new):
            now[row, column] = old[row, column] - old[row, new] * ratio
        for k in range(depth - 1):
            now[on[k], column] = old[on[k], column] - old[on[k], new] * ratio


@kernel
def pattern_prior(orders: int, spike_probability: float) -> Floats:
    """Return each pattern's prior, if each order is off with the chance `spike_probability`."""
    chances = np.empty(1 << orders)
    chances[0] = 1.0
    for order in range(orders):
        for lower in range(1 << order):
            chances[lower | 1 << order] = chances[lower] * (1 - spike_probability)
            chances[lower] *= spike_probability
    return chances


@inlined
def estimate(least: Floats, volume: Floats, chances: Floats, dof: float) -> Lanes:
    """Turn one batch's squared volumes into integrals, and return their sum over patterns.

    Each integral is chance volume (least RSS of all / least RSS)^(dof / 2), so its unit is the
    node's greatest likelihood ratio.
    """
    # The floor avoids subnormal numbers, which are slow.
    floor = math.exp(-100 / dof)
    total = spread(0.0)
    for pattern in range(len(least)):
        ratio = maximum(least[len(least) - 1] / least[pattern], floor)
        squared = volume[pattern]
        power = int(dof)
        while power > 0:
            if power & 1:
                squared *= ratio
            ratio = ratio * ratio
            power = power >> 1
        volume[pattern] = integral = chances[pattern] * sqrt(squared)
        total += integral
    return total
