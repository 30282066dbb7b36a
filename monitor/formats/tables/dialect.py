"""Work out how a text table was saved: any header, its delimiter and its decimal mark."""

import csv
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise

from monitor.formats.tables.columns import interpret, is_readable, unit_named
from monitor.formats.tables.numerals import decimal_mark_of, is_number, parse_number
from monitor.records.dates import ISO_DATE

# None stands for any run of white space. The comma comes late because it may be a decimal mark.
DELIMITERS = (";", "\t", "|", ",", None)
MAX_TITLE_LINES = 500
_SAMPLED_ROWS = 100
# astropy prints up to three lines between the header and the data: units, types and a rule.
_MOST_SUBHEADINGS = 3
# A spreadsheet's errors, such as #N/A and #DIV/0!, are cells.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])")
_WORD = re.compile(r'"([^"]*)"|(\d{4}-\d\d-\d\d \d\d:\S+|\S+(?: [(\[]\S*[)\]])?)')
FEWEST_BINS = 16
"""A text with fewer columns is a table, and not rotations by bins."""
_CELLS_TRIED = 64
_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ][\d:]+(\.\d*)?")


@dataclass(frozen=True)
class Dialect:
    titles: list[str]
    """Each cell of a row has a title."""
    header_lines: int
    """This many lines come before the data."""
    delimiter: str | None
    decimal_mark: str
    units: Sequence[str] = ()
    """Each title has the unit that a row under the header gives it, or 'd' if it holds dates."""
    dated: Sequence[int] = ()
    """The columns with these indices hold ISO times."""
    headings: Sequence[str] = ()
    """These lines stand above the data, and come again where files were joined."""
    bare: bool = False
    """This is true if the table has no header, so that the titles are our own."""


