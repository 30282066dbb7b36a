"""Kernels that look at one window's length of flux.

Each first sums bins into cells and fits a line out of them; the filters then run on the cells.
Outputs are in units of the scatter of one bin, times `gain`, which keeps float32 in range.
`to_cells` and `match_all` are inlined, as a call would copy all the fields of `Filters`.
"""

import math
from typing import NamedTuple

import numpy as np

from monitor.jit import inlined, lean_kernel
from monitor.prefilter.simd import sum_cells
from monitor.prefilter.template import Filters
from monitor.records.arrays import Float32s, Floats


class Scratch(NamedTuple):
    """Room for the kernels, which allocate nothing."""

    padded: Float32s
    """The cells of one window, between zeros."""
    padded_gaussian: Float32s
    window: Float32s
    """The bins of a window that lies in two rows."""
    by_lag: Float32s
    by_width: Float32s
    sectors: Floats
    off_pulse: Floats
    """For each off-pulse window: its slot, sum of squares and slope, and the output at 3 lags."""


@inlined
def to_cells(
    flux: Float32s, gain: float, filters: Filters, cells: Float32s
) -> tuple[float, float, float]:
    """Fill `cells` with sums of bins over the root of their number, less the best line.

    Returns the sum of squares of the bins about that line, and the line: its level (as flux), and
    its slope as a projection on `filters.ramp`.
    """
    size = len(flux)
    pivot = flux[0]
    scale = np.float32(gain)
    squares = _sum_cells(flux, pivot, scale, cells)
    ramp = filters.ramp
    weight = np.float32(1 / math.sqrt(filters.cell_bins))
    total = np.float32(0)
    slope = np.float32(0)
    for i in range(len(cells)):
        total += cells[i]
        slope += cells[i] * ramp[i]
    mean = total / np.float32(len(cells))
    for i in range(len(cells)):
        cells[i] = (cells[i] - mean - slope * ramp[i]) * weight
    rss = float(squares) - float(total) ** 2 / size - float(slope * weight) ** 2
    return rss, float(pivot) + float(total) / size / gain, float(slope * weight)


@lean_kernel
def _sum_cells(flux: Float32s, pivot: np.float32, scale: np.float32, cells: Float32s) -> np.float32:
    length = len(flux) // len(cells)
    if length == 16:
        return sum_cells(flux, pivot, scale, cells, 16)
    if length == 8:
        return sum_cells(flux, pivot, scale, cells, 8)
    if length == 4:
        return sum_cells(flux, pivot, scale, cells, 4)
    squares = np.float32(0)
    if length == 1:  # The loop over the bins of a cell would keep this one from vectorising.
        for i in range(len(cells)):
            cells[i] = value = (flux[i] - pivot) * scale
            squares += value * value
        return squares
    for i in range(len(cells)):
        total = np.float32(0)
        cell = flux[i * length :]
        for j in range(length):
            value = (cell[j] - pivot) * scale
            total += value
            squares += value * value
        cells[i] = total
    return squares


@lean_kernel
def dot(a: Float32s, b: Float32s) -> float:
    total = np.float32(0)
    for i in range(len(a)):
        total += a[i] * b[i]
    return float(total)


@lean_kernel
def mean(flux: Float32s) -> float:
    total = 0.0
    for i in range(len(flux)):
        total += flux[i]
    return total / len(flux)


@lean_kernel
def match_at(padded: Float32s, filters: Filters, index: int) -> float:
    """The template's output at one lag. `padded` has as many zeros each side as there are lags."""
    output = dot(filters.shape, padded[filters.shape_start + index :])
    return output * float(filters.shape_scale[index])


@inlined
def match_all(padded: Float32s, filters: Filters, output: Float32s) -> None:
    """The template's output at every lag, the earliest first."""
    for index in range(len(output)):
        output[index] = 0
    shape = filters.shape
    done = len(filters.shape) // 4 * 4
    for i in range(0, done, 4):  # Four taps to each pass over the output.
        a = shape[i]
        b = shape[i + 1]
        c = shape[i + 2]
        d = shape[i + 3]
        x = padded[filters.shape_start + i :]
        for k in range(len(output)):
            output[k] += a * x[k] + b * x[k + 1] + c * x[k + 2] + d * x[k + 3]
    for i in range(done, len(shape)):
        a = shape[i]
        x = padded[filters.shape_start + i :]
        for k in range(len(output)):
            output[k] += a * x[k]
    for index in range(len(output)):
        output[index] *= filters.shape_scale[index]


@lean_kernel
def peak_of(values: Float32s, first: int, stop: int) -> tuple[int, float]:
    """The index of the highest of values[first:stop], and where a parabola through it peaks."""
    best = first
    for i in range(first, stop):
        if values[i] > values[best]:
            best = i
    if best == 0 or best == len(values) - 1:
        return best, float(best)
    left, right = values[best] - values[best - 1], values[best] - values[best + 1]
    if min(left, right) < 0 or left + right <= 0:
        return best, float(best)
    return best, best + 0.5 * float(left - right) / float(left + right)


@lean_kernel
def gaussian_start(filters: Filters, index: int) -> int:
    """Where, in each Gaussian of the bank, the window begins at the lag with this index."""
    return len(filters.shape_scale) - 1 - index


@lean_kernel
def extremes(flux: Float32s, level: float, tilt: float) -> tuple[float, float]:
    """How far the flux goes below, and above, a line from `level` that rises by `tilt` a bin."""
    start = np.float32(level)
    step = np.float32(tilt)
    below = np.int32(0)
    above = np.int32(0)
    # Positive floats are ordered as their bits are, and only a maximum of integers vectorises.
    for i in range(len(flux)):
        deviation = np.float32(flux[i] - start - step * np.float32(np.int32(i)))
        above = max(above, deviation.view(np.int32))
        below = max(below, np.float32(-deviation).view(np.int32))
    return -float(np.int32(below).view(np.float32)), float(np.int32(above).view(np.float32))


@lean_kernel
def raggedness(flux: Float32s, scale: float) -> tuple[float, float]:
    """The power in the bin-to-bin changes of flux times `scale`, and the bins that it fills.

    For white noise they are the variance times the number of bins, and that number.
    """
    squares = np.float32(0)
    fourths = np.float32(0)
    factor = np.float32(scale / math.sqrt(6))
    middle = flux[1:]
    last = flux[2:]
    for i in range(len(last)):
        square = ((flux[i] - middle[i] + (last[i] - middle[i])) * factor) ** 2
        squares += square
        fourths += square * square
    return float(squares), 3 * float(squares) ** 2 / float(fourths)


@lean_kernel
def find_flat(flux: Float32s, length: int) -> int:
    """Where a run of `length` equal values ends, or -1."""
    repeats = np.int32(0)
    later = flux[1:]
    for i in range(len(later)):
        repeats = np.int32(repeats + (later[i] == flux[i]))
    if repeats >= length - 1:
        run = 1
        for i in range(len(later)):
            run = run + 1 if later[i] == flux[i] else 1
            if run >= length:
                return i
    return -1
