"""Write a single-pulse PSRFITS file that grows, and stays valid whenever its writer is killed."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from monitor import __version__
from monitor.capture.rows import Setup
from monitor.records.arrays import DAY_S, Float32s, Floats
from monitor.records.epoch import Epoch, is_mjd
from monitor.records.sites import sexagesimal
from monitor.settings.schema import Settings

_BLOCK_BYTES = 2880
# NAXIS2 and PCOUNT are a table's fifth and sixth cards, so one write changes both.
_SIZE_CARDS_AT = 4 * 80
_LARGEST_COUNT = 32767
# PSRCHIVE fails at 0 MHz, and a user might believe a more plausible value.
_UNKNOWN_MHZ = 1.0
_POL_TYPES = {1: "INTEN", 2: "AABB", 4: "IQUV"}
_FORMS = {"f8": "D", "f4": "E", "i4": "J", "i2": "I"}


def row_type(npol: int, nbin: int) -> np.dtype[Any]:
    """Return the layout of a row of the SUBINT table."""
    times = [(name, ">f8") for name in ("TSUBINT", "OFFS_SUB", "PERIOD")]
    channel = [("DAT_FREQ", ">f8"), ("DAT_WTS", ">f4")]
    scaling = [(name, ">f4", (npol,)) for name in ("DAT_OFFS", "DAT_SCL")]
    return np.dtype([*times, *channel, *scaling, ("DATA", ">i2", (npol, nbin))])


class GrowingFile:
    """A growing file is opened anew for each write, so whoever moves it need only set `path`."""

    def __init__(
        self,
        path: Path,
        setup: Setup,
        nbin: int,
        start_mjd: float,
        period_s: float,
        settings: Settings,
    ) -> None:
        self.path = path
        self.setup = setup
        self.nbin = nbin
        self.start_mjd = start_mjd
        self.end_mjd = start_mjd
        self._rows = 0
        self._row_type = row_type(setup.npol, nbin)
        before = _primary(setup, nbin, start_mjd, settings) + _history(setup, nbin, settings)
        headers = before + _subint(setup, nbin, period_s, settings)
        self._table_at = len(before)
        self._rows_at = len(headers)
        path.write_bytes(headers)

    def append(self, mjd: Floats, period_s: Floats, products: Float32s, weights: Float32s) -> None:
        """Add rotations that start at the times `mjd`. The array `products` is overwritten."""
        rows = np.empty(len(mjd), self._row_type)
        rows["TSUBINT"] = period_s
        rows["PERIOD"] = period_s
        rows["OFFS_SUB"] = (mjd - self.start_mjd) * DAY_S + period_s / 2
        rows["DAT_FREQ"] = self.setup.frame.mhz or _UNKNOWN_MHZ
        rows["DAT_WTS"] = weights
        rows["DAT_OFFS"], rows["DAT_SCL"] = _digitise(products)
        rows["DATA"] = products
        self._write(rows.view(np.uint8).data, len(rows))
        self.end_mjd = float(mjd[-1] + period_s[-1] / DAY_S)

    def _write(self, data: memoryview, rows: int) -> None:
        """Write rows as the table's heap, which readers pass over, and only then count them."""
        end = self._rows_at + self._rows * self._row_type.itemsize
        with self.path.open("r+b", buffering=0) as file:

            def declare(rows: int, heap_bytes: int) -> None:
                cards = fits.Card("NAXIS2", rows).image + fits.Card("PCOUNT", heap_bytes).image
                os.pwrite(file.fileno(), cards.encode(), self._table_at + _SIZE_CARDS_AT)

            try:
                file.truncate(_padded(end + len(data)))
                declare(self._rows, len(data))
                file.seek(end)
                while data:
                    data = data[file.write(data) :]
            except OSError:
                with suppress(OSError):
                    declare(self._rows, 0)
                    file.truncate(end)
                    file.truncate(_padded(end))
                raise
            declare(self._rows + rows, 0)
        self._rows += rows


def _padded(size_bytes: int) -> int:
    return size_bytes + -size_bytes % _BLOCK_BYTES


def _digitise(products: Float32s) -> tuple[Float32s, Float32s]:
    """Turn each profile into 16-bit whole numbers in place, and return the offsets and scales."""
    low, high = products.min(axis=2), products.max(axis=2)
    offsets = low / 2 + high / 2
    scales = np.maximum(high - offsets, offsets - low) / _LARGEST_COUNT
    scales = np.maximum(scales, np.finfo(np.float32).tiny)
    products -= offsets[..., None]
    products /= scales[..., None]
    np.rint(products, out=products)
    return offsets, scales


def _header(cards: dict[str, Any], notes: Sequence[str] = ()) -> bytes:
    header = fits.Header([*cards.items(), *(("COMMENT", note) for note in notes)])
    return bytes(header.tostring(), "ascii")


