"""Read Parquet tables, as pandas, polars or astropy write them."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from monitor.formats.base import limits
from monitor.formats.containers import format_of
from monitor.formats.recording import CHUNK_VALUES
from monitor.formats.tables.astropy_tables import parsing, read_piece
from monitor.formats.tables.batches import Piece, contents_of

_NAME = "Parquet"
_BUFFER_BYTES = 1 << 16


def _pieces(path: Path) -> Iterator[Piece]:
    from pyarrow import parquet

    with path.open("rb") as file:
        with parsing(path, _NAME):
            table = parquet.ParquetFile(file, buffer_size=_BUFFER_BYTES, pre_buffer=False)
            values, size_bytes = _size(table.metadata)
            limits.check_unpacked(path, max(4 * values, size_bytes), path.stat().st_size)
            rows = max(1, CHUNK_VALUES // 4 * table.metadata.num_rows // max(1, values))
            batches = table.iter_batches(rows, use_threads=False)
        while True:
            with parsing(path, _NAME):
                if (batch := next(batches, None)) is None:
                    return
                piece = _piece(batch)
            yield piece


def _size(metadata: Any) -> tuple[int, int]:
    """Return the number of values in all cells, and their size in bytes before compression."""
    groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
    values = sum(each.column(i).num_values for each in groups for i in range(each.num_columns))
    return values, sum(each.total_byte_size for each in groups)


def _piece(batch: Any) -> Piece:
    import pyarrow as pa
    from pyarrow import parquet

    if b"table_meta_yaml" not in (batch.schema.metadata or {}):
        return Piece(dict(zip(batch.schema.names, map(_values, batch.columns), strict=True)))
    # astropy alone knows how it stored its units and its times, and it reads only whole files.
    with pa.BufferOutputStream() as out:
        parquet.write_table(pa.table(batch), out, compression="none", use_dictionary=False)
        return read_piece(pa.BufferReader(out.getvalue()), format="parquet")


def _values(column: Any) -> Any:
    import pyarrow as pa

    if isinstance(column, pa.ListArray | pa.LargeListArray | pa.FixedSizeListArray):
        lengths = np.unique(column.value_lengths().to_numpy(zero_copy_only=False))
        if len(lengths) == 1 and lengths[0] > 0:
            return _values(column.flatten()).reshape(len(column), -1)
    elif pa.types.is_decimal(column.type):
        column = column.cast(pa.float64())
    elif pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
        return np.array(column.fill_null("").to_pylist(), str)
    return column.to_numpy(zero_copy_only=False)


FORMAT = format_of(
    "Parquet table",
    (".parquet", ".pq"),
    lambda head: head.startswith(b"PAR1"),
    lambda path: contents_of(path, _NAME, lambda: _pieces(path)),
)
