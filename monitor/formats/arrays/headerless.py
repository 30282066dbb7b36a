"""Read a time series with no header, as `numpy.tofile` or a GNU Radio file sink writes it."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from monitor.errors import InputError
from monitor.formats.arrays.array import Stored, open_array
from monitor.formats.base import limits
from monitor.formats.base.files import read_head
from monitor.formats.recording import Format, ReadOptions, Recording

HOW_TO_READ = "for bare samples with no header, give --tsamp and --dtype"
# In C and GNU Radio a float has 32 bits, and in NumPy 64.
_ALIASES = {"float": "float32", "int": "int32"}
_USUAL_TYPES = ("float32", "float64", ">f4", ">f8", "int16", "uint16", "int8", "uint8")
# The middle 80% of noise spans 4 powers of two. Other bytes, read as floats, span 50 to 200.
_MOST_OCTAVES = 24


def dtype_named(name: str) -> np.dtype[Any]:
    """Return the dtype that a user has named, or raise a ValueError that gives the cause."""
    dtype = None
    with suppress(TypeError, ValueError, SyntaxError):
        dtype = np.dtype(_ALIASES.get(name.lower(), name if len(name) < 4 else name.lower()))
    if dtype is not None and dtype.kind == "c":
        raise ValueError(f"{name} samples are voltages; save their power")
    if dtype is None or dtype.kind not in "fiu":
        raise ValueError(f"{name} is no type of sample, such as {', '.join(_USUAL_TYPES)}")
    return dtype


def _could_be(head: bytes, dtype: np.dtype[Any]) -> bool:
    """Return whether the bytes could be samples of this type.

    Floats must be of about one size, and any bytes could be integers.
    """
    if dtype.kind != "f":
        return True
    values = np.frombuffer(head, dtype, len(head) // dtype.itemsize)
    sizes = np.sort(np.abs(values[np.isfinite(values)]))
    if not len(sizes := sizes[sizes > 0]):
        return True
    small = sizes[len(sizes) // 10]
    large = sizes[9 * len(sizes) // 10]
    return bool(large >= np.finfo(dtype).tiny and np.log2(large) - np.log2(small) < _MOST_OCTAVES)


def _open(path: Path, options: ReadOptions) -> Recording:
    name = options.dtype or "float32"
    head = read_head(path)
    try:
        dtype = dtype_named(name)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    if not _could_be(head, dtype):
        likely = [each for each in _USUAL_TYPES if _could_be(head, np.dtype(each))]
        raise InputError(
            f"{path}: its bytes are not samples of {name}; give --dtype, one of {', '.join(likely)}"
        )
    present, spare_bytes = divmod(path.stat().st_size, dtype.itemsize)
    count = limits.usable_count(path, "samples", present + bool(spare_bytes), present, 1)
    return open_array(Stored(path, 0, dtype, count, 1).as_array(f"headerless {name}"), options)


FORMAT = Format("headerless samples", (), lambda head: False, _open)
