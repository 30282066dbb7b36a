"""Read tables that a library delivers as named arrays, a piece at a time."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.errors import InputError
from monitor.formats.arrays.array import Array, rows_and_bins
from monitor.formats.arrays.metadata import Notes
from monitor.formats.tables.columns import (
    UNITS_S,
    WANTED_COLUMNS,
    Block,
    Column,
    Columns,
    is_readable,
    known_columns,
)
from monitor.formats.tables.dialect import FEWEST_BINS
from monitor.formats.tables.numerals import parse_number
from monitor.records.arrays import DAY_S
from monitor.records.dates import ISO_DATE, mjd_of_iso
from monitor.records.epoch import UNIX_EPOCH_MJD


@dataclass(frozen=True)
class Piece:
    """A piece holds some rows of a table as an array for each column, with units and metadata."""

    columns: Mapping[str, NDArray[Any]]
    units: Mapping[str, str] = field(default_factory=dict)
    meta: Mapping[Any, Any] = field(default_factory=dict)

    def known(self, path: Path) -> dict[str, Column]:
        units = [
            "d" if _is_iso(values) else unit_of_times(values.dtype) or self.units.get(title, "")
            for title, values in self.columns.items()
        ]
        return known_columns(path, list(self.columns), units)


def contents_of(
    path: Path, container: str, pieces: Callable[[], Iterator[Piece]]
) -> Array | Columns:
    """Return a table if its rows are bins or arrival times, or an array if they are rotations."""
    first = next(pieces(), None)
    if first is None:
        raise InputError(f"{path}: it has no rows; add the data")
    titles = list(first.columns)
    known = first.known(path)

    def read(wanted: Sequence[Column]) -> Iterator[Block]:
        for piece in pieces():
            names = [titles[column.index] for column in wanted]
            yield [as_numbers(path, name, piece.columns[name]) for name in names]

    def read_flat(wanted: Sequence[Column]) -> Iterator[Block]:
        return ([values.ravel() for values in block] for block in read(wanted))

    shapes = {name: first.columns[titles[each.index]].shape[1:] for name, each in known.items()}
    if is_readable(titles) and not any(shapes.values()):
        return Columns(path, container, known, read)  # Flattening would copy strided columns.
    if is_readable(titles) and len(set(shapes.values())) == 1:
        return Columns(path, container, known, read_flat)

    labels = [known[name] for name in ("time", "mjd", "pulse_number") if name in known]
    bins = _columns_of_flux(path, first, known)

    def blocks() -> Iterator[NDArray[Any]]:
        return (np.column_stack([_rows(each) for each in block]) for block in read(bins))

    if len(bins) == 1:
        rows_and_bins(path, first.columns[titles[bins[0].index]].shape)
    # A cell of times may hold the time of each bin, and the first one dates the row.
    heads = [[_rows(each)[:, 0].copy() for each in block] for block in read(labels)]
    rows = sum(len(piece.columns[titles[0]]) for piece in pieces())
    notes = Notes.among(path, first.meta)
    nbin = next(blocks()).shape[1]
    array = Array(path, f"{container} table of flux", rows, nbin, blocks, notes)
    names = [titles[column.index] for column in labels]
    columns = dict(zip(names, map(np.concatenate, zip(*heads, strict=True)), strict=True))
    return labelled(array, Piece(columns, {titles[c.index]: c.unit or "" for c in labels}))


def labelled(array: Array, labels: Piece) -> Array:
    """Give an array the times and the pulse numbers of its rows, if they are among the labels."""
    columns = list(labels.columns.values())
    known = labels.known(array.path)
    time = known.get("mjd") or known.get("time")
    number = known.get("pulse_number")
    return replace(
        array,
        times=columns[time.index].astype(np.float64) if time else None,
        time_unit_s=UNITS_S[time.unit] if time and time.unit else None,
        numbers=columns[number.index].astype(np.float64) if number else None,
    )


def _columns_of_flux(path: Path, first: Piece, known: dict[str, Column]) -> list[Column]:
    if "flux" in known:
        return [known["flux"]]
    others = {column.index for column in known.values()}
    rest = [(i, title, values) for i, (title, values) in enumerate(first.columns.items())]
    rest = [each for each in rest if each[0] not in others]
    vectors = [Column(i, None) for i, _, values in rest if values.ndim > 1]
    numbered = [Column(i, None) for i, title, _ in rest if title[-1:].isdigit()]
    if len(vectors) == 1 or len(numbered) >= FEWEST_BINS:
        return vectors or numbered
    raise InputError(
        f"{path}: its columns are {', '.join(list(first.columns)[:8])}; name them {WANTED_COLUMNS}"
    )


def _rows(values: NDArray[Any]) -> NDArray[Any]:
    return values.reshape(len(values), -1)


def unit_of_times(dtype: np.dtype[Any]) -> str:
    """Return the unit in which `as_numbers` gives NumPy's dates or durations, or else ""."""
    return {"M": "d", "m": "s"}.get(dtype.kind, "")


def _is_iso(values: NDArray[Any]) -> bool:
    texts = values.ravel()[:10].astype(str) if values.dtype.kind in "SU" else ()
    return any(map(ISO_DATE.match, texts))


def as_numbers(path: Path, title: str, values: NDArray[Any]) -> NDArray[Any]:
    """Return a column as numbers. Dates become MJDs, and masked cells become NaN."""
    if np.ma.is_masked(values):
        cells = np.full(values.shape, np.nan)
        filled = ~np.ma.getmaskarray(values)
        cells[filled] = as_numbers(path, title, np.asarray(values)[filled])
        return cells
    values = np.asarray(values)
    if values.dtype.kind in "fiu":
        return values
    if values.dtype.kind in "Mm":
        zero = np.datetime64(0, "s") if values.dtype.kind == "M" else np.timedelta64(0, "s")
        seconds = (values - zero) / np.timedelta64(1, "s")
        return np.asarray(UNIX_EPOCH_MJD + seconds / DAY_S if values.dtype.kind == "M" else seconds)
    if values.dtype.kind not in "SU":
        raise InputError(
            f"{path}: its column {title} does not hold real numbers, as many in each cell; "
            "convert it and save it again"
        )
    return np.reshape([_cell(path, title, text) for text in values.ravel().tolist()], values.shape)


def _cell(path: Path, title: str, text: str | bytes) -> float:
    text = text.decode(errors="replace") if isinstance(text, bytes) else text
    try:
        return mjd_of_iso(text) if ISO_DATE.match(text) else parse_number(text, ".")
    except ValueError:
        raise InputError(
            f"{path}: its column {title} has {text[:40]!r}, which is neither a number nor an "
            "ISO time; correct it or remove it"
        ) from None
