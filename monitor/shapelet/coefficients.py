"""Draw the shapelet coefficients with exact weights, at given nodes and patterns.

Sigma is drawn first. The likelihood is then a Gaussian in C, cut off by the prior's box, and the
coefficients are drawn one by one, each from its truncated conditional (GHK, or Genz's method).
Each conditional is shifted to make room for those that follow (Botev's minimax tilting); without
that, the weights are useless where the free fit lies far outside the box.

Here y_i is C_i in units of its conditional sigma, so that ln L = -|U^T y - u|^2 / 2 + constant,
with U lower triangular and of unit diagonal, and 0 <= y <= top.

Each lane holds a draw, and those of a batch have the same number of coefficients on.
"""

import math

import numpy as np

from monitor.jit import inlined, kernel
from monitor.jit.lanes import (
    LANES,
    Lanes,
    floor,
    in_any_lane,
    in_lanes,
    maximum,
    minimum,
    spread,
    sqrt,
    where,
)
from monitor.records.arrays import Floats, Integers
from monitor.shapelet.special import exp, log, truncated_normal
from monitor.shapelet.tables import empty_table

# Multiples of these, modulo 1, fill the unit cube evenly: one for each order, and one for sigma.
_STRIDES = np.sqrt(np.array([2.0, 3.0, 5.0, 7.0, 11.0, 13.0, 17.0, 19.0, 23.0, 29.0, 31.0]))
_NEWTON_STEPS = 30


@kernel
def draw(
    normal: Floats, least: Floats, dof: float, patterns: Integers, nodes: Integers
) -> tuple[Floats, Floats, Floats]:
    """Return coefficients, ln of their weight and their RSS, for each pair of pattern and node.

    The mean weight is the integral of (RSS(C) / RSS(0))^(-dof / 2) over the pattern's unit cube.
    `normal` and `least` are the tables of `project` and `fit_patterns`.
    """
    orders = normal.shape[1] - 1
    draws = len(nodes)
    coefficients = np.empty((draws, orders))
    ln_weights = np.empty(draws)
    rss = np.empty(draws)
    on, sizes = _orders_on(orders)
    rows = np.empty(draws, np.int64)
    gram = empty_table((orders, orders))
    overlap = empty_table((orders,))
    multiples = empty_table((orders + 1,))
    drawn = empty_table((orders,))
    given_rss = empty_table((2,))
    found = empty_table((2,))
    scratch = in_lanes(empty_table((2, orders, orders))), in_lanes(empty_table((6, orders)))
    for size in range(orders + 1):
        count = 0
        for row in range(draws):
            rows[count] = row
            count += sizes[patterns[row]] == size
        for first in range(0, count, LANES):
            for lane in range(LANES):
                row = rows[min(first + lane, count - 1)]
                pattern = patterns[row]
                batch, place = divmod(nodes[row], LANES)
                for i in range(size):
                    order = on[pattern, i]
                    for j in range(i + 1):
                        gram[i, j, lane] = normal[batch, order, on[pattern, j], place]
                    overlap[i, lane] = normal[batch, order, orders, place]
                    multiples[i, lane] = (row + 1) * _STRIDES[order]
                multiples[size, lane] = (row + 1) * _STRIDES[orders]
                given_rss[0, lane] = least[batch, pattern, place]
                given_rss[1, lane] = least[batch, 0, place]
            in_lanes(found)[0], in_lanes(found)[1] = _draw_batch(
                in_lanes(gram),
                in_lanes(overlap),
                in_lanes(multiples),
                in_lanes(given_rss)[0],
                in_lanes(given_rss)[1],
                size,
                dof,
                scratch,
                in_lanes(drawn),
            )
            for lane in range(min(LANES, count - first)):
                row = rows[first + lane]
                for order in range(orders):
                    coefficients[row, order] = 0.0
                for i in range(size):
                    coefficients[row, on[patterns[row], i]] = drawn[i, lane]
                ln_weights[row] = found[0, lane]
                rss[row] = found[1, lane]
    return coefficients, ln_weights, rss


@kernel
def _orders_on(orders: int) -> tuple[Integers, Integers]:
    """Return the orders that are on in each pattern, lowest first, and how many they are."""
    on = np.empty((1 << orders, orders), np.int64)
    sizes = np.empty(1 << orders, np.int64)
    for pattern in range(1 << orders):
        size = 0
        for order in range(orders):
            on[pattern, size] = order
            size += pattern >> order & 1
        sizes[pattern] = size
    return on, sizes


