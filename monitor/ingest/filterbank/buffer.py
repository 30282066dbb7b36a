"""Gather the spectra of a block that does not lie within one chunk."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.records.arrays import Flags, Float32s, Integers, aligned
from monitor.records.raw_spectra import Bits, Scaled, Scaling, as_scaled

_WORD_BYTES = 4


def suits_kernels(values: NDArray[Any]) -> bool:
    """Return whether the kernels can use these values without a copy.

    The values must be writable, or numba would compile every kernel again for a read-only array.
    """
    return values.flags.carray and values.shape[1] * values.itemsize % _WORD_BYTES == 0


class BlockBuffer:
    """This buffer keeps spectra as they were stored, or as floats if their forms differ."""

    def __init__(self, edges: Integers) -> None:
        self._edges = edges
        self._length = int(edges[-1])
        self._values: NDArray[Any] = np.empty((0, 0))
        self._bits = Bits(0)
        self.clear()

    def clear(self) -> None:
        self._filled = 0
        self._unbroken = np.ones(len(self._edges) - 1, np.bool_)
        self._stretches: list[tuple[int, Float32s, Float32s]] = []
        """Each stretch has its first place in the block, and then its scales and offsets."""

    def put(self, place: int, spectra: Scaled) -> None:
        """Copy spectra to a place in the block, and mark any gap before them as missing."""
        if place > self._filled:
            self._unbroken &= (self._edges[1:] <= self._filled) | (self._edges[:-1] >= place)
        if self._filled and not self._holds_like(spectra):
            earlier = as_scaled(np.asarray(self.contents()[0][: self._filled]))
            spectra = as_scaled(np.asarray(spectra))
            self._stretches = []
            self._copy(0, earlier)
        self._copy(place, spectra)

    def contents(self) -> tuple[Scaled, Flags]:
        """Return the block, with rows padded to whole words, and flags for its complete slots."""
        firsts, scales, offsets = zip(*self._stretches, strict=True)
        edges = np.array([0, *firsts[1:], self._length])
        block = Scaled(
            self._values, self._bits, Scaling(edges, np.array(scales), np.array(offsets))
        )
        return block, self._unbroken & (self._edges[1:] <= self._filled)

    def _holds_like(self, spectra: Scaled) -> bool:
        return (spectra.values.dtype, spectra.bits) == (self._values.dtype, self._bits)

    def _copy(self, place: int, spectra: Scaled) -> None:
        values = spectra.values
        edges, scales, offsets = spectra.scaling
        columns = values.shape[1]
        if not self._holds_like(spectra):
            shape = self._length, columns + -columns % (_WORD_BYTES // values.itemsize)
            self._bits = spectra.bits
            self._values = aligned(shape, values.dtype)
            self._values[:] = 0
        self._filled = place + len(values)
        self._values[place : self._filled, :columns] = values
        for first, scale, offset in zip(edges.tolist(), scales, offsets, strict=False):
            if not self._goes_on(scale, offset):
                self._stretches.append((place + first, scale, offset))

    def _goes_on(self, scale: Float32s, offset: Float32s) -> bool:
        """Return whether the last stretch has this scaling, wherever a chunk may have ended."""
        last = [each.tobytes() for each in self._stretches[-1][1:]] if self._stretches else None
        return last == [scale.tobytes(), offset.tobytes()]
