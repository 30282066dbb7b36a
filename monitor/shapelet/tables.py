"""Lanes in memory. A *table* is a contiguous array of floats whose last axis is the lanes.

Nodes and draws go through the kernels in *batches*, one to a lane. Like numba's own indexing,
nothing here checks bounds.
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
    """Batches by lanes. The filler takes any lanes that the values do not reach."""
    table = empty_table(((len(values) + LANES - 1) // LANES,))
    for i in range(len(values)):
        table.flat[i] = values[i]
    for i in range(len(values), table.size):
        table.flat[i] = filler
    return table
