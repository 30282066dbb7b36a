"""Inner products of shapelets with a window of flux, at a cost that does not grow with width.

A wide shapelet is smooth, so it can be interpolated from a coarse grid. The transpose of that
interpolation, applied once to the data, turns a sum over all bins into one over about a hundred
coarse points. Averaging bins would do the same far less exactly: its error is of second order in
the grid step, and that of this scheme is of sixth.
"""

import math

import numpy as np

from monitor.jit import kernel
from monitor.records.arrays import Floats

# Six-point Lagrange interpolation halfway between grid points.
_HALFWAY = np.array([3.0, -25.0, 150.0, 150.0, -25.0, 3.0]) / 256
# No coarser grid than this spans the window, so that its sharp edges are still resolved.
_FEWEST_POINTS = 96
# Added to the Gram matrix's diagonal, in proportion. It keeps the matrix positive where wide
# shapelets are almost linearly dependent.
_RIDGE = 1e-6

WEIGHT, FLUX, BASELINE = 0, 1, 2
"""The fields of a pyramid; the baseline's terms follow one another."""


def baseline_basis(bins: int, terms: int) -> Floats:
    """Orthonormal polynomials over a window, terms by bins."""
    powers = np.polynomial.legendre.legvander(np.linspace(-1, 1, bins), max(terms - 1, 0))
    return np.ascontiguousarray(np.linalg.qr(powers)[0].T[:terms])


@kernel
def build_pyramid(flux: Floats, baseline: Floats) -> Floats:
    """Levels by fields by points. Point m of level l lies at bin (m - 4) 2^l + 4."""
    size = len(flux)
    levels = 1 + max(0, int(math.log2(size / _FEWEST_POINTS)))
    pyramid = np.zeros((levels, BASELINE + len(baseline), size + 12))
    for j in range(size):
        pyramid[0, FLUX, j] = flux[j]
        pyramid[0, WEIGHT, j] = 1.0
        for term in range(len(baseline)):
            pyramid[0, BASELINE + term, j] = baseline[term, j]
    for level in range(1, levels):
        for field in range(pyramid.shape[1]):
            fine, coarse = pyramid[level - 1, field], pyramid[level, field]
            for m in range((size + 1) // 2):
                coarse[m + 2] += fine[2 * m]
                for tap in range(6):
                    coarse[m + tap] += _HALFWAY[tap] * fine[2 * m + 1]
        size = (size + 1) // 2 + 5
    return pyramid


@kernel
def project(pyramid: Floats, rss: float, orders: int, tau: Floats, beta: Floats) -> Floats:
    """The normal equations at each node: the inner products of (h_0, h_1, ..., flux), by node.

    h_i = H_i(x) exp(-x^2) and x = (bin - tau) / beta, with the baseline taken out. Where they are
    smooth and lie within the window, h_i.h_j is their integral: 0 for an odd i + j, and otherwise
    (-1)^((i - j) / 2) (i + j - 1)!! sqrt(pi / 2) beta.
    """
    normal = np.empty((orders + 1, orders + 1, len(tau)))
    fields, points = pyramid.shape[1:]
    shapelets, twice_x = np.empty((orders, points)), np.empty(points)
    products, moments = np.empty((orders, fields)), np.zeros(2 * orders + 1)
    moments[0] = math.sqrt(math.pi / 2)
    for k in range(2, 2 * orders, 2):
        moments[k] = (k - 1) * moments[k - 2]
    wavenumber = max(3.0, math.sqrt(2 * orders - 1))
    for node in range(len(tau)):
        level = min(max(0, int(math.log2(beta[node] / (2 * wavenumber)))), len(pyramid) - 1)
        step = 1 << level
        reach = (3.2 + 0.35 * wavenumber) * beta[node]  # Beyond it, each is under 1e-4 of its peak.
        first = max(0, math.ceil((tau[node] - reach - 4) / step) + 4)
        count = min((points - 12) // step + 12, int((tau[node] + reach - 4) / step + 5)) - first
        whole = beta[node] > wavenumber and reach < tau[node] < points - 13 - reach

        dx = step / beta[node]
        x = ((first - 4) * step + 4 - tau[node]) / beta[node]
        # exp(-x^2) on an even grid, by two multiplications a point.
        value, ratio, curve = math.exp(-x * x), math.exp(-dx * (2 * x + dx)), math.exp(-2 * dx**2)
        for m in range(count):
            shapelets[0, m], twice_x[m] = value, 2 * (x + m * dx)
            value *= ratio
            ratio *= curve
        for i in range(1, orders):
            older = max(i - 2, 0)
            for m in range(count):
                shapelets[i, m] = (
                    twice_x[m] * shapelets[i - 1, m] - 2 * (i - 1) * shapelets[older, m]
                )

        for i in range(orders):
            for field in range(FLUX, fields):
                total = 0.0
                for m in range(count):
                    total += shapelets[i, m] * pyramid[level, field, np.uint64(first + m)]
                products[i, field] = total
            for j in range(i + 1):
                total = moments[i + j] * (1 - (i - j & 2)) * beta[node] if whole else 0.0
                for m in range(0 if whole else count):
                    weight = pyramid[level, WEIGHT, np.uint64(first + m)]
                    total += weight * shapelets[i, m] * shapelets[j, m]
                if i == j:
                    total = total * (1 + _RIDGE) + 1e-12
                for term in range(BASELINE, fields):
                    total -= products[i, term] * products[j, term]
                normal[i, j, node] = normal[j, i, node] = total
            normal[i, orders, node] = normal[orders, i, node] = products[i, FLUX]
        normal[orders, orders, node] = rss
    return normal
