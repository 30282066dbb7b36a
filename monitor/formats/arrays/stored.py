"""An array that lies in a file as plain binary values."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.formats.arrays.array import Array
from monitor.formats.base.binary import fill
from monitor.formats.base.buffers import Buffers
from monitor.formats.recording import CHUNK_VALUES


@dataclass(frozen=True)
class Stored:
    path: Path
    header_bytes: int
    dtype: np.dtype[Any]
    rows: int
    """The whole ones, which in a truncated file are fewer than the header says."""
    nbin: int
    column_length: int | None = None
    """In Fortran order, the values from one bin of a row to its next."""

    @property
    def rows_per_block(self) -> int:
        """A record, which holds a whole row of a table, counts as many values."""
        return max(1, CHUNK_VALUES // self.nbin // max(1, self.dtype.itemsize // 8))

    def blocks(self, per_block: int | None = None) -> Iterator[NDArray[Any]]:
        """Stream the rows in the file's own dtype."""
        per_block = per_block or self.rows_per_block
        size, buffers = self.dtype.itemsize, Buffers()
        with self.path.open("rb", buffering=0) as file:
            for first in range(0, self.rows, per_block):
                count = min(per_block, self.rows - first)
                if self.column_length is None:
                    block = buffers.empty((count, self.nbin), self.dtype)
                    fill(self.path, file, self.header_bytes + first * self.nbin * size, block)
                    yield block
                else:
                    columns = np.empty((self.nbin, count), self.dtype)
                    for index, column in enumerate(columns):
                        skipped = index * self.column_length + first
                        fill(self.path, file, self.header_bytes + skipped * size, column)
                    yield columns.T

    def as_array(self, container: str) -> Array:
        return Array(self.path, container, self.rows, self.nbin, self.blocks)
