"""Exactly weighted draws of the shapelet coefficients, at given nodes and patterns.

Sigma is drawn first. The likelihood is then a Gaussian in C, cut off by the prior's box, and the
coefficients are drawn one by one, each from its truncated conditional (GHK, or Genz's method).
Each conditional is shifted to make room for those that follow (Botev's minimax tilting); without
that, the weights are useless where the free fit lies far outside the box.

Here y_i is C_i in units of its conditional sigma, so that ln L = -|U^T y - u|^2 / 2 + constant,
with U lower triangular and of unit diagonal, and 0 <= y <= top.
"""

import math

import numpy as np

from monitor.jit import kernel
from monitor.records.arrays import Floats, Integers

_ROOT_2PI = math.sqrt(2 * math.pi)
# Multiples of these, modulo 1, fill the unit cube evenly: one for each order, and one for sigma.
_STRIDES = np.sqrt(np.array([2.0, 3.0, 5.0, 7.0, 11.0, 13.0, 17.0, 19.0, 23.0, 29.0, 31.0]))
_NEWTON_STEPS = 30


@kernel
def draw(
    normal: Floats, least: Floats, dof: float, patterns: Integers, nodes: Integers
) -> tuple[Floats, Floats, Floats]:
    """For each pair of a pattern and a node: the coefficients, ln of their weight, and their RSS.

    The mean weight is the integral of (RSS(C) / RSS(0))^(-dof / 2) over the pattern's unit cube.
    """
    orders, draws = len(normal) - 1, len(nodes)
    coefficients, ln_weights, rss = np.zeros((draws, orders)), np.zeros(draws), np.zeros(draws)
    on, vectors = np.zeros(orders, np.int64), np.zeros((6, orders))
    gram, factor, work = (
        np.zeros((orders, orders)),
        np.zeros((orders, orders)),
        np.zeros((orders, orders)),
    )
    top, overlap, u, y, tilt, step = (
        vectors[0],
        vectors[1],
        vectors[2],
        vectors[3],
        vectors[4],
        vectors[5],
    )
    ln_gamma = math.lgamma(dof / 2)
    for row in range(draws):
        node, size = nodes[row], 0
        for order in range(orders):
            if patterns[row] >> order & 1:
                on[size] = order
                size += 1
        null_rss = normal[orders, orders, node]

        # ln(RSS / sigma^2) is drawn from a logistic, whose tails are wider than a chi-square's.
        quantile, freedom = _quantile(row, orders), max(dof - 0.7 * size, 2.0)
        width = 0.6 * math.sqrt(2 / freedom)
        precision = freedom * (quantile / (1 - quantile)) ** width / least[patterns[row], node]
        ln_weight = dof / 2 * math.log(precision * null_rss / 2) - ln_gamma
        volume = width / (quantile * (1 - quantile))

        for i in range(size):
            for j in range(i + 1):
                gram[i, j] = normal[on[i], on[j], node] * precision
        _factorise(gram, size, factor)
        for i in range(size):
            top[i] = math.sqrt(factor[i, i])
            overlap[i] = u[i] = normal[on[i], orders, node] * precision / top[i]
            for j in range(i + 1):
                gram[i, j] /= top[i] * top[j]
            for j in range(i):
                factor[i, j] *= top[j] / top[i]
                u[i] -= factor[i, j] * u[j]
        chi_squared = null_rss * precision
        for i in range(size - 1, -1, -1):
            chi_squared -= u[i] ** 2
            centre = u[i]
            for j in range(i + 1, size):
                centre -= factor[j, i] * y[j]
            margin = min(1 / (1.25 + max(-centre, centre - top[i], 0.0)), top[i] / 2)
            y[i] = min(max(centre, margin), top[i] - margin)
        _seek_saddle(gram, overlap, top, size, y, work, step)
        for i in range(size):
            step[i], tilt[i] = y[i] - u[i], 0.0
            for j in range(i + 1, size):
                step[i] += factor[j, i] * y[j]
            for j in range(i):
                tilt[i] -= factor[i, j] * step[j]

        for i in range(size - 1, -1, -1):
            low = -u[i] - tilt[i]
            z, mass, ln_scale = _truncated_normal(low, low + top[i], _quantile(row, on[i]))
            coefficients[row, on[i]] = (z - low) / top[i]
            for j in range(i):
                u[j] -= factor[i, j] * (z - low)
            ln_weight += ln_scale + z * z / 2
            volume *= mass / top[i]
            chi_squared += (z + tilt[i]) ** 2
        ln_weights[row] = ln_weight - max(chi_squared, 0.0) / 2 + math.log(volume)
        rss[row] = chi_squared / precision
    return coefficients, ln_weights, rss


