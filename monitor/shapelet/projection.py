"""Compute the inner products of shapelets with a window of flux, and with each other.

Each product is a combination of the *moments* sum(x^k exp(-x^2) d), for d the flux or a term of
the baseline, and sum(x^k exp(-2 x^2)). A node's moments are summed with a point of the pyramid in
each lane, and are then combined with a node in each lane.
"""

import math

import numpy as np

from monitor.jit import inlined, kernel
from monitor.jit.lanes import (
    LANES,
    Lanes,
    in_lanes,
    lane_numbers,
    lanes_at,
    spread,
    sum_of_lanes,
    where,
)
from monitor.records.arrays import Floats
from monitor.records.shapelet import MAX_ORDERS
from monitor.shapelet.pyramid import Pyramid
from monitor.shapelet.special import exp
from monitor.shapelet.tables import batched, empty_table

# The Gram matrix's diagonal is raised by this fraction, which keeps the matrix positive where wide
# shapelets are almost linearly dependent.
_RIDGE = 1e-6
# So many moments are summed in one pass, in registers.
_AT_ONCE = 6


def _hermite_coefficients() -> Floats:
    """Return the coefficient of x^k in the Hermite polynomial H_i, indexed by i and k."""
    table = np.eye(MAX_ORDERS)
    for i in range(1, MAX_ORDERS):
        table[i] = 2 * np.roll(table[i - 1], 1) - 2 * (i - 1) * table[i - 2]
    return table


_HERMITE = _hermite_coefficients()
# These are the integrals of x^k exp(-2 x^2) over all x.
_WHOLE_MOMENTS = np.array(
    [0 if k % 2 else math.gamma((k + 1) / 2) / 2 ** ((k + 1) / 2) for k in range(2 * MAX_ORDERS)]
)


def normal_equations(
    pyramid: Pyramid, rss: float, orders: int, tau: Floats, beta: Floats
) -> Floats:
    """Return the products of `project` for any number of nodes, which run along the last axis."""
    if orders > MAX_ORDERS:
        raise ValueError(f"at most {MAX_ORDERS} orders can be projected, not {orders}")
    normal = project(pyramid, rss, orders, batched(tau, 0.0), batched(beta, 1.0))
    return np.moveaxis(normal, 0, 2).reshape(orders + 1, orders + 1, -1)[..., : len(tau)]


@kernel
def project(pyramid: Pyramid, rss: float, orders: int, tau: Floats, beta: Floats) -> Floats:
    """Return the inner products among (h_0, h_1, ..., flux), as a table with a matrix per batch.

    h_i = H_i(x) exp(-x^2) and x = (bin - tau) / beta, with the baseline taken out. `tau` and `beta`
    are in bins, by batch and lane. `rss` is the flux's product with itself.
    """
    fields = len(pyramid.frame) + 1
    normal = empty_table((len(tau), orders + 1, orders + 1))
    moments = empty_table((fields, 2 * orders + _AT_ONCE))
    gaussian = in_lanes(empty_table((2, pyramid.starts[1] // LANES + 1)))
    products = in_lanes(empty_table((fields, orders)))
    for batch in range(len(tau)):
        for lane in range(LANES):
            _sum_moments(
                pyramid, orders, tau[batch, lane], beta[batch, lane], gaussian, moments, lane
            )
        _combine(in_lanes(moments), rss, products, in_lanes(normal[batch]))
    return normal


@inlined
def _sum_moments(
    pyramid: Pyramid,
    orders: int,
    tau: float,
    beta: float,
    gaussian: Floats,
    moments: Floats,
    lane: int,
) -> None:
    """Fill one lane of `moments`, whose axes are the field and the power.

    The fields are the rows of the pyramid's frame, and then its flux.
    """
    flux, frame, starts, bins = pyramid
    wavenumber = max(3.0, math.sqrt(2 * orders - 1))
    # Beyond this reach, every shapelet is under 1e-4 of its peak.
    reach = (3.2 + 0.35 * wavenumber) * beta
    level = 0
    step = 1.0
    while level < len(starts) - 2 and beta >= 4 * wavenumber * step:
        level += 1
        step = 2 * step
    first = max(0, math.ceil((tau - reach - 4) / step) + 4)
    count = min(starts[level + 1] - starts[level], int((tau + reach - 4) / step + 5)) - first
    dx = step / beta
    vectors = (count + LANES - 1) // LANES
    first_x = ((first - 4) * step + 4 - tau) / beta + dx * lane_numbers()

    # On an even grid, exp(-x^2) takes only two multiplications a point.
    stride = LANES * dx
    value = exp(-first_x * first_x)
    ratio = exp(-stride * (2 * first_x + stride))
    curve = math.exp(-2 * stride * stride)
    for vector in range(vectors):
        kept = where(lane_numbers() < count - vector * LANES, value, 0.0)
        gaussian[0, vector] = kept * kept
        gaussian[1, vector] = kept
        value = value * ratio
        ratio = ratio * curve

    # Where the shapelets are smooth and lie within the window, their sums are their integrals.
    whole = beta > wavenumber and reach < tau < bins - 1 - reach
    if whole:
        for power in range(2 * orders - 1):
            moments[0, power, lane] = _WHOLE_MOMENTS[power] * beta
    for field in range(int(whole), len(frame) + 1):
        row = (frame[field] if field < len(frame) else flux)[starts[level] + first :]
        for power in range(0, orders if field else 2 * orders - 1, _AT_ONCE):
            sums = _six_moments(gaussian[min(field, 1)], row, vectors, first_x, dx, power)
            for k in range(_AT_ONCE):
                moments[field, power + k, lane] = sums[k]


@inlined
def _six_moments(
    gaussian: Floats, row: Floats, vectors: int, x: Lanes, dx: float, power: int
) -> tuple[float, ...]:
    """Return sum(x^k gaussian row) for six k from `power`, which is a multiple of six."""
    s0 = s1 = s2 = s3 = s4 = s5 = spread(0.0)
    for vector in range(vectors):
        term = gaussian[vector] * lanes_at(row, vector * LANES)
        x2 = x * x
        for _ in range(power // _AT_ONCE):
            term *= x2 * x2 * x2
        s0 = s0 + term
        s1 = s1 + term * x
        term = term * x2
        s2 = s2 + term
        s3 = s3 + term * x
        term = term * x2
        s4 = s4 + term
        s5 = s5 + term * x
        x += LANES * dx
    total = sum_of_lanes
    return total(s0), total(s1), total(s2), total(s3), total(s4), total(s5)


@inlined
def _combine(moments: Floats, rss: float, products: Floats, normal: Floats) -> None:
    """Fill the normal equations from the moments, using that H_i has only powers i, i - 2, ...

    `products` is room for the product of each h_i with each field.
    """
    fields, orders = products.shape
    for i in range(orders):
        for field in range(1, fields):
            total = spread(0.0)
            for k in range(i, -1, -2):
                total += _HERMITE[i, k] * moments[field, k]
            products[field, i] = total
        for j in range(i + 1):
            total = spread(0.0)
            for k in range(i, -1, -2):
                for m in range(j, -1, -2):
                    total += _HERMITE[i, k] * _HERMITE[j, m] * moments[0, k + m]
            if i == j:
                total = total * (1 + _RIDGE) + 1e-12
            for term in range(1, fields - 1):
                total -= products[term, i] * products[term, j]
            normal[i, j] = normal[j, i] = total
        normal[i, orders] = normal[orders, i] = products[fields - 1, i]
    normal[orders, orders] = rss
