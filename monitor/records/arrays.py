"""Names for the kinds of array, and the little that is done alike to all tables."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Floats = NDArray[np.float64]
Float32s = NDArray[np.float32]
Flags = NDArray[np.bool_]
Integers = NDArray[np.int64]
Table = NDArray[np.void]
"""A structured array; the dtype that goes with it says what its columns mean."""

DAY_S = 86400.0
YEAR_S = 365.25 * DAY_S
CACHE_LINE_BYTES = 64


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """Like np.empty, but on a cache line. Otherwise each of the widest loads would span two."""
    room = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + CACHE_LINE_BYTES, np.uint8)
    return np.ndarray(shape, dtype, room, -room.ctypes.data % CACHE_LINE_BYTES)


def join(tables: Sequence[Table]) -> Table:
    """Concatenate tables of one dtype. NumPy would go field by field, ten times slower."""
    return np.concatenate([table.view(np.uint8) for table in tables]).view(tables[0].dtype)


def to_plain(state: Table) -> dict[str, Any]:
    """A table of one row, as JSON can hold it. The fields of its parts stand side by side."""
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


def detached(part: Float32s) -> Float32s:
    """A copy, if this is a view that would keep over twice its own size in memory."""
    whole = part.base
    return part.copy() if isinstance(whole, np.ndarray) and whole.nbytes > 2 * part.nbytes else part