@kernel
def _quantile(row: int, dimension: int) -> float:
    multiple = 0.5 + (row + 1) * _STRIDES[dimension]
    return float(multiple - int(multiple))


@kernel
def _factorise(matrix: Floats, size: int, factor: Floats) -> None:
    """matrix = L D L^T. `factor` takes L below its diagonal and D on it; the rest is scratch."""
    for i in range(size):
        pivot = matrix[i, i]
        for j in range(i):
            entry = matrix[i, j]
            for k in range(j):
                entry -= factor[k, i] * factor[j, k]
            factor[j, i], factor[i, j] = entry, entry / factor[j, j]
            pivot -= entry * factor[i, j]
        factor[i, i] = max(pivot, 1e-9 * abs(matrix[i, i]), 1e-12)


@kernel
def _seek_saddle(
    gram: Floats, overlap: Floats, top: Floats, size: int, y: Floats, work: Floats, step: Floats
) -> None:
    """Move y, by Newton's method, to where the walls' push balances gram.y - overlap.

    A wall pushes a unit normal's mean by about 1 / (d + d^3), if it leaves it at a distance d.
    Any tilt gives exact weights, so neither this nor the convergence need be exact.
    """
    for _ in range(_NEWTON_STEPS):
        for i in range(size):
            near, far = y[i], top[i] - y[i]
            up, down = 1 / (near + near**3), 1 / (far + far**3)
            step[i] = overlap[i] + up - down - gram[i, i] * y[i]
            for j in range(i):
                work[i, j] = gram[i, j]
                step[i] -= gram[i, j] * y[j]
                step[j] -= gram[i, j] * y[i]
            work[i, i] = gram[i, i] + (1 + 3 * near**2) * up**2 + (1 + 3 * far**2) * down**2
        _factorise(work, size, work)
        decrement, overshoot = 0.0, 0.0
        for i in range(size):
            for j in range(i):
                step[i] -= work[i, j] * step[j]
            decrement += step[i] ** 2 / work[i, i]
        for i in range(size - 1, -1, -1):
            step[i] /= work[i, i]
            for j in range(i + 1, size):
                step[i] -= work[j, i] * step[j]
            overshoot = max(overshoot, -step[i] / y[i], step[i] / (top[i] - y[i]))
        for i in range(size):
            y[i] += step[i] / max(1.0, overshoot / 0.8)  # Never as far as a wall.
        if decrement < 0.3:
            break


@kernel
def _truncated_normal(low: float, high: float, quantile: float) -> tuple[float, float, float]:
    """A quantile of exp(-z^2 / 2) between two limits, and its integral as m and s of m exp(s)."""
    sign = 1.0
    if low + high < 0:  # Work in the upper tail, where erfc keeps its precision.
        sign, low, high, quantile = -1.0, -high, -low, 1 - quantile
    if (high - low) * (1 + high) < 0.1:
        z = low + quantile * (high - low)
        return sign * z, high - low, -z * z / 2
    if low > 5:  # From z exp(-z^2 / 2), which inverts exactly; the weight makes up for it.
        within = 1 - math.exp((low * low - high * high) / 2)
        z = math.sqrt(low * low - 2 * math.log(1 - quantile * within + 1e-300))
        return sign * z, within / z, -low * low / 2
    above = 0.5 * math.erfc(low / math.sqrt(2))
    mass = above - (0.5 * math.erfc(high / math.sqrt(2)) if high < max(low, 0) + 5 else 0.0)
    tail = above - quantile * mass
    # The inverse of the tail, by Abramowitz and Stegun's 26.2.23: good to 5e-4.
    t = math.sqrt(-2 * math.log(max(min(tail, 1 - tail), 1e-300)))
    z = t - (2.515517 + t * (0.802853 + t * 0.010328)) / (
        1 + t * (1.432788 + t * (0.189269 + t * 0.001308))
    )
    return sign * min(max(z if tail < 0.5 else -z, low), high), _ROOT_2PI * mass, 0.0