def _primary(setup: Setup, nbin: int, start_mjd: float, settings: Settings) -> bytes:
    # An undated stream stays in day 0, however long it has run.
    start = Epoch.from_mjd(start_mjd) if is_mjd(start_mjd) else Epoch(0, start_mjd * DAY_S)
    site = setup.frame.systems[0].site
    cards: dict[str, Any] = {
        "SIMPLE": True,
        "BITPIX": 8,
        "NAXIS": 0,
        "EXTEND": True,
        "HDRVER": "6.1",
        "FITSTYPE": "PSRFITS",
        "TELESCOP": (site and site.code) or "unknown",
        "FRONTEND": "unknown",
        "FD_POLN": "LIN" if settings.ingest.polarisation.basis == "linear" else "CIRC",
        "BACKEND": "glitch-monitor",
        "OBS_MODE": "PSR",
        "OBSFREQ": setup.frame.mhz or _UNKNOWN_MHZ,
        "OBSBW": _UNKNOWN_MHZ,
        "OBSNCHAN": 1,
        "COORD_MD": "J2000",
        "EQUINOX": 2000.0,
        "SRC_NAME": "".join(c if " " <= c <= "~" else "?" for c in setup.source[:32]),
        "STT_IMJD": start.mjd,
        "STT_SMJD": int(start.seconds),
        "STT_OFFS": start.seconds % 1,
        "SIMULATD": setup.simulated,
        "NBIN_IN": setup.nbin,
    }
    if site and site.itrf_m:
        cards |= dict(zip(("ANT_X", "ANT_Y", "ANT_Z"), site.itrf_m, strict=True))
    if position := setup.frame.position:
        ra, dec = position
        cards["RA"] = sexagesimal(ra / 15, 4)
        cards["DEC"] = "+-"[dec < 0] + sexagesimal(abs(dec), 3)
    notes = [f"A frequency or a bandwidth of {_UNKNOWN_MHZ:g} MHz is unknown."]
    if setup.simulated:
        notes.append("The data is simulated.")
    if nbin != setup.nbin:
        notes.append(f"{setup.nbin} bins were averaged to {nbin}.")
    return _header(cards, notes)


def _table(name: str, row: np.dtype[Any], rows: int, cards: dict[str, Any]) -> bytes:
    """Return the header of a binary table."""
    columns = row.names or ()
    table = {
        "XTENSION": "BINTABLE",
        "BITPIX": 8,
        "NAXIS": 2,
        "NAXIS1": row.itemsize,
        "NAXIS2": rows,
        "PCOUNT": 0,
        "GCOUNT": 1,
        "TFIELDS": len(columns),
    }
    for number, column in enumerate(columns, 1):
        base = row[column].base
        form = _FORMS.get(base.str[1:])
        count = row[column].itemsize // base.itemsize
        table[f"TTYPE{number}"] = column
        table[f"TFORM{number}"] = f"{count}{form}" if form else f"{base.itemsize}A"
    return _header(table | {"EXTNAME": name} | cards)


def _history(setup: Setup, nbin: int, settings: Settings) -> bytes:
    """Return the table that tells PSRCHIVE that the DM and the RM are already removed."""
    columns = {
        "DATE_PRO": ("S24", ""),
        "PROC_CMD": ("S80", f"glitch-monitor {__version__}"),
        "POL_TYPE": ("S8", _POL_TYPES[setup.npol]),
        "NPOL": (">i2", setup.npol),
        "NBIN": (">i4", nbin),
        "NBIN_PRD": (">i4", 0),
        "TBIN": (">f8", 0),
        "CTR_FREQ": (">f8", setup.frame.mhz or _UNKNOWN_MHZ),
        "NCHAN": (">i2", 1),
        "CHAN_BW": (">f8", _UNKNOWN_MHZ),
        "REF_FREQ": (">f8", setup.frame.mhz or _UNKNOWN_MHZ),
        "DM": (">f8", settings.pulsar.dm),
        "RM": (">f8", settings.pulsar.rm_of(None)),
        "RM_CORR": (">i2", 1),
        "DEDISP": (">i2", 1),
    }
    types = [(name, form) for name, (form, _) in columns.items()]
    row = np.array([tuple(value for _, value in columns.values())], types)
    return _table("HISTORY", row.dtype, 1, {}) + row.tobytes().ljust(_BLOCK_BYTES, b"\0")


def _subint(setup: Setup, nbin: int, period_s: float, settings: Settings) -> bytes:
    row_s = setup.gated_tsamp_s * setup.nbin if setup.gated_tsamp_s else period_s
    row = row_type(setup.npol, nbin)
    cards = {
        f"TDIM{len(row.names or ())}": f"({nbin},1,{setup.npol})",
        "EPOCHS": "MIDTIME",
        "INT_TYPE": "TIME",
        "INT_UNIT": "SEC",
        "SCALE": "FluxDen",
        "POL_TYPE": _POL_TYPES[setup.npol],
        "NPOL": setup.npol,
        "TBIN": row_s / nbin,
        "NBIN": nbin,
        "NBIN_PRD": nbin * period_s / row_s if setup.gated_tsamp_s else nbin,
        "PHS_OFFS": 0.0,
        "NBITS": 1,
        "NCHAN": 1,
        "CHAN_BW": _UNKNOWN_MHZ,
        "DM": settings.pulsar.dm,
        "RM": settings.pulsar.rm_of(None),
        "NSBLK": 1,
    }
    return _table("SUBINT", row, 0, cards)
