"""Read astropy's ECSV, a text table under a header that gives its columns' units and types."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from monitor.errors import InputError
from monitor.files import decode_head, open_text
from monitor.formats.arrays.array import Array
from monitor.formats.containers import format_of
from monitor.formats.tables.astropy_tables import is_rare_unit, parsing, read_piece
from monitor.formats.tables.batches import Piece, contents_of
from monitor.formats.tables.columns import Columns
from monitor.formats.tables.dialect import Dialect, is_blank
from monitor.formats.tables.text import TextRows

_NAME = "ECSV"
_MOST_HEADER_LINES = 20_000


def _header(path: Path) -> list[str]:
    """Return the opening comments, and the line of titles below them."""
    lines = []
    with open_text(path) as file:
        for line in islice(file, _MOST_HEADER_LINES):
            lines.append(line.rstrip("\n"))
            if line.strip() and not line.startswith("#"):
                return lines
    raise InputError(f"{path}: it has no rows below its header; add the data")


def _contents(path: Path) -> Array | Columns:
    from astropy.table import Table

    header = _header(path)
    titles = header[-1].replace(",", " ").split()
    delimiter = "," if any(line.startswith("# delimiter: ','") for line in header) else None
    rows = TextRows(path, Dialect(titles, len(header), delimiter, "."))

    def pieces() -> Iterator[Piece]:
        for _, lines in rows.lines():
            if filled := [line.rstrip() for line in lines if not is_blank(line)]:
                with parsing(path, _NAME):
                    piece = read_piece([*header, *filled], format="ascii.ecsv")
                yield piece

    found = contents_of(path, _NAME, pieces)
    row = next(line.rstrip() for _, lines in rows.lines() for line in lines if not is_blank(line))
    with parsing(path, _NAME):
        sample = Table.read([*header, row], format="ascii.ecsv")
    plain = sample.colnames == titles and all(map(_is_plain, sample.itercols()))
    if isinstance(found, Columns) and plain:  # NumPy parses ten times as fast.
        return Columns(path, _NAME, found.known, rows.read)
    return found


def _is_plain(column: Any) -> bool:
    """Return whether a column's cells are single numbers, which `read_piece` would not change."""
    numbers = getattr(column, "dtype", None) is not None and column.dtype.kind in "fiu"
    return numbers and column.ndim == 1 and not is_rare_unit(column.unit)


FORMAT = format_of(
    "ECSV table", (".ecsv",), lambda head: decode_head(head).startswith("# %ECSV"), _contents
)
