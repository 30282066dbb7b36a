"""Read the SUBINT table's times, scales and polarisations, for both modes of PSRFITS."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from io import FileIO
from pathlib import Path
from typing import NamedTuple

import numpy as np

from monitor.errors import InputError
from monitor.formats.base import limits
from monitor.formats.base.products import mixtures_for
from monitor.formats.base.spectra import check_shape
from monitor.formats.psrfits.tables import Hdu, Table, read_hdus
from monitor.formats.recording import ReadOptions
from monitor.records.arrays import DAY_S, Float32s, Floats
from monitor.records.epoch import FIRST_DATE_MJD, LAST_MJD, Epoch
from monitor.records.stokes import Mixture, mixtures_of


class Calibration(NamedTuple):
    """A calibration describes the channels of some rows. Its axes run from rows to channels."""

    scales: Float32s
    """The scales have a middle axis for the polarisations that are summed."""
    offsets: Float32s
    """The offsets are those of the summed polarisations."""
    weights: Float32s
    mhz: Floats
    """The frequencies are NaN if the file lists none."""


@dataclass(frozen=True)
class Subints:
    path: Path
    hdus: dict[str, Hdu]
    table: Table
    nchan: int
    npol: int

    @property
    def folded(self) -> bool:
        mode = self.hdus[""].text("OBS_MODE").upper()
        return mode not in ("SEARCH", "SRCH") and self.table.hdu.whole("NBIN", 1) != 1

    @property
    def simulated(self) -> bool:
        """Return whether the header marks the data as simulated, as in the capture of a drill."""
        return self.hdus[""].cards.get("SIMULATD") is True

    @property
    def intensity(self) -> Mixture:
        return mixtures_of(self._pol_type())[0]

    def mixtures(self, options: ReadOptions) -> tuple[Mixture, ...]:
        """Return the mixture for the total intensity, and those for any wanted polarisation."""
        return mixtures_for(self._pol_type(), self.npol, self.hdus[""].text("FD_POLN"), options)

    def _pol_type(self) -> str:
        kind = self.table.hdu.text("POL_TYPE").upper()
        if self.npol == 1 or kind.startswith("INTEN"):
            return "I"
        if kind.startswith(("IQ", "STOKE")):
            return "IQUV"
        if self.npol == 2 or kind.startswith(("AABB", "XXYY", "LLRR", "RRLL", "COHER")):
            return "AABBCRCI"
        raise InputError(
            f"{self.path}: its POL_TYPE is {kind[:20]!r}, so its total intensity is unknown; "
            "set it to AABBCRCI or IQUV"
        )

    @cached_property
    def _day_in_offsets(self) -> int:
        """Return the MJD that OFFS_SUB includes, or 0 if it includes none.

        An archive made by PSRCHIVE's library may start at MJD 0, with its date in OFFS_SUB.
        """
        if self.hdus[""].number("STT_IMJD", 0) or "OFFS_SUB" not in self.table.columns:
            return 0
        mjd = float(next(self.table.cells("OFFS_SUB"))[0]) / DAY_S
        # Use the day before, so that a row which is centred on midnight starts after it too.
        return int(mjd) - 1 if FIRST_DATE_MJD < mjd < LAST_MJD else 0

    def centres_s(self, default: float | None = None) -> Floats:
        """Return the centre of each row, as an offset that `time_at` accepts."""
        centres_s = self.table.numbers("OFFS_SUB", default) - self._day_in_offsets * DAY_S
        if not np.all(np.abs(centres_s) < limits.MAX_OFFSET_S):
            raise InputError(f"{self.path}: its OFFS_SUB is damaged; {limits.RECOPY}")
        return centres_s

    def time_at(self, offset_s: float) -> Epoch:
        """Return the time at an offset from the file's start, or MJD 0 if the file has no date."""
        primary = self.hdus[""]
        seconds = primary.number("STT_SMJD", 0) + primary.number("STT_OFFS", 0) + offset_s
        if not (day := primary.number("STT_IMJD", 0) or self._day_in_offsets):
            return Epoch(0, 0.0)
        limits.check_mjd(self.path, day + seconds / DAY_S)
        return Epoch(int(day), 0.0).after(seconds)

    def frequencies_mhz(self) -> Floats:
        mhz = next(self.table.cells("DAT_FREQ"))
        if len(mhz) < self.nchan or not np.all(np.isfinite(mhz[: self.nchan])):
            raise InputError(f"{self.path}: DAT_FREQ lacks some channels; {limits.RECOPY}")
        return mhz[: self.nchan].astype(np.float64)

    def calibration(
        self, file: FileIO, rows: Sequence[int], mixture: Mixture, zero: float = 0.0
    ) -> Calibration:
        """Return the calibration of some rows for a mixture of products.

        Each product has the values (DATA - zero) DAT_SCL + DAT_OFFS.
        """
        cells = self.table.cells_of(file, rows, "DAT_FREQ", "DAT_WTS", "DAT_OFFS", "DAT_SCL")
        factors = np.array(mixture.factors, np.float32)[:, None]
        shape = len(rows), len(factors), self.nchan

        def by_product(name: str, default: float) -> Float32s:
            values = np.full(shape, default, np.float32)
            if (stored := cells.get(name)) is not None:
                if stored.shape[1] not in (self.nchan, self.nchan * self.npol):
                    raise InputError(
                        f"{self.path}: {name} does not fit NCHAN and NPOL; {limits.RECOPY}"
                    )
                stored = stored.reshape(len(rows), -1, self.nchan)
                values[:] = stored[:, mixture.products] if stored.shape[1] > 1 else stored
            return values

        with np.errstate(all="ignore"):
            scales = factors * by_product("DAT_SCL", 1)
            offsets = (factors * by_product("DAT_OFFS", 0) - zero * scales).sum(axis=1)
            mhz = np.full((len(rows), self.nchan), np.nan)
            if "DAT_FREQ" in cells and cells["DAT_FREQ"].shape[1] >= self.nchan:
                mhz[:] = cells["DAT_FREQ"][:, : self.nchan]
            return Calibration(scales, offsets, by_product("DAT_WTS", 1)[:, 0], mhz)

    def check_data(self, bits: int) -> None:
        if bits <= 0 or self.table.column("DATA").size_bytes != -(-bits // 8):
            raise InputError(f"{self.path}: DATA is not the size that its header gives; correct it")


def read_subints(path: Path) -> Subints:
    hdus = read_hdus(path)
    if "SUBINT" not in hdus:
        raise InputError(
            f"{path}: it has no SUBINT table, so it is cut short or is not PSRFITS; "
            "give a whole PSRFITS file"
        )
    table = Table(hdus["SUBINT"])
    nchan = table.hdu.whole("NCHAN")
    npol = table.hdu.whole("NPOL")
    check_shape(path, nchan, npol)
    limits.usable_count(
        path, "sub-integrations", table.claimed_rows, table.present_rows, table.row_bytes
    )
    return Subints(path, hdus, table, nchan, npol)
