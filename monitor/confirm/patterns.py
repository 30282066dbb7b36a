"""The integral over the shapelet coefficients, at given arrival times and widths.

With the baseline and sigma integrated out, the likelihood ratio of pulse to null is
(RSS(C) / RSS(0))^(-dof / 2), where RSS(C) = RSS(0) - 2 C.b + C.G.C. A *pattern* says, in its
bits, which coefficients are on. Each pattern is first given a cheap estimate, and then as many
GHK (Genz) draws as its share of all the estimates earns it. The draws are weighted exactly, so a
poor estimate costs precision and causes no bias.

Flux is in units of the coefficients' upper limit, and times are in bins.
"""

import math
from typing import NamedTuple

import numpy as np

from monitor.confirm.projection import project
from monitor.jit import kernel
from monitor.records.arrays import Floats, Integers

_ROOT_2PI = math.sqrt(2 * math.pi)
# Multiples of these, modulo 1, fill the unit cube evenly.
_STRIDES = np.sqrt(np.array([2.0, 3.0, 5.0, 7.0, 11.0, 13.0, 17.0, 19.0, 23.0, 29.0]))
MAX_ORDERS = len(_STRIDES)

# The columns of `fits`, which has a row for each pattern.
_U, _EXPLAINED, _ALLOWED, _LN_RATIO, _ESTIMATE = range(5)


class Problem(NamedTuple):
    """One window of flux, ready for the kernels."""

    pyramid: Floats
    rss: float
    """The sum of squares about the baseline."""
    dof: float
    members: Integers
    """For each pattern: how many orders are on, and then which."""
    pattern_prior: Floats


@kernel
def _fit_patterns(
    problem: Problem, gram: Floats, overlap: Floats, factor: Floats, fits: Floats, best: Floats
) -> float:
    """Fit each pattern, and return ln of the unit in which its estimate stands in `fits`.

    A pattern's Cholesky factor is that of the pattern without its highest bit, and one row more;
    only that row is kept, with the inverse of its diagonal. The best fit within the prior's box is
    either the free fit or that of a pattern with one bit less.
    """
    members, rss = problem.members, problem.rss
    for pattern in range(1, len(members)):
        last = members[pattern, 0] - 1
        order = members[pattern, 1 + last]
        pivot, u, prefix = gram[order, order], overlap[order], 0
        for i in range(last):
            prefix |= 1 << members[pattern, 1 + i]
            entry = gram[order, members[pattern, 1 + i]]
            for j in range(i):
                entry -= factor[pattern, j] * factor[prefix, j]
            entry *= factor[prefix, i]
            factor[pattern, i] = entry
            pivot -= entry * entry
            u -= entry * fits[prefix, _U]
            best[i] = fits[prefix, _U]
        factor[pattern, last] = 1 / math.sqrt(max(pivot, 1e-9 * gram[order, order], 1e-12))
        u *= factor[pattern, last]
        best[last] = fits[pattern, _U] = u
        explained = fits[pattern, _EXPLAINED] = fits[prefix, _EXPLAINED] + u * u

        positive, prefix = True, pattern
        for i in range(last, -1, -1):
            best[i] *= factor[prefix, i]
            if best[i] < 0:
                positive = False
                break
            for j in range(i):
                best[j] -= factor[prefix, j] * best[i]
            prefix ^= 1 << members[pattern, 1 + i]
        source = 0
        for i in range(last + 1):
            smaller = pattern ^ (1 << members[pattern, 1 + i])
            if fits[smaller, _ALLOWED] > fits[source, _ALLOWED]:
                source = smaller
        fits[pattern, _ALLOWED] = fits[source, _ALLOWED]
        fits[pattern, _LN_RATIO] = fits[source, _LN_RATIO]
        if positive:
            if best[0] > 1:  # Only the lowest order is small enough in norm to reach the limit.
                explained -= (best[0] - 1) ** 2 / _first_variance(members, factor, pattern, best)
            if explained > fits[source, _ALLOWED]:
                fits[pattern, _ALLOWED] = explained = min(explained, rss * (1 - 1e-9))
                fits[pattern, _LN_RATIO] = -0.5 * problem.dof * math.log(1 - explained / rss)

    ln_unit = fits[-1, _LN_RATIO]
    for pattern in range(len(members)):
        estimate = problem.pattern_prior[pattern] * math.exp(fits[pattern, _LN_RATIO] - ln_unit)
        sigma = math.sqrt((rss - fits[pattern, _ALLOWED]) / problem.dof)
        prefix = 0
        for i in range(members[pattern, 0]):
            prefix |= 1 << members[pattern, 1 + i]
            estimate *= min(1.0, _ROOT_2PI * sigma * factor[prefix, i])
        # A peak z sigma outside the box leaves about 1 / (2 + 2 z) of the volume at its wall.
        outside = fits[pattern, _EXPLAINED] - fits[pattern, _ALLOWED]
        if outside > 0:
            estimate /= 2 + 2 * math.sqrt(outside) / sigma
        fits[pattern, _ESTIMATE] = estimate
    return float(ln_unit)


@kernel
def _first_variance(members: Integers, factor: Floats, pattern: int, column: Floats) -> float:
    """The first diagonal element of the inverse Gram matrix of a pattern."""
    variance, prefix = 0.0, 0
    for i in range(members[pattern, 0]):
        prefix |= 1 << members[pattern, 1 + i]
        entry = 1.0 if i == 0 else 0.0
        for j in range(i):
            entry -= factor[prefix, j] * column[j]
        column[i] = entry * factor[prefix, i]
        variance += column[i] ** 2
    return variance


