"""Read an array that the caller holds in memory, just as it would be read from a .npy file."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.errors import InputError
from monitor.formats.arrays.array import Array, open_array, rows_and_bins
from monitor.formats.gate import with_gate
from monitor.formats.recording import CHUNK_VALUES, ReadOptions, Recording
from monitor.records.sources import Source

_NAME = Path("<array>")


def array_of(flux: NDArray[Any]) -> Array:
    """Wrap an array of rotations by bins, or a time series. A masked value is a lost one."""
    if flux.dtype.kind not in "fiu":
        raise InputError(f"{_NAME}: it holds values of type {flux.dtype}; give real numbers")
    if not flux.size:
        raise InputError(f"{_NAME}: it is empty")
    rows, nbin = rows_and_bins(_NAME, flux.shape)
    table = flux.reshape(rows, nbin)
    per_block = max(1, CHUNK_VALUES // nbin)

    def blocks() -> Iterator[NDArray[Any]]:
        for first in range(0, rows, per_block):
            block = table[first : first + per_block]
            if np.ma.is_masked(block):
                block = np.ma.filled(block.astype(np.float64), np.nan)
            yield np.array(block, order="C")

    return Array(_NAME, "NumPy array", rows, nbin, blocks)


def open_in_memory(array: Array, options: ReadOptions) -> Recording:
    """Open an array as an observation of its own, whose events name no file."""
    recording = with_gate(open_array(array, options), options)
    return replace(recording, source=Source("", recording.period_s))
