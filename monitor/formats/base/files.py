"""Read the bytes of a file, and put the system's errors in the user's terms.

Nothing is memory-mapped, because a map would count a whole replay as resident memory.
"""

import math
import os
import stat
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from io import FileIO
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from monitor.errors import InputError
from monitor.records.arrays import aligned

# This many bytes reach a table's header below any title.
HEAD_BYTES = 1 << 16
_MOST_BUFFERS = os.sysconf("SC_IOV_MAX")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the system's errors into InputError."""
    try:
        yield
    except OSError as error:
        cause = (error.strerror or "it cannot be read").lower()
        raise InputError(
            f"{error.filename or path}: {cause}; check the path and its permissions"
        ) from error


def read_head(path: Path) -> bytes:
    """Return the first bytes of a file, by which its format is recognised."""
    with reading(path):
        mode = path.stat().st_mode
        if stat.S_ISDIR(mode):
            raise InputError(
                f"{path}: it is a folder; name the files in it, or give it to `survey`"
            )
        # Readers seek, and opening a pipe could wait for ever.
        if not stat.S_ISREG(mode):
            raise InputError(f"{path}: it is a pipe or a device; save the data to a file first")
        with path.open("rb") as file:
            head = file.read(HEAD_BYTES)
    if not head:
        raise InputError(f"{path}: it is empty; check that it was written or copied in full")
    return head


class Buffers:
    """This pool reuses a chunk's memory once nothing refers to any part of the chunk.

    Freed memory soon goes back to the system, and new pages cost as much as the read.
    """

    def __init__(self) -> None:
        self._free: list[memoryview] = []

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        # The buffer that was freed last is the likeliest to be in the cache.
        memory = self._free.pop() if self._free else None
        if memory is None or not size <= len(memory) <= 2 * size:
            memory = aligned((size,), np.uint8).data
        # Every view keeps this array alive, as it is the first that was made on the memory.
        array = np.frombuffer(memory, np.uint8, size)
        weakref.finalize(array, self._free.append, memory).atexit = False
        return array.view(dtype).reshape(shape)


def fill(path: Path, file: FileIO, position: int, *outs: NDArray[Any]) -> None:
    """Read the bytes at a position straight into contiguous arrays, one after the other."""
    unfilled: list[Any] = [out for out in outs if out.size]
    first = 0
    while first < len(unfilled):
        count = os.preadv(file.fileno(), unfilled[first : first + _MOST_BUFFERS], position)
        if not count:
            raise InputError(f"{path}: it shrank while being read; try again once it is complete")
        position += count
        while first < len(unfilled) and count >= unfilled[first].nbytes:
            count -= unfilled[first].nbytes
            first += 1
        if count:
            unfilled[first] = unfilled[first].reshape(-1).view(np.uint8)[count:]
