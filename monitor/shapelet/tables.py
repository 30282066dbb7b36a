"""Allocate *tables*, which are contiguous arrays of floats whose last axis is the lanes.

Nodes and draws go through the kernels in *batches*, with one of them in each lane.
"""

import numpy as np

from monitor.jit import kernel
from monitor.jit.lanes import LANES
from monitor.records.arrays import CACHE_LINE_BYTES, Floats

_FLOAT_BYTES = 8


@kernel
def empty_table(shape: tuple[int, ...]) -> Floats:
    """Return a table of this shape by lanes, which starts on a cache line."""
    size = LANES
    for length in shape:
        size *= length
    room = np.empty(size + CACHE_LINE_BYTES // _FLOAT_BYTES)
    first = -np.int64(room.ctypes.data) % CACHE_LINE_BYTES // _FLOAT_BYTES
    return room[first : first + size].reshape((*shape, LANES))


@kernel
def batched(values: Floats, filler: float) -> Floats:
    """Return the values as a table of batches by lanes, with the filler in any spare lanes."""
    table = empty_table(((len(values) + LANES - 1) // LANES,))
    for i in range(len(values)):
        table.flat[i] = values[i]
    for i in range(len(values), table.size):
        table.flat[i] = filler
    return table
