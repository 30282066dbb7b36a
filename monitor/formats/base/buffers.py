"""Memory for a reader's chunks."""

import math
import weakref
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from monitor.records.arrays import aligned


class Buffers:
    """Lends it again once nothing refers to a chunk, or to any part of one.

    Memory that is freed soon goes back to the system, and new pages cost as much as the read.
    """

    def __init__(self) -> None:
        self._free: list[memoryview] = []

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        memory = self._free.pop() if self._free else None  # The latest is the likeliest in cache.
        if memory is None or not size <= len(memory) <= 2 * size:
            memory = aligned((size,), np.uint8).data
        # Every view keeps this array alive, as it is the first that was made on the memory.
        array = np.frombuffer(memory, np.uint8, size)
        weakref.finalize(array, self._free.append, memory).atexit = False
        return array.view(dtype).reshape(shape)
