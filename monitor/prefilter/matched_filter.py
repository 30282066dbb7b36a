"""Run the template and the Gaussians over one window's length of flux.

The bins are first summed into *cells*, and a line is fitted out of those. The filters then run on
the cells at each *lag*, which is a shift of one cell. Their outputs are in units of flux times
`gain`, which keeps float32 in range. Dividing by the noise of one bin makes an output an S/N.

Whatever takes `Filters` and runs often is inlined, because a call would copy all its fields.
"""

import math

import numpy as np

from monitor.jit import inlined, lean_kernel
from monitor.jit.cell_sums import sum_cells
from monitor.prefilter.template import Filters
from monitor.records.arrays import Float32s


@inlined
def load(filters: Filters, flux: Float32s, gain: float) -> tuple[float, float, float]:
    """Fill `filters.cells` with sums of bins over the root of their number, less the best line.

    Return the bins' sum of squares about that line, the line's level in units of flux, and its
    slope as a projection on `filters.ramp`.
    """
    cells = filters.cells
    ramp = filters.ramp
    pivot = flux[0]
    squares = _sum_cells(flux, pivot, np.float32(gain), cells)
    total = np.float32(0)
    slope = np.float32(0)
    for i in range(len(cells)):
        total += cells[i]
        slope += cells[i] * ramp[i]
    mean = total / np.float32(len(cells))
    weight = np.float32(1 / math.sqrt(filters.cell_bins))
    for i in range(len(cells)):
        cells[i] = (cells[i] - mean - slope * ramp[i]) * weight
    rss = float(squares) - float(total) ** 2 / len(flux) - float(slope * weight) ** 2
    return rss, float(pivot) + float(total) / len(flux) / gain, float(slope * weight)


@lean_kernel
def _sum_cells(flux: Float32s, pivot: np.float32, scale: np.float32, cells: Float32s) -> np.float32:
    """With x = (flux - pivot) scale, fill each cell with a sum of x, and return the sum of x^2."""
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


@inlined
def match_at(filters: Filters, padded: Float32s, lag: int) -> float:
    """Return the template's output at one lag, which is counted from the earliest."""
    output = dot(filters.shape, padded[filters.shape_start + lag :])
    return output * float(filters.shape_scale[lag])


@inlined
def match_all(filters: Filters) -> None:
    """Fill `filters.by_lag` with the template's output for the loaded cells, at every lag."""
    output = filters.by_lag
    shape = filters.shape
    for lag in range(len(output)):
        output[lag] = 0
    in_fours = len(shape) // 4 * 4
    for i in range(0, in_fours, 4):  # Each pass over the output applies four taps, for speed.
        a, b, c, d = shape[i], shape[i + 1], shape[i + 2], shape[i + 3]
        x = filters.padded[filters.shape_start + i :]
        for lag in range(len(output)):
            output[lag] += a * x[lag] + b * x[lag + 1] + c * x[lag + 2] + d * x[lag + 3]
    for i in range(in_fours, len(shape)):
        a = shape[i]
        x = filters.padded[filters.shape_start + i :]
        for lag in range(len(output)):
            output[lag] += a * x[lag]
    for lag in range(len(output)):
        output[lag] *= filters.shape_scale[lag]


@inlined
def gaussian_start(filters: Filters, lag: int) -> int:
    """Return where the window begins in each Gaussian of the bank, at this lag."""
    return 2 * filters.lags - lag


@inlined
def best_gaussian(filters: Filters, lag: int) -> tuple[int, float]:
    """Fill `filters.by_width`. Return the best Gaussian's index, and its interpolated ln beta."""
    output = filters.by_width
    for width in range(len(output)):
        matched = dot(filters.cells, filters.gaussians[width, gaussian_start(filters, lag) :])
        output[width] = matched * filters.gaussian_scale[width, lag]
    width, between = peak_of(output, 0, len(output))
    beta = filters.gaussian_beta
    return width, math.log(beta[0]) + between * math.log(beta[1] / beta[0])


@lean_kernel
def peak_of(values: Float32s, first: int, stop: int) -> tuple[int, float]:
    """Return the index of the highest of values[first:stop], and the peak of a parabola there."""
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


# Plain loops vectorise, allocate nothing, and compile far sooner than numba's forms of NumPy's.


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
def copy(source: Float32s, target: Float32s) -> None:
    for i in range(len(source)):
        target[i] = source[i]
