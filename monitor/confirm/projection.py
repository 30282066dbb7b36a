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
# Added to the Gram matrix's diagonal, in proportion. It is above the error of the interpolation,
# and keeps the matrix positive where wide shapelets are almost linearly dependent.
_RIDGE = 1e-6

FLUX, WEIGHT, BASELINE = 0, 1, 2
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
def project(
    pyramid: Floats, tau: float, beta: float, scratch: Floats, gram: Floats, overlap: Floats
) -> None:
    """Fill gram[i, j <= i] = <h_i, h_j> and overlap[i] = <h_i, flux>, with the baseline taken out.

    h_i = H_i(x) exp(-x^2) and x = (bin - tau) / beta. `scratch` has two rows more than orders.
    """
    orders = len(overlap)
    wavenumber = math.sqrt(2 * orders - 1)
    level = min(max(0, int(math.log2(beta / (2 * wavenumber)))), len(pyramid) - 1)
    step = 1 << level
    reach = (3.2 + 0.35 * wavenumber) * beta  # Beyond it, every h_i is under 1e-4 of its peak.
    first = max(0, math.ceil((tau - reach - 4) / step) + 4)
    stop = min((pyramid.shape[2] - 12) // step + 12, int((tau + reach - 4) / step + 5))
    count = max(0, stop - first)
    fields = pyramid[level]

    dx = step / beta
    x0 = ((first - 4) * step + 4 - tau) / beta
    # exp(-x^2) on an even grid, by two multiplications a point.
    value, ratio, curvature = (
        math.exp(-x0 * x0),
        math.exp(-dx * (2 * x0 + dx)),
        math.exp(-2 * dx**2),
    )
    for m in range(count):
        scratch[0, m] = value
        value *= ratio
        ratio *= curvature
    for i in range(1, orders):
        new, last, older = scratch[i], scratch[i - 1], scratch[max(i - 2, 0)]
        for m in range(count):
            new[m] = 2 * (x0 + m * dx) * last[m] - 2 * (i - 1) * older[m]

    weighted, along = scratch[orders], scratch[orders + 1]
    weight, flux = fields[WEIGHT, first:], fields[FLUX, first:]
    for i in range(orders):
        shapelet = scratch[i]
        for m in range(count):
            weighted[m] = weight[m] * shapelet[m]
        overlap[i] = _dot(shapelet, flux, count)
        for j in range(i + 1):
            gram[i, j] = _dot(weighted, scratch[j], count)
        gram[i, i] = gram[i, i] * (1 + _RIDGE) + 1e-12
    for field in range(BASELINE, len(fields)):
        for i in range(orders):
            along[i] = _dot(scratch[i], fields[field, first:], count)
            for j in range(i + 1):
                gram[i, j] -= along[i] * along[j]


@kernel
def _dot(a: Floats, b: Floats, count: int) -> float:
    total = 0.0
    for m in range(count):
        total += a[m] * b[m]
    return total
