"""Read the headers and binary tables of a FITS file.

Astropy parses the headers. The rows are read here, because it would map or load a table whole.
"""

import math
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from io import FileIO
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor.errors import InputError
from monitor.formats.base import limits
from monitor.formats.base.files import fill
from monitor.records.arrays import Floats

SIGNATURE = b"SIMPLE  ="
BLOCK_BYTES = 2880
_CARD_BYTES = 80
_MOST_HEADER_BLOCKS = 100
_NUMBERS = {"B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_OTHER_BITS = {"X": 1, "L": 8, "A": 8, "C": 64, "M": 128, "P": 64, "Q": 128}


class Column(NamedTuple):
    position: int
    """The column begins this many bytes from the start of a row."""
    size_bytes: int
    dtype: np.dtype[Any]
    """A column that does not hold real numbers is read as bytes."""


@dataclass(frozen=True)
class Hdu:
    """An HDU is a header, with the position of the table that may follow it."""

    path: Path
    cards: dict[str, Any]
    position: int
    """The table's first row begins at this byte of the file."""

    def text(self, key: str) -> str:
        return str(self.cards.get(key, "")).strip()

    def number(self, key: str, default: float | None = None) -> float:
        """Return a card's number, or the default. Writers leave `*` where they have no value."""
        try:
            if math.isfinite(value := float(self.text(key))):
                return value
        except ValueError:
            pass
        if default is None:
            raise InputError(f"{self.path}: it gives no number for {key}; correct the header")
        return default

    def whole(self, key: str, default: int | None = None) -> int:
        return int(self.number(key, default))


class Table:
    def __init__(self, hdu: Hdu) -> None:
        self.hdu = hdu
        self.path = hdu.path
        self.row_bytes = hdu.whole("NAXIS1")
        self.claimed_rows = hdu.whole("NAXIS2")
        self.columns: dict[str, Column] = {}
        position = 0
        for number in range(1, hdu.whole("TFIELDS") + 1):
            form = re.match(r"(\d*)([BIJKEDXLACMPQ])", hdu.text(f"TFORM{number}").upper())
            if form is None:
                break
            dtype = np.dtype(_NUMBERS.get(form[2], "u1"))
            size_bytes = -(-int(form[1] or 1) * _OTHER_BITS.get(form[2], 8 * dtype.itemsize) // 8)
            self.columns[hdu.text(f"TTYPE{number}").upper()] = Column(position, size_bytes, dtype)
            position += size_bytes
        if not 0 < position == self.row_bytes:
            raise InputError(f"{self.path}: its columns do not fill its rows; {limits.RECOPY}")
        self.present_rows = (self.path.stat().st_size - hdu.position) // self.row_bytes
        self.rows = max(0, min(self.claimed_rows, self.present_rows))

    def column(self, name: str) -> Column:
        if name not in self.columns or not self.columns[name].size_bytes:
            table = self.hdu.text("EXTNAME")
            raise InputError(f"{self.path}: its {table} has no column {name}; {limits.RECOPY}")
        return self.columns[name]

    def position_of(self, name: str, row: int) -> int:
        return self.hdu.position + row * self.row_bytes + self.column(name).position

    def cell(self, file: FileIO, name: str, row: int) -> NDArray[Any]:
        _, size_bytes, dtype = self.column(name)
        values = np.empty(size_bytes // dtype.itemsize, dtype)
        fill(self.path, file, self.position_of(name, row), values)
        return values

    def cells_of(self, file: FileIO, rows: Sequence[int], *names: str) -> dict[str, NDArray[Any]]:
        """Return those of the named columns that exist, as rows by values, in one read per row."""
        columns = {name: self.column(name) for name in names if name in self.columns}
        first = min((each.position for each in columns.values()), default=0)
        stop = max((each.position + each.size_bytes for each in columns.values()), default=0)
        stored = np.empty((len(rows), stop - first), np.uint8)
        for row, out in zip(rows, stored, strict=True):
            fill(self.path, file, self.hdu.position + row * self.row_bytes + first, out)
        return {
            name: stored[:, position - first :][:, :size_bytes].view(dtype)
            for name, (position, size_bytes, dtype) in columns.items()
        }

    def cells(self, name: str) -> Iterator[NDArray[Any]]:
        with self.path.open("rb", buffering=0) as file:
            for row in range(self.rows):
                yield self.cell(file, name, row)

    def texts(self, name: str) -> Iterator[str]:
        for cell in self.cells(name):
            yield cell.tobytes().partition(b"\0")[0].decode("ascii", errors="replace").strip()

    def numbers(self, name: str, default: float | None = None) -> Floats:
        """Return a column that has one number in each row."""
        if default is not None and name not in self.columns:
            return np.full(self.rows, default)
        return np.fromiter((float(cell[0]) for cell in self.cells(name)), np.float64)


def read_hdus(path: Path) -> dict[str, Hdu]:
    """Return a file's HDUs by name, with "" for the primary one.

    Those after a cut or damaged one are left out.
    """
    hdus: dict[str, Hdu] = {}
    position = 0
    size_bytes = path.stat().st_size
    with path.open("rb") as file:
        if file.read(len(SIGNATURE)) != SIGNATURE:
            raise InputError(f"{path}: it has no FITS header; give a PSRFITS file")
        while position < size_bytes and (cards := _read_cards(file, position)):
            hdu = Hdu(path, cards, file.tell())
            hdus.setdefault(hdu.text("EXTNAME").upper() if hdus else "", hdu)
            axes = [hdu.whole(f"NAXIS{n + 1}") for n in range(hdu.whole("NAXIS", 0))]
            values = math.prod(axes) + hdu.whole("PCOUNT", 0) if axes else 0
            data_bytes = max(0, values * abs(hdu.whole("BITPIX", 8)) // 8)
            position = hdu.position + data_bytes + -data_bytes % BLOCK_BYTES
    return hdus


def _read_cards(file: BinaryIO, position: int) -> dict[str, Any]:
    from astropy.io import fits

    file.seek(position)
    cards: dict[str, Any] = {}
    with warnings.catch_warnings(action="ignore"):
        for _ in range(_MOST_HEADER_BLOCKS):
            block = file.read(BLOCK_BYTES).decode("latin-1")
            for first in range(0, len(block), _CARD_BYTES):
                image = block[first : first + _CARD_BYTES]
                if image[:8].rstrip() == "END":
                    return cards
                if image[8:9] == "=":
                    try:
                        cards[image[:8].strip()] = fits.Card.fromstring(image).value
                    except (fits.VerifyError, ValueError):
                        continue
    return {}
