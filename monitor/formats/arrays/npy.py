"""Read NumPy's .npy, which holds an array of flux or a table of records."""

import io
import tokenize
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.lib import format as npy_format

from monitor.errors import InputError
from monitor.formats.arrays.array import Array, Stored, rows_and_bins
from monitor.formats.base import limits
from monitor.formats.containers import format_of
from monitor.formats.tables.batches import Piece, contents_of
from monitor.formats.tables.columns import Columns

_NAME = "NumPy array"
# NumPy itself refuses a header of over 10,000 bytes.
_MAX_HEADER_BYTES = 1 << 14


class Header(NamedTuple):
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype[Any]
    size_bytes: int


def parse_header(path: Path, head: bytes) -> Header:
    stream = io.BytesIO(head)
    try:
        # The header is a Python literal, and a damaged one draws warnings from the compiler.
        with warnings.catch_warnings(action="ignore"):
            if npy_format.read_magic(stream) == (1, 0):
                return Header(*npy_format.read_array_header_1_0(stream), stream.tell())
            return Header(*npy_format.read_array_header_2_0(stream), stream.tell())
    except (ValueError, TypeError, SyntaxError, RecursionError, tokenize.TokenError) as error:
        raise InputError(f"{path}: it has no sound .npy header; write it by numpy.save") from error


def locate(path: Path) -> Stored:
    """Read and check the header, and return where the values lie in the file."""
    with path.open("rb") as file:
        shape, fortran_order, dtype, header_bytes = parse_header(path, file.read(_MAX_HEADER_BYTES))
    if dtype.hasobject or not dtype.itemsize:
        held = "pickled Python objects" if dtype.hasobject else "nothing"
        raise InputError(f"{path}: it holds {held}; save the flux as a plain array of real numbers")
    claimed, nbin = rows_and_bins(path, shape)
    if nbin != 1:
        limits.check_bins(path, nbin)
    values = (path.stat().st_size - header_bytes) // dtype.itemsize
    present = max(0, values - (nbin - 1) * claimed) if fortran_order else values // nbin
    what = "rotations" if nbin > 1 else "values"
    rows = limits.usable_count(path, what, claimed, present, nbin * dtype.itemsize)
    return Stored(path, header_bytes, dtype, rows, nbin, claimed if fortran_order else None)


def contents(path: Path, container: str = _NAME) -> Array | Columns:
    stored = locate(path)
    if (names := stored.dtype.names) and stored.nbin == 1:
        return contents_of(
            path,
            "NumPy",
            lambda: (Piece({name: rows[name][:, 0] for name in names}) for rows in stored.blocks()),
        )
    if stored.dtype.kind not in "fiu":
        raise InputError(
            f"{path}: it holds values of type {stored.dtype}; "
            "save the flux as a plain array of real numbers"
        )
    return stored.as_array(container)


FORMAT = format_of(
    _NAME, (".npy",), lambda head: head.startswith(npy_format.MAGIC_PREFIX), contents
)
