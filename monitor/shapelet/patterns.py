"""A quick estimate of the integral over the shapelet coefficients, for each pattern of them.

With the baseline and sigma integrated out, the likelihood ratio of pulse to null is
(RSS(C) / RSS(0))^(-dof / 2), where RSS(C) = RSS(0) - 2 C.b + C.G.C. A *pattern* says, in its
bits, which coefficients are on. Its estimate is the greatest ratio within the prior's box, times a
Gaussian's volume. The estimates only say where to draw: a poor one costs precision, and no bias.

Flux is in units of the coefficients' upper limit. Every innermost loop runs over the nodes, the
pairs of arrival time and width, so that it vectorises.
"""

import math

import numpy as np

from monitor.jit import kernel
from monitor.records.arrays import Floats

# No fit is credited with leaving less than this share of RSS(0): the projection is no more exact.
_LEAST_RSS = 1e-9


@kernel
def fit_patterns(normal: Floats, dof: float) -> tuple[Floats, Floats]:
    """By pattern and node: the least RSS within the box, and the volume about that fit.

    `normal` holds the normal equations from `project`. A pattern's are those of the pattern without
    its lowest bit, swept once more (Goodnight's operator). The best fit within the box is the free
    fit, held back where it passes the upper limit, or else that of a pattern with one bit less.
    """
    orders, nodes = len(normal) - 1, normal.shape[2]
    least, volume = np.empty((1 << orders, nodes)), np.ones((1 << orders, nodes))
    swept = np.empty((orders + 1, orders + 1, orders + 1, nodes))  # By the number of bits on.
    variance, gaussian = np.empty((orders + 1, orders, nodes)), np.ones((orders + 1, nodes))
    rows = np.empty((6, nodes))
    inverse, excess, lowest = rows[0], rows[1], rows[2]
    own, without, precision = rows[3], rows[4], rows[5]
    for n in range(nodes):
        least[0, n] = normal[orders, orders, n]
    for pattern in range(1, 1 << orders):
        depth, new = 0, 0
        for order in range(orders - 1, -1, -1):
            if pattern >> order & 1:
                depth, new = depth + 1, order
        old, now = swept[depth - 1] if depth > 1 else normal, swept[depth]
        for n in range(nodes):
            inverse[n] = 1 / max(old[new, new, n], 1e-9 * normal[new, new, n], 1e-12)
        for column in range(orders + 1):
            if new <= column < orders:
                continue
            for n in range(nodes):
                now[new, column, n] = old[new, column, n] * inverse[n]
            for row in range(orders + 1):
                if row < new or row == orders or (row > new and pattern >> row & 1):
                    for n in range(nodes):
                        now[row, column, n] = (
                            old[row, column, n] - old[row, new, n] * now[new, column, n]
                        )

        for n in range(nodes):
            excess[n] = max(now[new, orders, n] - 1, 0.0)
            lowest[n], variance[depth, new, n] = now[new, orders, n], inverse[n]
            own[n] = now[orders, orders, n] + excess[n] ** 2 * old[new, new, n]
            without[n] = least[pattern ^ 1 << new, n]
        for order in range(new + 1, orders):
            if pattern >> order & 1:
                for n in range(nodes):
                    slope, spread = old[order, new, n], variance[depth - 1, order, n]
                    value = now[order, orders, n] + slope * excess[n]
                    variance[depth, order, n] = free = spread + slope**2 * inverse[n]
                    own[n] += max(value - 1, 0.0) ** 2 / (spread if excess[n] > 0 else free)
                    lowest[n] = min(lowest[n], value)
                    without[n] = min(without[n], least[pattern ^ 1 << order, n])
        for n in range(nodes):
            rss = max(own[n], _LEAST_RSS * normal[orders, orders, n])
            least[pattern, n] = min(rss, without[n]) if lowest[n] >= 0 else without[n]

        # Squared, for each order: sqrt(2 pi) sigma, or the whole box if that is less, times the
        # part of it above 0. That is about (1 + g) / (2 + g), for a gain of g in (S/N)^2.
        for n in range(nodes):
            precision[n] = dof / least[pattern, n]
            width = min(2 * math.pi * inverse[n], precision[n])
            volume[pattern, n] = gaussian[depth, n] = gaussian[depth - 1, n] * width
        for order in range(new, orders):
            if pattern >> order & 1:
                for n in range(nodes):
                    gain = (least[pattern ^ 1 << order, n] - least[pattern, n]) * precision[n]
                    volume[pattern, n] *= (1 + gain) ** 2 / ((2 + gain) ** 2 * precision[n])
        for n in range(nodes):  # A peak outside the box leaves only a thin layer at its wall.
            outside = max(least[pattern, n] - now[orders, orders, n], 0.0) * precision[n]
            volume[pattern, n] = math.sqrt(volume[pattern, n] / (1 + outside))
    return least, volume


@kernel
def estimate(least: Floats, volume: Floats, pattern_prior: Floats, dof: float) -> Floats:
    """By pattern and node: the integral, in units of the node's greatest likelihood ratio."""
    patterns, nodes = least.shape
    estimates, ratio = np.empty((patterns, nodes)), np.empty(nodes)
    for pattern in range(patterns):
        # A power by repeated squaring vectorises, and `exp` does not. The floor keeps off the
        # subnormal numbers, which are slow.
        floor = math.exp(-100 / dof)
        for n in range(nodes):
            ratio[n] = math.sqrt(max(least[patterns - 1, n] / least[pattern, n], floor))
            estimates[pattern, n] = volume[pattern, n] * pattern_prior[pattern]
        power = int(dof)
        while power:
            odd = power & 1
            for n in range(nodes):
                estimates[pattern, n] *= ratio[n] if odd else 1.0
                ratio[n] *= ratio[n]
            power >>= 1
    return estimates
