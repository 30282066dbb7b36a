"""Tables saved as text. NumPy parses each block, and only one that it refuses is read by line."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from monitor.errors import InputError
from monitor.formats.base.files import read_head
from monitor.formats.recording import Format, ReadOptions, Recording
from monitor.formats.tables.columns import Block, Column, Columns, known_columns
from monitor.formats.tables.contents import WANTED_COLUMNS, open_table
from monitor.formats.tables.dialect import Dialect, find_dialect, is_blank, split_cells, titles_in
from monitor.formats.tables.numerals import is_number, parse_number
from monitor.textfile import decode_head, open_text

log = logging.getLogger(__name__)

_BLOCK_CHARACTERS = 1 << 20


def _parse_clean(lines: list[str], dialect: Dialect, wanted: Sequence[Column]) -> Block | None:
    """Parse in C, or give None if any line needs thought."""
    if dialect.decimal_mark == ",":
        text = "".join(lines)
        if dialect.delimiter == "," or "." in text:
            return None
        lines = text.replace(",", ".").split("\n")
    # Naming every cell, and not only the wanted ones, makes NumPy check each row's length.
    indices = [column.index for column in wanted]
    cells = [(f"c{i}", "f8" if i in indices else "U1") for i in range(len(dialect.titles))]
    try:
        with warnings.catch_warnings(action="ignore"):
            rows = np.loadtxt(
                lines, cells, comments=None, delimiter=dialect.delimiter, quotechar='"', ndmin=1
            )
    except ValueError:
        return None
    block = [np.ascontiguousarray(rows[f"c{index}"]) for index in indices]
    # A commented row can pass as data when its first cell is not among the wanted ones.
    return None if 0 not in indices and np.any(rows["c0"] == "#") else block


def _parse_line(line: str, dialect: Dialect, wanted: Sequence[Column]) -> list[float]:
    """Raises ValueError, with the cause in words."""
    cells = split_cells(line.partition(" #")[0], dialect.delimiter)
    needed = 1 + max(index for index, title in enumerate(dialect.titles) if title)
    if len(cells) < needed or any(cell.strip() for cell in cells[len(dialect.titles) :]):
        raise ValueError(f"has {len(cells)} cells where the header has {len(dialect.titles)}")
    values = []
    for column in wanted:
        cell = cells[column.index]
        try:
            values.append(parse_number(cell, dialect.decimal_mark))
        except ValueError:
            title = dialect.titles[column.index]
            raise ValueError(f"has {cell[:40]!r} for {title}, which is not a number") from None
    return values


def _parse_untidy(
    path: Path, lines: list[str], first_line: int, dialect: Dialect, wanted: Sequence[Column]
) -> Block:
    rows = []
    for number, line in enumerate(lines, start=first_line):
        # The header comes again where files were joined by `cat`.
        if is_blank(line) or (titles_in(line) or [None])[0] == dialect.titles:
            continue
        try:
            rows.append(_parse_line(line, dialect, wanted))
        except ValueError as error:
            raise InputError(f"{path}: line {number} {error}; correct it or remove it") from None
    return list(np.array(rows, dtype=np.float64).reshape(-1, len(wanted)).T)


def _is_cut(line: str, line_before: str, dialect: Dialect) -> bool:
    """Whether a last line, which has no line ending, was cut short."""
    cells, before = (split_cells(text, dialect.delimiter) for text in (line, line_before))
    if is_blank(line) or len(before) != len(dialect.titles):
        return False
    if len(cells) != len(before):
        return len(cells) < len(before)
    last, above = cells[-1].strip(), before[-1].strip()
    if not is_number(above, dialect.decimal_mark):
        return False
    # A cut number is still a number: pulse 77 becomes pulse 7.
    stub = last != above and above.startswith(last) and (last == "" or last.lstrip("-").isdigit())
    return stub or not is_number(last, dialect.decimal_mark)


def _line_blocks(
    path: Path, dialect: Dialect, cut_lines: set[int]
) -> Iterator[tuple[int, list[str]]]:
    """Stream the lines below the header, each block with the number of its first."""
    number = dialect.header_lines + 1
    line_before = ""
    with open_text(path) as file:
        for _ in islice(file, dialect.header_lines):
            pass
        while lines := file.readlines(_BLOCK_CHARACTERS):
            line_before = lines[-2] if len(lines) > 1 else line_before
            if not lines[-1].endswith("\n") and _is_cut(lines[-1], line_before, dialect):
                lines.pop()
                if not cut_lines:
                    log.warning("%s is truncated: leaving out line %d", path, number + len(lines))
                cut_lines.add(number + len(lines))
            if lines:
                yield number, lines
                number += len(lines)
                line_before = lines[-1]


def _open(path: Path, options: ReadOptions) -> Recording:
    dialect = find_dialect(decode_head(read_head(path)))
    if dialect is None:
        raise InputError(
            f"{path}: it has no header that names the columns; add a line with {WANTED_COLUMNS}"
        )
    # The file is read more than once, and a cut is worth one warning.
    cut_lines: set[int] = set()

    def read(wanted: Sequence[Column]) -> Iterator[Block]:
        for number, lines in _line_blocks(path, dialect, cut_lines):
            block = _parse_clean(lines, dialect, wanted)
            block = block or _parse_untidy(path, lines, number, dialect, wanted)
            if len(block[0]):
                yield block

    return open_table(Columns(path, "text", known_columns(path, dialect.titles), read), options)


FORMAT = Format(
    "text table",
    (".csv", ".tsv", ".txt"),
    lambda head: find_dialect(decode_head(head)) is not None,
    _open,
)