@kernel
def _workspace(problem: Problem) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats]:
    patterns, orders = len(problem.members), problem.members.shape[1] - 1
    return (
        np.zeros((orders + 2, problem.pyramid.shape[2])),
        np.zeros((orders, orders)),
        np.zeros(orders),
        np.zeros((patterns, orders)),
        np.zeros((patterns, 5)),
        np.zeros(orders),
    )


@kernel
def estimate(problem: Problem, tau: Floats, beta: Floats) -> tuple[Floats, Floats]:
    """For each node: ln of the estimated integral, and the squared S/N of the best fit."""
    scratch, gram, overlap, factor, fits, vector = _workspace(problem)
    ln_estimate, snr_squared = np.zeros(len(tau)), np.zeros(len(tau))
    for node in range(len(tau)):
        project(problem.pyramid, tau[node], beta[node], scratch, gram, overlap)
        ln_unit = _fit_patterns(problem, gram, overlap, factor, fits, vector)
        total = 1e-300
        for pattern in range(len(fits)):
            total += fits[pattern, _ESTIMATE]
        ln_estimate[node] = ln_unit + math.log(total)
        explained = fits[-1, _ALLOWED]
        snr_squared[node] = problem.dof * explained / (problem.rss - explained)
    return ln_estimate, snr_squared


@kernel
def draw(problem: Problem, tau: Floats, beta: Floats, counts: Integers) -> tuple[Floats, Floats]:
    """Draw coefficients `counts` times at each node.

    Returns a row for each draw, and with it ln of its weight over the node's estimate, and ln of
    its likelihood ratio.
    """
    scratch, gram, overlap, factor, fits, centre = _workspace(problem)
    members, draws = problem.members, 0
    for count in counts:
        draws += count
    coefficients, ln_values = np.zeros((draws, len(overlap))), np.zeros((draws, 2))
    row = 0
    for node in range(len(tau)):
        project(problem.pyramid, tau[node], beta[node], scratch, gram, overlap)
        ln_unit = _fit_patterns(problem, gram, overlap, factor, fits, centre)
        total = 0.0
        for pattern in range(len(fits)):
            total += fits[pattern, _ESTIMATE]
        pattern, reached, phase = 0, fits[0, _ESTIMATE], (0.5 + node * 0.6180339887) % 1
        for k in range(counts[node]):
            while reached <= total * (k + phase) / counts[node] and pattern < len(fits) - 1:
                pattern += 1
                reached += fits[pattern, _ESTIMATE]
            sigma = math.sqrt((problem.rss - fits[pattern, _ALLOWED]) / problem.dof)
            prefix = 0
            for i in range(members[pattern, 0]):
                prefix |= 1 << members[pattern, 1 + i]
                centre[i] = fits[prefix, _U]
            ln_weight, volume, z_squared = 0.0, problem.pattern_prior[pattern], 0.0
            for i in range(members[pattern, 0] - 1, -1, -1):
                order, width = members[pattern, 1 + i], sigma * factor[prefix, i]
                low = -centre[i] / sigma
                quantile = (0.5 + (row + 1) * _STRIDES[order]) % 1
                z, ln_mass = _truncated_normal(low, low + 1 / width, quantile)
                coefficients[row, order] = value = (z - low) * width
                for j in range(i):
                    centre[j] -= factor[prefix, j] * value
                ln_weight += ln_mass
                volume *= _ROOT_2PI * width
                z_squared += z * z
                prefix ^= 1 << order
            left = problem.rss - fits[pattern, _EXPLAINED] + sigma**2 * z_squared
            ln_ratio = -0.5 * problem.dof * math.log(max(left / problem.rss, 1e-9))
            ln_weight += math.log(volume / max(fits[pattern, _ESTIMATE], 1e-300))
            ln_values[row, 0] = ln_weight + ln_ratio - ln_unit + z_squared / 2
            ln_values[row, 1] = ln_ratio
            row += 1
    return coefficients, ln_values


@kernel
def _truncated_normal(low: float, high: float, quantile: float) -> tuple[float, float]:
    """A quantile of the unit normal between two limits, and ln of the mass between them."""
    sign = 1.0
    if low + high < 0:  # Work in the upper tail, where erfc keeps its precision.
        sign, low, high, quantile = -1.0, -high, -low, 1 - quantile
    if (high - low) * (1 + high) < 0.1:
        z = low + quantile * (high - low)
        return sign * z, math.log((high - low) / _ROOT_2PI) - z * z / 2
    if low > 20:
        within = 1 - math.exp((low * low - high * high) / 2)
        z = math.sqrt(low * low - 2 * math.log(1 - quantile * within + 1e-300))
        return sign * z, math.log(within / (z * _ROOT_2PI)) - low * low / 2
    above = 0.5 * math.erfc(low / math.sqrt(2))
    mass = above - (0.5 * math.erfc(high / math.sqrt(2)) if high < max(low, 0) + 7 else 0.0)
    tail = above - quantile * mass
    # The inverse of the tail, by Abramowitz and Stegun's 26.2.23: good to 5e-4.
    t = math.sqrt(-2 * math.log(max(min(tail, 1 - tail), 1e-300)))
    z = t - (2.515517 + t * (0.802853 + t * 0.010328)) / (
        1 + t * (1.432788 + t * (0.189269 + t * 0.001308))
    )
    return sign * min(max(z if tail < 0.5 else -z, low), high), math.log(mass)
