"""NumPy's .npy, holding rotations by bins, with an optional header in `NAME.npy.json`."""

import io
import json
import math
import tokenize
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from monitor.errors import InputError
from monitor.formats.base import limits
from monitor.formats.base.binary import fill
from monitor.formats.base.level import Level
from monitor.formats.recording import CHUNK_VALUES, Format, ReadOptions, Recording
from monitor.records.arrays import DAY_S
from monitor.records.chunks import Pulses
from monitor.records.epoch import Epoch
from monitor.textfile import open_text

_SYNONYMS = {"period": "period_s", "mjd": "start_mjd"}
# NumPy itself refuses a header of over 10,000 bytes.
_MAX_HEADER_BYTES = 1 << 14


@dataclass(frozen=True)
class Stack:
    """Where the rotations lie in a .npy file."""

    path: Path
    header_bytes: int
    dtype: np.dtype[Any]
    rotations: int
    """The whole ones, which in a truncated file are fewer than the header says."""
    nbin: int
    column_length: int | None
    """In Fortran order, the values from one bin of a rotation to its next."""

    def blocks(self) -> Iterator[NDArray[Any]]:
        """Stream the rotations in the file's own dtype."""
        per_block = max(1, CHUNK_VALUES // self.nbin)
        size = self.dtype.itemsize
        with self.path.open("rb", buffering=0) as file:
            for first in range(0, self.rotations, per_block):
                count = min(per_block, self.rotations - first)
                if self.column_length is None:
                    block = np.empty((count, self.nbin), self.dtype)
                    fill(self.path, file, self.header_bytes + first * self.nbin * size, block)
                    yield block
                else:
                    columns = np.empty((self.nbin, count), self.dtype)
                    for index, column in enumerate(columns):
                        skipped = index * self.column_length + first
                        fill(self.path, file, self.header_bytes + skipped * size, column)
                    yield columns.T


@dataclass(frozen=True)
class _Sidecar:
    period_s: float | None = None
    start_mjd: float | None = None
    simulated: bool = False


def locate_stack(path: Path) -> Stack:
    """Read and check the header."""
    shape, fortran_order, dtype, header_bytes = _read_header(path)
    if dtype.kind not in "fiu":
        held = "pickled Python objects" if dtype.hasobject else f"values of type {dtype}"
        raise InputError(f"{path}: it holds {held}; save the flux as a plain array of real numbers")
    # PSRCHIVE's arrays keep axes of length 1 for polarisation and frequency.
    if not shape or math.prod(shape[1:-1]) != 1:
        raise InputError(f"{path}: its shape is {shape}; save an array of rotations by bins")
    claimed, nbin = (shape[0] if len(shape) > 1 else 1), shape[-1]
    limits.check_bins(path, nbin)

    values = (path.stat().st_size - header_bytes) // dtype.itemsize
    present = max(0, values - (nbin - 1) * claimed) if fortran_order else values // nbin
    rotations = limits.usable_count(path, "rotations", claimed, present, nbin * dtype.itemsize)
    return Stack(path, header_bytes, dtype, rotations, nbin, claimed if fortran_order else None)


def _read_header(path: Path) -> tuple[tuple[int, ...], bool, np.dtype[Any], int]:
    with path.open("rb") as file:
        head = io.BytesIO(file.read(_MAX_HEADER_BYTES))
    try:
        # The header is a Python literal, and a damaged one draws warnings from the compiler.
        with warnings.catch_warnings(action="ignore"):
            if npy_format.read_magic(head) == (1, 0):
                return *npy_format.read_array_header_1_0(head), head.tell()
            return *npy_format.read_array_header_2_0(head), head.tell()
    except (ValueError, TypeError, SyntaxError, RecursionError, tokenize.TokenError) as error:
        raise InputError(f"{path}: it has no sound .npy header; write it by numpy.save") from error


def _read_sidecar(path: Path) -> _Sidecar:
    if not path.exists():
        return _Sidecar()
    try:
        with open_text(path) as file:
            fields = {key: value for key, value in json.load(file).items() if value is not None}
        fields = {_SYNONYMS.get(key.lower(), key.lower()): value for key, value in fields.items()}
        if "seconds" in fields and "start_mjd" in fields:  # As on the wire.
            fields["start_mjd"] = float(fields["start_mjd"]) + float(fields["seconds"]) / DAY_S
        sidecar = _Sidecar(
            float(fields["period_s"]) if "period_s" in fields else None,
            float(fields["start_mjd"]) if "start_mjd" in fields else None,
            fields.get("simulated") is True,
        )
    except (ValueError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        raise InputError(
            f"{path}: not a JSON object with numbers for period_s and start_mjd; "
            "correct it or remove it"
        ) from error
    if sidecar.period_s is not None:
        limits.check_step(path, "period", sidecar.period_s)
    if sidecar.start_mjd is not None:
        limits.check_mjd(path, sidecar.start_mjd)
    return sidecar


def _open(path: Path, options: ReadOptions) -> Recording:
    stack = locate_stack(path)
    sidecar = _read_sidecar(path.with_name(path.name + ".json"))
    stated_period_s = options.period_s or sidecar.period_s
    period_s = stated_period_s or options.default_period_s
    start_mjd = sidecar.start_mjd if options.start_mjd is None else options.start_mjd
    start = Epoch.from_mjd(start_mjd)
    level = options.level or Level.measure(row for block in stack.blocks() for row in block)

    def chunks() -> Iterator[Pulses]:
        offset = 0
        for block in stack.blocks():
            time = start.after(offset * period_s)
            yield Pulses(time.mjd, time.seconds, offset, period_s, level.narrow(block))
            offset += len(block)

    return Recording(
        path,
        FORMAT.name,
        start_mjd,
        stack.rotations * period_s,
        chunks,
        period_s=stated_period_s,
        simulated=sidecar.simulated,
        level=level,
    )


FORMAT = Format(
    "NumPy array", (".npy",), lambda head: head.startswith(npy_format.MAGIC_PREFIX), _open
)
