"""Read FITS that is not PSRFITS, holding a table or an image of rotations by bins."""

import io
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from monitor.errors import InputError
from monitor.formats.arrays.array import Array, rows_and_bins
from monitor.formats.arrays.metadata import Notes
from monitor.formats.base import limits
from monitor.formats.containers import format_of
from monitor.formats.psrfits.tables import BLOCK_BYTES, SIGNATURE
from monitor.formats.recording import CHUNK_VALUES
from monitor.formats.tables.astropy_tables import parsing, read_piece
from monitor.formats.tables.batches import Piece, as_numbers, contents_of
from monitor.formats.tables.columns import UNITS_S, Columns, interpret, is_readable
from monitor.records.arrays import DAY_S

_NAME = "FITS"
_PSRFITS = re.compile(rb"'PSRFITS|STT_IMJD=|EXTNAME = 'SUBINT")


def _recognises(head: bytes) -> bool:
    return head.startswith(SIGNATURE) and not _PSRFITS.search(head)


def contents(path: Path) -> Array | Columns:
    from astropy.io import fits

    with parsing(path, _NAME), path.open("rb") as file, fits.open(file, memmap=False) as hdus:
        index = _choose(path, hdus)
        hdu = hdus[index]
        keys = dict(hdus[0].header) | dict(hdu.header)
        header = hdu.header.copy()
        position = hdu.fileinfo()["datLoc"]
        stored_bytes = path.stat().st_size - position
        if hdu.is_image:
            claimed, nbin = rows_and_bins(path, hdu.shape)
            row_bytes = nbin * abs(header["BITPIX"]) // 8
            if isinstance(hdu, fits.CompImageHDU):
                limits.check_unpacked(path, claimed * row_bytes, stored_bytes)
                stored_bytes = claimed * row_bytes
        else:
            claimed = header["NAXIS2"]
            row_bytes = header["NAXIS1"]
        rows = limits.usable_count(path, "rows", claimed, stored_bytes // row_bytes, row_bytes)
    if hdu.is_image:
        notes = Notes.among(path, keys)
        return Array(path, "FITS image", rows, nbin, lambda: _image(path, index, rows, nbin), notes)
    if header["PCOUNT"]:
        raise InputError(f"{path}: its cells vary in length; save it with columns of a fixed size")
    return contents_of(path, _NAME, lambda: _pieces(path, header, position, rows, keys))


def _choose(path: Path, hdus: Any) -> int:
    """Return the index of a table whose columns we know, or else of the only image or table."""
    filled = [index for index, hdu in enumerate(hdus) if hdu.size]
    titles = {index: hdus[index].columns.names for index in filled if not hdus[index].is_image}
    known = [i for i, names in titles.items() if is_readable(names) or "flux" in interpret(names)]
    chosen = known or [index for index in filled if index not in titles] or filled
    if not chosen:
        raise InputError(f"{path}: it holds no table or image, or is cut short; {limits.RECOPY}")
    if len(chosen) > 1:
        raise InputError(
            f"{path}: each of its extensions {chosen[:8]} could hold the data; "
            "save each in its own file"
        )
    return chosen[0]


def _image(path: Path, index: int, rows: int, nbin: int) -> Iterator[NDArray[Any]]:
    from astropy.io import fits

    step = max(1, CHUNK_VALUES // nbin)
    for first in range(0, rows, step):
        with parsing(path, _NAME), path.open("rb") as file, fits.open(file, memmap=False) as hdus:
            part = slice(first, min(first + step, rows))
            hdu = hdus[index]
            block = hdu.section[part if hdu.shape[0] >= rows else (..., part)].reshape(-1, nbin)
        yield block


def _pieces(
    path: Path, header: Any, position: int, rows: int, keys: dict[str, Any]
) -> Iterator[Piece]:
    """Yield a table in pieces.

    astropy would load or map the table whole, so it is given each piece as a file of its own.
    """
    from astropy.io import fits

    header = header.copy()
    row_bytes = header["NAXIS1"]
    step = max(1, CHUNK_VALUES * 8 // row_bytes)
    with path.open("rb") as file:
        file.seek(position)
        for first in range(0, rows, step):
            header["NAXIS2"] = min(step, rows - first)
            data = file.read(header["NAXIS2"] * row_bytes)
            with parsing(path, _NAME):
                headers = (fits.PrimaryHDU().header.tostring() + header.tostring()).encode()
                small = io.BytesIO(headers + data + bytes(-len(data) % BLOCK_BYTES))
                # JDREF marks astropy's own times. In other files, astropy would take seconds for
                # days.
                piece = read_piece(small, format="fits", hdu=1, astropy_native="JDREF" in header)
                piece = _from_reference(path, replace(piece, meta=keys))
            yield piece


def _from_reference(path: Path, piece: Piece) -> Piece:
    """Convert times to MJDs. By the FITS standard, they count from any MJDREF, in TIMEUNIT."""
    keys = piece.meta
    time = piece.known(path).get("time")
    reference_mjd = keys.get("MJDREF", keys.get("MJDREFI", 0) + keys.get("MJDREFF", 0))
    if not (time and reference_mjd):
        return piece
    title = list(piece.columns)[time.index]
    unit = time.unit or keys.get("TIMEUNIT", "s")
    elapsed = as_numbers(path, title, piece.columns[title]).astype(float) + keys.get("TIMEZERO", 0)
    mjd = reference_mjd + elapsed * (UNITS_S[unit] / DAY_S)
    return Piece({**piece.columns, title: mjd}, {**piece.units, title: "d"}, keys)


FORMAT = format_of("FITS table or image", (), _recognises, contents)
