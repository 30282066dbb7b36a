"""Resample a window at ever coarser steps, so that a wide shapelet costs no more to project.

A wide shapelet is smooth, so it can be interpolated from a coarse grid. The transpose of that
interpolation, applied once to the data, turns a sum over all bins into one over about a hundred
coarse points. Averaging bins would do the same far less exactly: its error is of second order in
the grid step, and that of this scheme is of sixth.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from monitor.jit import lean_kernel
from monitor.jit.lanes import LANES
from monitor.records.arrays import Floats, Integers

# These weights give six-point Lagrange interpolation halfway between grid points.
_HALFWAY = tuple(weight / 256 for weight in (3, -25, 150, 150, -25, 3))
# Every grid has at least this many points in the window, so that its sharp edges are resolved.
_FEWEST_POINTS = 96
# The interpolation spreads a level beyond the window's ends, by fewer points than this.
_SPREAD = 12


class Pyramid(NamedTuple):
    """A pyramid's levels lie end to end. Point m of level l lies at bin (m - 4) 2^l + 4."""

    flux: Floats
    frame: Floats
    """These rows do not depend on the flux: a window of ones, then each term of the baseline."""
    starts: Integers
    """Each level begins at one of these indices, and the last index is the end."""
    bins: int


def baseline_basis(bins: int, terms: int) -> Floats:
    """Return orthonormal polynomials over a window, as an array of terms by bins."""
    powers = np.polynomial.legendre.legvander(np.linspace(-1, 1, bins), max(terms - 1, 0))
    return np.ascontiguousarray(np.linalg.qr(powers)[0].T[:terms])


def build_pyramid(flux: Floats, baseline_terms: int) -> tuple[Pyramid, float]:
    """Return the pyramid of the flux less its baseline, and the residual sum of squares."""
    frame, starts = _frame(len(flux), baseline_terms)
    pyramid = Pyramid(np.zeros(frame.shape[1]), frame, starts, len(flux))
    rss = _remove_baseline(flux, frame, pyramid.flux)
    _coarsen(pyramid.flux, starts, len(flux))
    return pyramid, rss


@functools.lru_cache(maxsize=8)
def _frame(bins: int, terms: int) -> tuple[Floats, Integers]:
    levels = 1 + max(0, int(math.log2(bins / _FEWEST_POINTS)))
    starts = np.cumsum([0, *((bins >> level) + _SPREAD for level in range(levels))])
    frame = np.zeros((1 + terms, starts[-1] + LANES))  # Lanes may be read from the last point on.
    frame[0, :bins] = 1
    frame[1:, :bins] = baseline_basis(bins, terms)
    for row in frame:
        _coarsen(row, starts, bins)
    return frame, starts


@lean_kernel
def _remove_baseline(flux: Floats, frame: Floats, residual: Floats) -> float:
    for i in range(len(flux)):
        residual[i] = flux[i]
    for term in range(1, len(frame)):
        along = 0.0
        for i in range(len(flux)):
            along += frame[term, i] * flux[i]
        for i in range(len(flux)):
            residual[i] -= along * frame[term, i]
    rss = 0.0
    for i in range(len(flux)):
        rss += residual[i] ** 2
    return rss


@lean_kernel
def _coarsen(row: Floats, starts: Integers, size: int) -> None:
    """Fill each level of a row from the level before. The coarser levels must hold zeros."""
    for level in range(1, len(starts) - 1):
        fine = row[starts[level - 1] :]
        pairs = (size + 1) // 2
        for tap in range(len(_HALFWAY)):
            coarse = row[starts[level] + tap :]
            even = tap == 2
            for m in range(pairs):
                coarse[m] += _HALFWAY[tap] * fine[2 * m + 1] + even * fine[2 * m]
        size = pairs + 5