def split_cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [quoted or bare for quoted, bare in _WORD.findall(line)]
    try:
        return next(csv.reader([line.rstrip("\n")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def is_blank(line: str) -> bool:
    """Return whether a line is a comment, or a row with nothing in its cells."""
    text = line.lstrip()
    return not text.strip(',;|"\x1a\0 \t\n\u00a0') or bool(_COMMENT.match(text))


def is_value(cell: str) -> bool:
    """Return whether a cell holds a number or a date, and is not empty."""
    filled = cell.strip() and (is_number(cell, ".") or is_number(cell, ","))
    return bool(filled or ISO_DATE.match(cell))


def dated_columns(table: Sequence[Sequence[str]], indices: Iterable[int]) -> list[int]:
    return [i for i in indices if any(ISO_DATE.match(row[i]) for row in table if i < len(row))]


def titles_in(line: str) -> tuple[list[str], str | None] | None:
    """Return the titles and their delimiter, if the line is the header of a table that we read."""
    if not re.search("flux|res|pre|post", line.lower()):
        return None
    for delimiter in DELIMITERS:
        cells = split_cells(line.lstrip("\ufeff#% "), delimiter)
        titles = [cell.strip().strip("'") for cell in cells]
        if is_readable(titles):
            return titles, delimiter
    return None


def find_dialect(head: str) -> Dialect | None:
    """Return the dialect of a text's first lines, or None if they hold no header that we know."""
    lines = head.split("\n")
    headers = [
        (number, found)
        for number, line in enumerate(lines[:MAX_TITLE_LINES], start=1)
        if (found := titles_in(line))
    ]
    if not headers:
        return None
    # A title such as 'Time and flux of Vela' also names the columns; the header has digits below.
    above_data = (header for header in headers if _subheadings(lines[header[0] :]) is not None)
    number, (titles, delimiter) = next(above_data, headers[0])
    subheadings = _subheadings(lines[number:]) or []
    number += len(subheadings)
    rows = [line for line in lines[number : number + _SAMPLED_ROWS] if not is_blank(line)]
    if rows and len(split_cells(rows[0], delimiter)) == 1:
        # numpy.savetxt leaves the header as it was typed, whatever the delimiter of the rows.
        fitting = (d for d in DELIMITERS if len(split_cells(rows[0], d)) == len(titles))
        delimiter = next(fitting, delimiter)
    table = [split_cells(row, delimiter) for row in rows]
    if delimiter != "," and table and all(_has_row_name(cells, titles) for cells in table[:10]):
        titles = ["", *titles]
    known = [column.index for columns in interpret(titles).values() for column in columns]
    sample = [cells[index] for cells in table for index in known if index < len(cells)]
    dated = dated_columns(table, known)
    stated = _units(subheadings, titles, delimiter)
    units = ["d" if index in dated else unit for index, unit in enumerate(stated)]
    headings = tuple(line.strip() for line in subheadings)
    return Dialect(titles, number, delimiter, decimal_mark_of(sample), units, dated, headings)


def _subheadings(lines: list[str]) -> list[str] | None:
    """Return the lines before the first row, or None if a header or no row comes next.

    A line of units may hold a 1, for a column that has none.
    """
    filled = 0
    for index, line in enumerate(lines[:MAX_TITLE_LINES]):
        if is_blank(line):
            continue
        words = words_of(line)
        filled += 1
        if any(map(is_value, words)) and not _only_ones(words):
            return None if titles_in(line) else lines[:index]
        if titles_in(line) or filled > _MOST_SUBHEADINGS:
            break
    return None


def words_of(line: str) -> list[str]:
    return re.findall(r'[^\s,;|"]+', line)


def _only_ones(words: list[str]) -> bool:
    return {word for word in words if is_value(word)} == {"1"} and any(map(unit_named, words))


def _units(subheadings: list[str], titles: list[str], delimiter: str | None) -> list[str]:
    """Return a unit for each title, from the first line that gives a known column a time unit."""
    found = interpret(titles)
    timed = sorted(c[0].index for name, c in found.items() if name not in ("flux", "pulse_number"))
    for line in (line.lstrip("#% ") for line in subheadings):
        cells = split_cells(line, delimiter) if delimiter else line.split()
        if len(cells) != len(titles):
            # Spaces leave no empty cell under a column with no unit, so go by their order.
            named = [word for word in words_of(line) if unit_named(word)]
            if len(named) != len(timed) or len(words_of(line)) > len(titles):
                continue
            cells = [dict(zip(timed, named, strict=True)).get(i, "") for i in range(len(titles))]
        if any(unit_named(cells[index]) for index in timed):
            return cells
    return [""] * len(titles)


def _has_row_name(cells: list[str], titles: list[str]) -> bool:
    """Return whether a row begins with an untitled index, as R and pandas may write."""
    return len(cells) == len(titles) + 1 and cells[0].strip().isdigit() and bool(cells[-1].strip())


def bare_delimiter(lines: Sequence[str]) -> str | None:
    """Return the delimiter of lines that have no header, or None for white space.

    The comma of `3,0.25` must be told from the decimal comma of `0,25`.
    """
    lines = [_ISO_TIME.sub("0.0", line) for line in lines]
    for delimiter in ";|":
        if delimiter in lines[0]:
            return delimiter
    if any(re.search(r"\S\t\t\S", line) for line in lines) and lines[0].count("\t") >= FEWEST_BINS:
        return "\t"  # Some cells are empty.
    if not all("," in line for line in lines) or re.match(r"[^,\s]+(,\d+)?\s+[^,\s]", lines[0]):
        return None
    if any(re.search(r'\.|,.*,|,[-+\s"]|",', line) for line in lines):
        return ","
    # Only digits stand around each comma, so it is a delimiter only if the first column counts the
    # bins.
    before = {line.partition(",")[0] for line in lines}
    counts_bins = len(before) == len(lines) and before <= set(map(str, range(len(lines) + 1)))
    return "," if counts_bins else None


def bare_dialect(head: Sequence[str]) -> Dialect | None:
    """Return the dialect of lines with no header, or None if they are not rows of numbers."""
    filled = {
        n: line.partition(" #")[0].strip() for n, line in enumerate(head) if not is_blank(line)
    }
    numeric = {n: line for n, line in filled.items() if _is_mostly_numbers(line)}
    if not numeric:
        return None
    # The lines are reversed because the first may be a title.
    delimiter = bare_delimiter(list(numeric.values())[::-1])
    table = {n: split_cells(line, delimiter) for n, line in numeric.items()}
    mark = decimal_mark_of(cell for cells in table.values() for cell in cells[:_CELLS_TRIED])
    # A last cell that is empty in every line is only a closing delimiter.
    closed = not any(cells[-1].strip() for cells in table.values())
    width = sorted(map(len, table.values()))[len(table) // 2] - closed
    # A title may be numbers too: the size of the matrix, or the number of each bin.
    rows = {n: cells for n, cells in table.items() if len(cells) > width / 2}
    if len(rows) > 1 and _rises(rows[min(rows)][-FEWEST_BINS:], mark):
        del rows[min(rows)]
    if not rows or len(rows) < 0.9 * sum(n >= min(rows) for n in filled) - 1:
        return None
    titles = [f"column {index + 1}" for index in range(width)]
    above = tuple(line for n, line in filled.items() if n < min(rows))
    dated = dated_columns(list(rows.values()), range(min(width, _CELLS_TRIED)))
    return Dialect(titles, min(rows), delimiter, mark, dated=dated, headings=above, bare=True)


def _is_mostly_numbers(line: str) -> bool:
    words = words_of(line[: 32 * _CELLS_TRIED])
    return 2 * sum(map(is_value, words)) > len(words)


def _rises(cells: list[str], mark: str) -> bool:
    try:
        numbers = [parse_number(cell, mark) for cell in cells if cell.strip()]
    except ValueError:
        return False
    return len(numbers) >= FEWEST_BINS - 1 and all(a < b for a, b in pairwise(numbers))
