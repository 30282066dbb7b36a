"""Measure the mean and the standard deviation of each channel in each slot of a block."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor.jit import inlined, itemsize, kernel, lean_kernel
from monitor.records.arrays import Float32s, Floats, Integers
from monitor.records.raw_spectra import Bits, Scaled, Scaling

# Narrow spectra are laid side by side, until a line of them has this many bytes.
_LINE_BYTES = 256
# So many lines are added up in registers, in one pass over the sums.
_LINES = 8
# The squares of more bytes could overflow 32 bits.
_MOST_SPECTRA = 1 << 15
_ORIGIN, _TOTAL, _SQUARES = range(3)
"""The rows of `sums` are an origin, the sum of differences from it, and that of their squares."""
_Ints = NDArray[np.int32]


class Slots(NamedTuple):
    """Each statistic is an array of slots by channels."""

    mean: Float32s
    deviation: Float32s


def measure_slots(spectra: Scaled, edges: Integers) -> Slots:
    """Measure the slots from each edge to the next. The deviation of equal values is exactly 0."""
    slots = Slots(*np.empty((2, len(edges) - 1, spectra.shape[1]), np.float32))
    _measure(spectra.values, spectra.bits, spectra.scaling, edges, slots)
    return slots


@kernel
def _measure(
    spectra: NDArray[Any], bits: Bits, scaling: Scaling, edges: Integers, slots: Slots
) -> None:
    """Fill `slots`. A slot in which the scaling changes is measured in parts, which are pooled."""
    nchan = slots.mean.shape[1]
    columns = spectra.shape[1]
    width = max(1, _LINE_BYTES // (columns * itemsize(spectra))) * columns
    sums = np.empty((3, max(width, columns * 8 // bits.each)))
    line = np.empty((3, width), np.int32)
    whole = np.empty(sums.shape, np.int32)
    mean = np.empty(nchan)
    squares = np.empty(nchan)
    stretch = 0
    for slot in range(len(edges) - 1):
        first = edges[slot]
        mean[:] = 0.0
        squares[:] = 0.0
        while first < edges[slot + 1]:
            while scaling.edges[stretch + 1] <= first:
                stretch += 1
            stop = min(edges[slot + 1], scaling.edges[stretch + 1], first + _MOST_SPECTRA)
            if itemsize(spectra) == 1:
                _sum_integers(spectra[first:stop].ravel(), columns, bits, line, whole, sums)
            else:
                _sum_floats(spectra[first:stop].ravel(), columns, width, sums)
            count = stop - first
            before = first - edges[slot]
            scales = scaling.scales[stretch]
            offsets = scaling.offsets[stretch]
            share = count / (before + count) if before else 1.0
            for c in range(nchan):
                scale = np.float64(scales[c])
                rise = sums[_TOTAL, c] / count
                step = scale * (sums[_ORIGIN, c] + rise) + offsets[c] - mean[c]
                squares[c] += scale**2 * (sums[_SQUARES, c] - sums[_TOTAL, c] * rise)
                squares[c] += step**2 * before * share
                mean[c] += step * share
            first = stop
        freedom = edges[slot + 1] - edges[slot] - 1
        for c in range(nchan):
            variance = squares[c] / freedom
            slots.mean[slot, c] = mean[c]
            slots.deviation[slot, c] = math.sqrt(0.0 if variance < 0 else variance)


@lean_kernel
def _sum_integers(
    values: NDArray[Any], columns: int, bits: Bits, line: _Ints, whole: _Ints, sums: Floats
) -> None:
    """Fill `sums` for integers. Values that share a byte are summed in place, a field at a time."""
    count = len(values) // columns
    per_byte = 8 // min(bits.each, 8)
    for place in range(per_byte):
        shift = bits.each * (per_byte - 1 - place if bits.high_first else place)
        mask = np.int32(-1 if per_byte == 1 else (1 << bits.each) - 1 << shift)
        _add_bytes(values, mask, line[_TOTAL], line[_SQUARES])
        _add_sides(line[_TOTAL], columns)
        _add_sides(line[_SQUARES], columns)
        for column in range(columns):
            line[_ORIGIN, column] = (np.int32(values[column]) & mask) >> shift
            line[_TOTAL, column] >>= shift
            line[_SQUARES, column] >>= 2 * shift
        for row in range(3 if per_byte > 1 else 0):
            for column in range(columns):
                whole[row, np.uint64(column * per_byte + place)] = line[row, column]
    found = whole if per_byte > 1 else line
    for c in range(columns * per_byte):  # These are whole numbers, so the sums are exact.
        origin = np.float64(found[_ORIGIN, c])
        total = np.float64(found[_TOTAL, c])
        sums[_ORIGIN, c] = origin
        sums[_TOTAL, c] = total - count * origin
        sums[_SQUARES, c] = found[_SQUARES, c] + origin * (count * origin - 2 * total)


@lean_kernel
def _add_bytes(values: NDArray[Any], mask: np.int32, total: _Ints, squares: _Ints) -> None:
    width = len(total)
    done = len(values) - len(values) % (_LINES * len(total))
    total[:] = 0
    squares[:] = 0
    for first in range(0, done, _LINES * width):
        for c in range(width):
            linear = np.int32(0)
            square = np.int32(0)
            for line in range(_LINES):
                value = np.int32(np.int32(values[np.uint64(first + line * width + c)]) & mask)
                linear = np.int32(linear + value)
                square = np.int32(square + value * value)
            total[c] += linear
            squares[c] += square
    for first in range(done, len(values), width):
        rest = values[first : first + width]
        for c in range(len(rest)):
            value = np.int32(np.int32(rest[c]) & mask)
            total[c] += value
            squares[c] += value * value


@lean_kernel
def _sum_floats(values: NDArray[Any], columns: int, width: int, sums: Floats) -> None:
    origin = sums[_ORIGIN]
    total = sums[_TOTAL, :width]
    squares = sums[_SQUARES, :width]
    for side in range(0, width, columns):
        for c in range(columns):
            origin[np.uint64(side + c)] = values[c]
    total[:] = 0.0
    squares[:] = 0.0
    done = len(values) - len(values) % (_LINES * width)
    for first in range(0, done, _LINES * width):
        for c in range(width):
            linear = 0.0
            square = 0.0
            for line in range(_LINES):
                value = values[np.uint64(first + line * width + c)] - origin[c]
                linear = linear + value
                square = square + value * value
            total[c] += linear
            squares[c] += square
    for first in range(done, len(values), width):
        rest = values[first : first + width]
        for c in range(len(rest)):
            total[c] += rest[c] - origin[c]
            squares[c] += (rest[c] - origin[c]) ** 2
    _add_sides(total, columns)
    _add_sides(squares, columns)


@inlined
def _add_sides(line: NDArray[Any], columns: int) -> None:
    """Add the spectra that lie side by side to the first."""
    for side in range(columns, len(line), columns):
        for c in range(columns):
            line[c] += line[np.uint64(side + c)]
