"""Tables saved as text, under a header that names their columns."""

from pathlib import Path

from monitor.errors import InputError
from monitor.formats.base.files import read_head
from monitor.formats.contents import format_of
from monitor.formats.tables.columns import WANTED_COLUMNS, Columns, known_columns, with_units
from monitor.formats.tables.dialect import find_dialect
from monitor.formats.tables.text_rows import TextRows
from monitor.textfile import decode_head


def _contents(path: Path) -> Columns:
    dialect = find_dialect(decode_head(read_head(path)))
    if dialect is None:
        raise InputError(
            f"{path}: it has no header that names the columns, and is no matrix of rotations by "
            f"bins; add a line with {WANTED_COLUMNS}"
        )
    known = with_units(known_columns(path, dialect.titles), dialect.units)
    return Columns(path, "text", known, TextRows(path, dialect).read)


FORMAT = format_of(
    "text table",
    (".csv", ".tsv", ".txt"),
    lambda head: find_dialect(decode_head(head)) is not None,
    _contents,
)
