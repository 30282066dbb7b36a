"""How a text of numbers was saved, where no header says what its columns are."""

import re
from collections.abc import Sequence
from itertools import pairwise

from monitor.formats.tables.dialect import (
    Dialect,
    dated_columns,
    is_blank,
    is_value,
    split_cells,
    words_of,
)
from monitor.formats.tables.numerals import decimal_mark_of, parse_number

FEWEST_BINS = 16
"""A text with fewer columns is a table, and not rotations by bins."""
_CELLS_TRIED = 64
_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ][\d:]+(\.\d*)?")


def bare_delimiter(lines: Sequence[str]) -> str | None:
    """Tell the comma of `3,0.25` from the decimal comma of `0,25`."""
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
    # Only digits stand around each comma: it parts two columns if the first counts the bins.
    before = {line.partition(",")[0] for line in lines}
    counts_bins = len(before) == len(lines) and before <= set(map(str, range(len(lines) + 1)))
    return "," if counts_bins else None


def bare_dialect(head: Sequence[str]) -> Dialect | None:
    """Study some first lines, or give None if they are not numbers below any titles."""
    filled = {
        n: line.partition(" #")[0].strip() for n, line in enumerate(head) if not is_blank(line)
    }
    numeric = {n: line for n, line in filled.items() if _is_mostly_numbers(line)}
    if not numeric:
        return None
    delimiter = bare_delimiter(list(numeric.values())[::-1])  # The first may be a title.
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
