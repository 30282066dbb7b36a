"""Name the kinds of array, and do the little that is done alike to all tables."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

Floats = NDArray[np.float64]
Float32s = NDArray[np.float32]
Flags = NDArray[np.bool_]
Integers = NDArray[np.int64]
Table = NDArray[np.void]
"""A table is a structured array. The dtype that goes with it says what its columns mean."""
Array = TypeVar("Array", bound=NDArray[Any])

DAY_S = 86400.0
YEAR_S = 365.25 * DAY_S
CACHE_LINE_BYTES = 64


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """Return an empty array that starts on a cache line, so that no wide load spans two."""
    room = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + CACHE_LINE_BYTES, np.uint8)
    return np.ndarray(shape, dtype, room, -room.ctypes.data % CACHE_LINE_BYTES)


def join(tables: Sequence[Table]) -> Table:
    """Concatenate tables of one dtype. NumPy would go field by field, ten times slower."""
    return np.concatenate([table.view(np.uint8) for table in tables]).view(tables[0].dtype)


def to_plain(state: Table) -> dict[str, Any]:
    """Return a table of one row as JSON can hold it, with its parts' fields side by side."""
    return {name: column[0].tolist() for name, column in _columns(state)}


def from_plain(plain: dict[str, Any], state: Table) -> None:
    """Fill a table of one row. A field that only one of the two has is passed over."""
    for name, column in _columns(state):
        if name in plain:
            column[:] = plain[name]


def _columns(table: Table) -> Iterator[tuple[str, NDArray[Any]]]:
    for name in table.dtype.names or ():
        column = table[name]
        yield from _columns(column) if column.dtype.names else [(name, column)]


def detached(part: Array) -> Array:
    """Return the array, or a copy if it is a view that keeps over twice its own size in memory."""
    whole = part.base
    return part.copy() if isinstance(whole, np.ndarray) and whole.nbytes > 2 * part.nbytes else part


def runs_of(flags: Flags) -> list[list[int]]:
    """Return the start and stop of each run of true values."""
    padded = np.concatenate([[False], flags, [False]])
    edges = np.flatnonzero(padded[1:] != padded[:-1])
    return list(edges.reshape(-1, 2).tolist())
