"""Read text tables. NumPy parses each block, and only one that it refuses is read by line."""

import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from monitor.errors import InputError
from monitor.files import decode_head, open_text
from monitor.formats.base.files import read_head
from monitor.formats.containers import format_of
from monitor.formats.tables.columns import WANTED_COLUMNS, Block, Column, Columns, known_columns
from monitor.formats.tables.dialect import Dialect, find_dialect, is_blank, split_cells, titles_in
from monitor.formats.tables.numerals import is_number, parse_number
from monitor.logs import file_logger
from monitor.records.arrays import Floats
from monitor.records.dates import mjd_of_iso

log = file_logger(__name__)


_BLOCK_CHARACTERS = 1 << 20
# A line this long has room for the most bins that a rotation may have, with every digit.
MOST_LINE_CHARACTERS = 1 << 23


@dataclass
class TextRows:
    path: Path
    dialect: Dialect
    _warned: bool = False
    """The file is read more than once, and a cut is worth one warning."""

    def read(self, wanted: Sequence[Column]) -> Iterator[Block]:
        for block in self.blocks([column.index for column in wanted]):
            yield [np.ascontiguousarray(values) for values in block.T]

    def blocks(self, indices: Sequence[int] | None = None) -> Iterator[Floats]:
        """Stream some columns, or all, as rows by columns. No block is empty."""
        indices = range(len(self.dialect.titles)) if indices is None else indices
        for number, lines in self.lines():
            block = _parse_clean(lines, self.dialect, indices)
            if block is None:
                block = _parse_untidy(self.path, lines, number, self.dialect, indices)
            if len(block):
                yield block

    def lines(self) -> Iterator[tuple[int, list[str]]]:
        """Stream the lines below the header, each block with the number of its first."""
        number = self.dialect.header_lines + 1
        line_before = ""
        with open_text(self.path) as file:
            for _ in islice(file, self.dialect.header_lines):
                pass
            while lines := file.readlines(_BLOCK_CHARACTERS):
                if len(lines[-1]) > MOST_LINE_CHARACTERS:
                    raise InputError(
                        f"{self.path}: line {number + len(lines) - 1} is too long for a rotation; "
                        "give a time series with a line for each sample"
                    )
                line_before = lines[-2] if len(lines) > 1 else line_before
                if not lines[-1].endswith("\n") and _is_cut(lines[-1], line_before, self.dialect):
                    lines.pop()
                    if not self._warned:
                        cut = number + len(lines)
                        log.warning("%s is truncated: leaving out line %d", self.path, cut)
                    self._warned = True
                if lines:
                    yield number, lines
                    number += len(lines)
                    line_before = lines[-1]


def _parse_clean(lines: list[str], dialect: Dialect, indices: Sequence[int]) -> Floats | None:
    """Parse lines quickly with NumPy, or return None if any must be read by itself."""
    if dialect.decimal_mark == ",":
        text = "".join(lines)
        if dialect.delimiter == "," or ("." in text and not dialect.dated):
            return None
        lines = text.replace(",", ".").split("\n")
    width = len(dialect.titles)
    every = indices == range(width)
    # Naming every cell, and not only the wanted ones, makes NumPy check each row's length.
    cells = "f8" if every else [(f"c{i}", "f8" if i in indices else "U1") for i in range(width)]
    try:
        with warnings.catch_warnings(action="ignore"):
            rows = np.loadtxt(
                lines,
                cells,
                comments=None,
                delimiter=dialect.delimiter,
                converters={index: mjd_of_iso for index in dialect.dated if index in indices},
                quotechar='"',
                ndmin=2 if every else 1,
            )
    except ValueError:
        return None
    if every:
        return rows if rows.shape[1] == width else None
    # A commented row can pass as data when its first cell is not among the wanted ones.
    if 0 not in indices and np.any(rows["c0"] == "#"):
        return None
    return np.array([rows[f"c{index}"] for index in indices]).T


def _parse_line(line: str, dialect: Dialect, indices: Sequence[int]) -> list[float]:
    """Return the wanted cells of one line, or raise a ValueError that gives the cause."""
    cells = split_cells(line.partition(" #")[0], dialect.delimiter)
    needed = 1 + max(index for index, title in enumerate(dialect.titles) if title)
    if len(cells) < needed or any(cell.strip() for cell in cells[len(dialect.titles) :]):
        model = "most lines have" if dialect.bare else "the header has"
        raise ValueError(f"has {len(cells)} cells where {model} {len(dialect.titles)}")
    values = []
    for index in indices:
        cell = cells[index]
        dated = index in dialect.dated and cell.strip()
        try:
            values.append(mjd_of_iso(cell) if dated else parse_number(cell, dialect.decimal_mark))
        except ValueError:
            kind = "an ISO time" if dated or re.search(r"\d:\d|\d/\d", cell) else "a number"
            title = dialect.titles[index]
            raise ValueError(f"has {cell[:40]!r} for {title}, which is not {kind}") from None
    return values


def _parse_untidy(
    path: Path, lines: list[str], first_line: int, dialect: Dialect, indices: Sequence[int]
) -> Floats:
    rows = []
    for number, line in enumerate(lines, start=first_line):
        if not _is_row(line, dialect):
            continue
        try:
            rows.append(_parse_line(line, dialect, indices))
        except ValueError as error:
            raise InputError(f"{path}: line {number} {error}; correct it or remove it") from None
    return np.array(rows, dtype=np.float64).reshape(-1, len(indices))


def is_empty_row(line: str, dialect: Dialect) -> bool:
    """Return whether a line is a full row of empty cells, as pandas writes a row of NaN.

    Such a row counts where a row's place in the file gives its time.
    """
    return is_blank(line) and split_cells(line, dialect.delimiter) == [""] * len(dialect.titles)


def _is_row(line: str, dialect: Dialect) -> bool:
    if is_blank(line):
        return dialect.bare and is_empty_row(line, dialect)
    # The header comes again where files were joined by `cat`.
    return line.strip() not in dialect.headings and (titles_in(line) or [0])[0] != dialect.titles


def _is_cut(line: str, line_before: str, dialect: Dialect) -> bool:
    """Return whether a last line, which has no line ending, was cut short."""
    cells, before = (split_cells(text, dialect.delimiter) for text in (line, line_before))
    if is_blank(line) or len(before) != len(dialect.titles):
        return False
    if len(cells) != len(before):
        return len(cells) < len(before)
    last = cells[-1].strip()
    above = before[-1].strip()
    if not is_number(above, dialect.decimal_mark):
        return False
    # A cut number is still a number: pulse 77 becomes pulse 7.
    stub = last != above and above.startswith(last) and (last == "" or last.lstrip("-").isdigit())
    return stub or not is_number(last, dialect.decimal_mark)


def _contents(path: Path) -> Columns:
    dialect = find_dialect(decode_head(read_head(path)))
    if dialect is None:
        raise InputError(
            f"{path}: it has no header that names the columns, and is no matrix of rotations by "
            f"bins; add a line with {WANTED_COLUMNS}"
        )
    known = known_columns(path, dialect.titles, dialect.units)
    return Columns(path, "text", known, TextRows(path, dialect).read)


FORMAT = format_of(
    "text table",
    (".csv", ".tsv", ".txt"),
    lambda head: find_dialect(decode_head(head)) is not None,
    _contents,
)
