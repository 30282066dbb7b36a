"""Read text that holds only numbers, with a line for each rotation or for each sample."""

import io
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from monitor.errors import InputError
from monitor.files import decode_head, is_text, open_text
from monitor.formats.arrays.array import Array
from monitor.formats.containers import format_of
from monitor.formats.tables.columns import WANTED_COLUMNS, Column, Columns
from monitor.formats.tables.dialect import (
    FEWEST_BINS,
    MAX_TITLE_LINES,
    Dialect,
    bare_dialect,
    is_blank,
)
from monitor.formats.tables.text import MOST_LINE_CHARACTERS, TextRows, is_empty_row
from monitor.logs import file_logger
from monitor.records.arrays import Floats
from monitor.records.epoch import is_mjd

log = file_logger(__name__)

_NAME = "text matrix"
# Noise rises through this many rows by chance only once in 10! = 3.6 million times.
_ROWS_TO_SHOW_ORDER = 10
_SAMPLED_ROWS = 32


def _dialect(lines: Iterable[str]) -> Dialect | None:
    """Return the dialect of the first lines if they are a matrix or a time series, or else None."""
    head: list[str] = []
    filled = 0
    for line in islice(lines, MAX_TITLE_LINES):
        head.append(line)
        filled += len(line) > 200 and not is_blank(line)
        if filled > _SAMPLED_ROWS:
            break
    dialect = bare_dialect(head)
    if dialect is None or len(dialect.titles) >= FEWEST_BINS:
        return dialect
    is_series = len(dialect.titles) <= 2 and len(head) - dialect.header_lines >= FEWEST_BINS
    return dialect if is_series else None


def _width(head: bytes) -> int:
    """Return the number of columns in a file's first bytes, or 0 if the file is no matrix.

    A line may be longer than those bytes, and so be cut.
    """
    text = decode_head(head) if is_text(head) else ""
    whole = text[: text.rfind("\n") + 1]
    cut = text[: max(text.rfind(mark) for mark in " \t,;|")].rstrip(" \t,;|")
    dialects = (_dialect(io.StringIO(each)) for each in (whole, cut))
    return max((len(dialect.titles) for dialect in dialects if dialect), default=0)


def is_wide(head: bytes) -> bool:
    return _width(head) >= FEWEST_BINS


def _is_label(column: Floats, flux: Floats) -> bool:
    """Return whether a leading column counts or dates the rows, by comparing it with flux."""
    steps = np.diff(column)
    counts = len(steps) > 0 and np.all(steps == 1) and column[0] % 1 == 0
    rises = len(column) >= _ROWS_TO_SHOW_ORDER and steps.min() >= 0 and steps.max() > 0
    dates = is_mjd(column[0]) and np.ptp(column) < 1 and not abs(flux[0] - column[0]) < 1e4
    return bool(dates or ((counts or rises) and not np.all(np.diff(flux) > 0)))


def _filled(block: Floats) -> Floats:
    return block[~np.isnan(block).all(axis=1)]


def _warn_of_empty_rows(rows: TextRows) -> None:
    lines = (each for first, block in rows.lines() for each in enumerate(block, first))
    if number := next((n for n, line in lines if is_empty_row(line, rows.dialect)), None):
        log.warning(
            "%s: taking empty rows, such as line %d, as lost data; if they are not, remove them",
            *(rows.path, number),
        )


def _first_rows(rows: TextRows) -> Floats:
    found: list[Floats] = []
    for block in rows.blocks():
        found.append(_filled(block)[:_SAMPLED_ROWS])
        if sum(map(len, found)) >= _SAMPLED_ROWS:
            break
    if not sum(map(len, found)):
        raise InputError(f"{rows.path}: it holds no number; add the data")
    return np.concatenate(found)[:_SAMPLED_ROWS]


def contents(path: Path) -> Array | Columns:
    with open_text(path) as file:
        dialect = _dialect(iter(partial(file.readline, MOST_LINE_CHARACTERS), ""))
    if dialect is None:
        raise InputError(f"{path}: its lines differ in length; give each rotation the same bins")
    rows = TextRows(path, dialect)
    first = _first_rows(rows)
    width = len(dialect.titles)
    labels = 0
    while labels < width - 1 and _is_label(first[:, labels], first[:, -1]):
        labels += 1
    if width == 2:
        if not labels:
            raise InputError(
                f"{path}: its two columns are not rising times and flux; "
                f"keep the flux alone, or add a header with {WANTED_COLUMNS}"
            )
        known = {"time": Column(0, "d" if dialect.dated else None), "flux": Column(1, None)}
        return Columns(path, "text", known, rows.read)

    def whole_blocks() -> Iterator[Floats]:
        # A lost rotation would have kept its label, so an empty row among labelled ones is dropped.
        return filter(len, map(_filled, rows.blocks())) if labels else rows.blocks()

    def blocks() -> Iterator[Floats]:
        return (block[:, labels:] for block in whole_blocks())

    leads = []
    has_lost_rows = False
    for block in whole_blocks():
        leads.append(block[:, :labels].copy())
        has_lost_rows |= bool(np.isnan(block).all(axis=1).any())
    if has_lost_rows:
        _warn_of_empty_rows(rows)
    leading = np.concatenate(leads)
    array = Array(path, _NAME if width > 1 else "text", len(leading), width - labels, blocks)
    for column in leading.T[::-1]:
        if np.all(column % 1 == 0) and np.all(np.diff(column) > 0):
            array = replace(array, numbers=column)
        elif np.any(column % 1) and (array.times is None or is_mjd(column[0])):
            array = replace(array, times=column)
    return array


FORMAT = format_of(_NAME, (), lambda head: _width(head) > 0, contents)