@inlined
def _draw_batch(
    gram: Floats,
    overlap: Floats,
    multiples: Floats,
    least_rss: Lanes,
    null_rss: Lanes,
    size: int,
    dof: float,
    scratch: tuple[Floats, Floats],
    drawn: Floats,
) -> tuple[Lanes, Lanes]:
    """Fill `drawn` with `size` coefficients, and return ln of their weight and their RSS."""
    matrices, rows = scratch
    factor = matrices[0]
    work = matrices[1]
    top = rows[0]
    unit = rows[1]
    u = rows[2]
    y = rows[3]
    tilt = rows[4]
    step = rows[5]

    # ln(RSS / sigma^2) is drawn from a logistic, whose tails are wider than a chi-square's.
    quantile = _quantile(multiples[size])
    freedom = max(dof - 0.7 * size, 2.0)
    width = 0.6 * math.sqrt(2 / freedom)
    precision = freedom * exp(width * log(quantile / (1 - quantile))) / least_rss
    ln_weight = dof / 2 * log(precision * null_rss / 2) - math.lgamma(dof / 2)
    volume = width / (quantile * (1 - quantile))

    for i in range(size):
        for j in range(i + 1):
            gram[i, j] = gram[i, j] * precision
    _factorise(gram, size, factor, step)
    for i in range(size):
        top[i] = sqrt(factor[i, i])
        unit[i] = 1 / top[i]
        overlap[i] = centre = overlap[i] * precision * unit[i]
        for j in range(i + 1):
            gram[i, j] = gram[i, j] * unit[i] * unit[j]
        for j in range(i):
            factor[i, j] = factor[i, j] * top[j] * unit[i]
            centre -= factor[i, j] * u[j]
        u[i] = centre
    chi_squared = null_rss * precision
    for i in range(size - 1, -1, -1):
        centre = u[i]
        chi_squared -= centre * centre
        for j in range(i + 1, size):
            centre -= factor[j, i] * y[j]
        outside = maximum(maximum(-centre, centre - top[i]), 0.0)
        margin = minimum(1 / (1.25 + outside), top[i] / 2)
        y[i] = minimum(maximum(centre, margin), top[i] - margin)
    _seek_saddle(gram, overlap, top, size, y, work, step, tilt)
    for i in range(size):
        step[i] = y[i] - u[i]
        tilt[i] = 0.0
        for j in range(i + 1, size):
            step[i] += factor[j, i] * y[j]
        for j in range(i):
            tilt[i] -= factor[i, j] * step[j]

    for i in range(size - 1, -1, -1):
        low = -u[i] - tilt[i]
        z, mass, ln_scale = truncated_normal(low, low + top[i], _quantile(multiples[i]))
        drawn[i] = (z - low) * unit[i]
        for j in range(i):
            u[j] -= factor[i, j] * (z - low)
        ln_weight += ln_scale + z * z / 2
        volume *= mass * unit[i]
        chi_squared += (z + tilt[i]) * (z + tilt[i])
    return ln_weight - maximum(chi_squared, 0.0) / 2 + log(volume), chi_squared / precision


@inlined
def _quantile(multiple: Lanes) -> Lanes:
    return multiple + 0.5 - floor(multiple + 0.5)


@inlined
def _factorise(matrix: Floats, size: int, factor: Floats, inverse: Floats) -> None:
    """Factorise a matrix as L D L^T.

    `factor` receives L below its diagonal and D on it, and `inverse` receives 1 / D.
    """
    for i in range(size):
        pivot = diagonal = matrix[i, i]
        for j in range(i):
            entry = matrix[i, j]
            for k in range(j):
                entry -= factor[k, i] * factor[j, k]
            factor[j, i] = entry
            factor[i, j] = entry * inverse[j]
            pivot -= entry * factor[i, j]
        factor[i, i] = pivot = maximum(pivot, maximum(1e-9 * abs(diagonal), 1e-12))
        inverse[i] = 1 / pivot


@inlined
def _seek_saddle(
    gram: Floats,
    overlap: Floats,
    top: Floats,
    size: int,
    y: Floats,
    work: Floats,
    step: Floats,
    inverse: Floats,
) -> None:
    """Move y, by Newton's method, to where the walls' push balances gram.y - overlap.

    A wall pushes a unit normal's mean by about 1 / (d + d^3), if it leaves it at a distance d.
    Any tilt gives exact weights, so neither this nor the convergence need be exact. A lane that
    has arrived stays there, so that no draw depends on the others of its batch.
    """
    moving = spread(1.0)
    for _ in range(_NEWTON_STEPS):
        for i in range(size):
            near = y[i]
            far = top[i] - y[i]
            up = 1 / (near + near * near * near)
            down = 1 / (far + far * far * far)
            push = overlap[i] + up - down - gram[i, i] * near
            for j in range(i):
                work[i, j] = gram[i, j]
                push -= gram[i, j] * y[j]
                step[j] -= gram[i, j] * near
            stiffness = (1 + 3 * near * near) * up * up + (1 + 3 * far * far) * down * down
            step[i] = push
            work[i, i] = gram[i, i] + stiffness
        _factorise(work, size, work, inverse)
        decrement = overshoot = spread(0.0)
        for i in range(size):
            push = step[i]
            for j in range(i):
                push -= work[i, j] * step[j]
            step[i] = push
            decrement += push * push * inverse[i]
        for i in range(size - 1, -1, -1):
            move = step[i] * inverse[i]
            for j in range(i + 1, size):
                move -= work[j, i] * step[j]
            step[i] = move
            overshoot = maximum(overshoot, move / where(move < 0, -y[i], top[i] - y[i]))
        part = moving / maximum(1.0, overshoot / 0.8)  # A step never reaches a wall.
        for i in range(size):
            y[i] += step[i] * part
        moving = where(decrement < 0.3, 0.0, moving)
        if not in_any_lane(moving > 0):
            break
