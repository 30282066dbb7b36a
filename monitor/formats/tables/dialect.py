"""How a text table was saved: where its header is, and what parts its cells and its decimals."""

import csv
import re
from dataclasses import dataclass

from monitor.formats.tables.columns import interpret, is_readable
from monitor.formats.tables.numerals import decimal_mark_of

# None is any run of white space. The comma comes late because it may be a decimal mark.
DELIMITERS = (";", "\t", "|", ",", None)
_MAX_TITLE_LINES = 500
_SAMPLED_ROWS = 100
# A spreadsheet's errors, such as #N/A and #DIV/0!, are cells.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])")
_WORD = re.compile(r'"([^"]*)"|(\S+(?: [(\[]\S*[)\]])?)')


@dataclass(frozen=True)
class Dialect:
    titles: list[str]
    """One for each cell of a row."""
    header_lines: int
    """The header's own line, and those above it."""
    delimiter: str | None
    decimal_mark: str


def split_cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [quoted or bare for quoted, bare in _WORD.findall(line)]
    try:
        return next(csv.reader([line.rstrip("\n")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def is_blank(line: str) -> bool:
    """Whether a line is a comment, or a row with nothing in its cells."""
    text = line.lstrip()
    return not text.strip(',;|"\x1a\0 \t\n\u00a0') or bool(_COMMENT.match(text))


def titles_in(line: str) -> tuple[list[str], str | None] | None:
    """Give the titles and their delimiter, if the line is the header of a table that we read."""
    if not re.search("flux|res|pre|post", line.lower()):
        return None
    for delimiter in DELIMITERS:
        cells = split_cells(line.lstrip("\ufeff#% "), delimiter)
        titles = [cell.strip().strip("'") for cell in cells]
        if is_readable(titles):
            return titles, delimiter
    return None


def find_dialect(head: str) -> Dialect | None:
    """Study the first lines of a text, or give None if they hold no header that we know."""
    lines = head.split("\n")
    headers = [
        (number, found)
        for number, line in enumerate(lines[:_MAX_TITLE_LINES], start=1)
        if (found := titles_in(line))
    ]
    if not headers:
        return None
    # A title such as 'Time and flux of Vela' also names the columns; the header has digits below.
    number, (titles, delimiter) = next(
        (header for header in headers if _data_follows(lines[header[0] :])), headers[0]
    )
    rows = [line for line in lines[number : number + _SAMPLED_ROWS] if not is_blank(line)]
    if rows and len(split_cells(rows[0], delimiter)) == 1:
        # numpy.savetxt leaves the header as it was typed, whatever parts the rows.
        fitting = (d for d in DELIMITERS if len(split_cells(rows[0], d)) == len(titles))
        delimiter = next(fitting, delimiter)
    table = [split_cells(row, delimiter) for row in rows]
    if delimiter != "," and table and all(_has_row_name(cells, titles) for cells in table[:10]):
        titles = ["", *titles]
    known = [column.index for columns in interpret(titles).values() for column in columns]
    sample = [cells[index] for cells in table for index in known if index < len(cells)]
    return Dialect(titles, number, delimiter, decimal_mark_of(sample))


def _data_follows(lines: list[str]) -> bool:
    first = next((line for line in lines if not is_blank(line)), "")
    return bool(re.search(r"\d", first)) and titles_in(first) is None


def _has_row_name(cells: list[str], titles: list[str]) -> bool:
    """R and pandas may write an index before each row, with no title above it."""
    return len(cells) == len(titles) + 1 and cells[0].strip().isdigit() and bool(cells[-1].strip())
