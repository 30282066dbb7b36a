"""Decode stored integers into bytes or into flux, each in one pass."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.jit import inlined, itemsize, lean_kernel
from monitor.records.arrays import Float32s


@lean_kernel
def spread_bits(raw: NDArray[np.uint8], high_first: bool, signed: bool, out: NDArray[Any]) -> None:
    """Unpack values that share a byte into a byte each. `out` has words of 2, 4 or 8 bytes."""
    ones = 0x0101010101010101
    sign = 1 << 8 // itemsize(out) - 1
    signs = out.dtype.type(signed * ones * sign)
    extension = out.dtype.type(256 // sign - 2)
    if high_first:
        _spread(raw, itemsize(out) - 1, signs, extension, out)
    else:
        _spread(raw, 0, signs, extension, out)


@inlined
def _spread(
    raw: NDArray[np.uint8], flip: int, signs: int, extension: int, out: NDArray[Any]
) -> None:
    nbits = 8 // itemsize(out)
    for i in range(len(raw)):
        word = np.int64(0)
        for k in range(itemsize(out)):
            word |= (np.int64(raw[i]) >> nbits * k & (1 << nbits) - 1) << 8 * (k ^ flip)
        out[i] = word | (word & signs) * extension


@lean_kernel
def sum_spectra(values: NDArray[Any], scales: Float32s, offset: Float32s, flux: Float32s) -> None:
    """Scale and sum one or two polarisation products p of spectra.

    flux[t, c] = offset[c] + sum over p of scales[p, c] values[t, p, c]
    """
    for t in range(len(values)):
        first = values[t, 0]
        last = values[t, len(scales) - 1]
        out = flux[t]
        for c in range(len(out)):
            other = np.float32(last[c]) * scales[-1, c] if len(scales) > 1 else np.float32(0)
            out[c] = np.float32(first[c]) * scales[0, c] + other + offset[c]


@lean_kernel
def sum_profiles(values: NDArray[Any], scales: Float32s, offset: Float32s, flux: Float32s) -> None:
    """Scale and sum one or two polarisation products p of profiles.

        flux[c, b] = offset[c] + sum over p of scales[p, c] values[p, c, b]

    The values are floats, or else the big-endian 16-bit integers of FITS, seen as uint16.
    """
    for c in range(len(flux)):
        first = values[0, c]
        last = values[-1, c]
        out = flux[c]
        scale = scales[0, c]
        last_scale = scales[-1, c]
        base = offset[c]
        for b in range(len(out)):
            other = _number(last, b) * last_scale if len(values) > 1 else np.float32(0)
            out[b] = _number(first, b) * scale + other + base


@inlined
def _number(values: NDArray[Any], i: int) -> np.float32:
    if itemsize(values) == 2:
        word = np.uint16(values[i])
        return np.float32(np.int16(word << np.uint16(8) | word >> np.uint16(8)))
    return np.float32(values[i])
