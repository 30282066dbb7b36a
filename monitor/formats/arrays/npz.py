"""Read NumPy's .npz, which holds the flux and perhaps its period, times and pulse numbers."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from monitor.errors import InputError
from monitor.formats.arrays import npy
from monitor.formats.arrays.array import Array
from monitor.formats.arrays.metadata import Notes
from monitor.formats.base.compression import ZIP_SIGNATURE, head_of, member_of, members_of
from monitor.formats.containers import format_of
from monitor.formats.tables.batches import Piece, as_numbers, contents_of, labelled
from monitor.formats.tables.columns import Columns, interpret, is_readable

_NAME = "NumPy .npz"
_MOST_ARRAYS = 1000


def contents(path: Path) -> Array | Columns:
    headers = _headers(path)
    notes = Notes.among(path, dict(_single_values(path, headers)))
    shapes = {name: each.shape for name, each in headers.items() if math.prod(each.shape) > 1}
    known = [list(shapes)[each[0].index] for each in interpret(list(shapes)).values()]
    if is_readable(known) and {len(shapes[name]) for name in known} == {1}:
        if len({shapes[name] for name in known}) > 1:
            raise InputError(f"{path}: {', '.join(known)} differ in length; save them as one table")
        return contents_of(path, "NumPy", lambda: _pieces(path, known))

    flux = _name_of_flux(path, shapes)
    array = npy.contents(member_of(path, f"{flux}.npy"), _NAME)
    if isinstance(array, Columns):
        return array
    labels = {}
    for name in known:
        # Only an array with a value for each row is a label. One as long as a row is the axis of
        # phase.
        if name != flux and array.nbin > 1 and shapes[name] == (array.rows,):
            values = np.concatenate([piece.columns[name] for piece in _pieces(path, [name])])
            labels[name] = as_numbers(path, name, values)
    return labelled(replace(array, notes=notes), Piece(labels))


def _headers(path: Path) -> dict[str, npy.Header]:
    members = members_of(path)
    if any(name.startswith("xl/") or name == "content.xml" for name in members):
        raise InputError(f"{path}: it is a spreadsheet; save it as CSV")
    if not 0 < len(members) <= _MOST_ARRAYS or not all(name.endswith(".npy") for name in members):
        raise InputError(f"{path}: it is a zip archive of {len(members)} files; unpack it")
    return {
        name.removesuffix(".npy"): npy.parse_header(path, head_of(path, name)) for name in members
    }


def _single_values(path: Path, headers: dict[str, npy.Header]) -> Iterator[tuple[str, Any]]:
    for name, (shape, _, dtype, header_bytes) in headers.items():
        if math.prod(shape) == 1 and dtype.kind in "fiubUM":
            stored = head_of(path, f"{name}.npy")[header_bytes:]
            if 0 < len(stored) == dtype.itemsize:
                value = np.frombuffer(stored, dtype)[0]
                yield name, str(value) if dtype.kind == "M" else value.item()


def _name_of_flux(path: Path, shapes: dict[str, tuple[int, ...]]) -> str:
    """Return the name of the array called flux, or else of the only one with the most axes."""
    titles = interpret(list(shapes))
    if "flux" in titles:
        return list(shapes)[titles["flux"][0].index]
    others = {list(shapes)[column.index] for columns in titles.values() for column in columns}
    axes = {name: sum(n > 1 for n in shape) for name, shape in shapes.items() if name not in others}
    names = [name for name in axes if axes[name] == max(axes.values())]
    if len(names) != 1:
        held = f"any of {', '.join(names[:8])} could be the flux" if names else "it holds no flux"
        raise InputError(f"{path}: {held}; save it as numpy.savez(file, flux=...)")
    return names[0]


def _pieces(path: Path, names: list[str]) -> Iterator[Piece]:
    columns = {name: npy.locate(member_of(path, f"{name}.npy")) for name in names}
    rows = min(stored.rows_per_block for stored in columns.values())
    for blocks in zip(*(stored.blocks(rows) for stored in columns.values()), strict=False):
        yield Piece({name: block[:, 0] for name, block in zip(names, blocks, strict=True)})


FORMAT = format_of(_NAME, (".npz",), lambda head: head.startswith(ZIP_SIGNATURE), contents)
