"""Read a fold-mode archive's profiles, its history, and where dispersion has put the pulse.

When PSRCHIVE averages channels, it lines them up at their weighted mean frequency and notes that
in DAT_FREQ. So after zapping, the frequencies are uneven and may change from row to row.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from monitor.formats.base import limits
from monitor.formats.base.decoding import sum_profiles
from monitor.formats.base.files import Buffers, fill
from monitor.formats.base.rescaling import Level
from monitor.formats.base.spectra import checked_band
from monitor.formats.psrfits.subints import Subints
from monitor.formats.psrfits.tables import Hdu, Table
from monitor.records.arrays import Float32s, Floats, aligned
from monitor.records.chunks import Band, whole_delay_s
from monitor.records.stokes import Mixture

_ROTATION = re.compile(r"^pam\b.* -r\s*([-+]?(?:\d{1,9}\.?\d*|\.\d+))(?!\S)")
# Scales and weights are read for many rows at once: up to this many channels' worth.
_BATCH_CHANNELS = 1 << 10


@dataclass(frozen=True)
class History:
    folded_dedispersed: bool = False
    """This is true if the delays were removed before rows were cut, as by `dspsr -K`."""
    dedispersed: bool = False
    """This is true if the channels' profiles line up now."""
    dedispersed_by: str = "PSRCHIVE"
    averaged: int = 1
    """Each present channel is the average of this many of the folded ones."""
    averaged_by: str = "PSRCHIVE"
    rotated_turns: float = 0.0
    """`pam -r` has put the pulse earlier by this many turns."""
    realigned: bool = False
    """This is true if `pam -E` has shifted the rows to a new ephemeris, by an unknown amount."""
    centre_mhz: float = 0.0
    derotated: bool = False
    """This is true if the Faraday rotation between the channels has been removed."""


def read_history(hdus: dict[str, Hdu]) -> History:
    if "HISTORY" not in hdus or not (table := Table(hdus["HISTORY"])).rows:
        return History()
    commands = list(table.texts("PROC_CMD")) if "PROC_CMD" in table.columns else [""] * table.rows
    # The first row is the backend's, and so are any others until one names a later program.
    later = (n for n, text in enumerate(commands) if n and text and not text.startswith("dspsr"))
    folded = next(later, table.rows) - 1
    flags = table.numbers("DEDISP", 0) == 1
    counts = table.numbers("NCHAN", np.inf)
    widths_mhz = table.numbers("CHAN_BW", np.nan)
    # Extracting rows begins the history anew, but the primary header may still have the channels.
    observed = np.array([hdus[""].number(key, 0) for key in ("OBSNCHAN", "OBSBW")])
    with np.errstate(all="ignore"):  # Splitting a band leaves fewer channels, but no wider ones.
        narrowest_mhz = np.fmin(abs(widths_mhz[folded]), abs(observed[1] / observed[0]) or np.nan)
        factors = np.fmin(max(*counts, observed[0]) / counts, np.abs(widths_mhz) / narrowest_mhz)
    factors = np.rint(np.nan_to_num(factors, nan=1).clip(1, 1 << 20))

    def command(row: np.intp) -> str:
        named = commands[row].startswith(("pa", "psr"))
        return f"`{commands[row]:.60}`" if named else "PSRCHIVE"

    return History(
        bool(flags[folded]),
        bool(flags[-1]),
        command(np.argmax(flags)),
        int(factors[-1]),
        command(np.argmax(factors == factors[-1])),
        sum(float(match[1]) for text in commands if (match := _ROTATION.match(text))),
        any(re.match(r"pam\b.* -E", text) for text in commands),
        float(np.nan_to_num(table.numbers("CTR_FREQ", 0)[-1])),
        bool(table.numbers("RM_CORR", 0)[-1] == 1),
    )


class Row(NamedTuple):
    flux: Float32s
    """The flux is a mixture of the values DATA SCL + OFFS, as channels by bins."""
    weights: Float32s
    mhz: Floats


class Profiles:
    def __init__(self, subints: Subints) -> None:
        self.subints = subints
        self.history = read_history(subints.hdus)
        self.nbin = subints.table.hdu.whole("NBIN")
        limits.check_bins(subints.path, self.nbin)
        self._dtype = subints.table.column("DATA").dtype
        subints.check_data(8 * self._dtype.itemsize * self.nbin * subints.nchan * subints.npol)
        self.dm = _dm(subints)
        self.width_mhz = subints.table.hdu.number("CHAN_BW", 0)
        # PSRCHIVE keeps only the history's centre up to date, and dspsr may leave OBSFREQ at 0.
        centre_mhz = self.history.centre_mhz or subints.hdus[""].number("OBSFREQ", 0)
        self.mhz = self._even_frequencies_mhz(centre_mhz)
        """The channels are moved to these even frequencies."""
        self._centre_mhz = centre_mhz or float(self.mhz.mean())

    def band(self) -> Band | None:
        step_mhz = float(self.mhz[-1] - self.mhz[0]) / max(len(self.mhz) - 1, 1)
        return checked_band(self.subints.path, len(self.mhz), float(self.mhz[0]), step_mhz)

    def _even_frequencies_mhz(self, centre_mhz: float) -> Floats:
        """Return even frequencies for the channels.

        The header's are used if they fit, since they are the same for every file of an observation.
        """
        nchan = self.subints.nchan
        nominal_mhz = centre_mhz + self.width_mhz * (np.arange(nchan) - (nchan - 1) / 2)
        if nchan == 1 and "DAT_FREQ" not in self.subints.table.columns:
            return nominal_mhz
        listed_mhz = self.subints.frequencies_mhz()
        within = np.abs(listed_mhz - nominal_mhz) <= abs(self.width_mhz) / 2
        if np.all(within | (listed_mhz <= 0)) and within.any():
            return nominal_mhz
        return np.linspace(listed_mhz[0], listed_mhz[-1], nchan)

    def read(self, rows: Sequence[int], mixture: Mixture | None = None) -> Iterator[Row]:
        """Yield a mixture of each row's products, which is by default the total intensity."""
        subints = self.subints
        step = max(1, _BATCH_CHANNELS // self.subints.nchan)
        mixture = mixture or subints.intensity
        raw = aligned((len(mixture.factors), subints.nchan, self.nbin), self._dtype)
        skipped = mixture.first * raw[0].nbytes
        buffers = Buffers()
        words = raw.view(np.uint16) if self._dtype == ">i2" else None
        with subints.path.open("rb", buffering=0) as file:
            for batch in (rows[first : first + step] for first in range(0, len(rows), step)):
                scales, offsets, weights, listed = subints.calibration(file, batch, mixture)
                mhz = np.where((weights > 0) & (listed > 1) & np.isfinite(listed), listed, self.mhz)
                for i, row in enumerate(batch):
                    fill(subints.path, file, subints.table.position_of("DATA", row) + skipped, raw)
                    flux = buffers.empty(raw.shape[1:], np.float32)
                    values = Level().narrow(raw) if words is None else words
                    sum_profiles(values, scales[i], offsets[i], flux)
                    yield Row(flux, weights[i], mhz[i])

    def delays_s(self, mhz: Floats) -> Floats:
        """Return each frequency's delay after the band's centre, to which PSRCHIVE dedisperses."""
        with np.errstate(all="ignore"):
            centre_s = whole_delay_s(self.dm or 0, np.array([self._centre_mhz]))
            return np.nan_to_num(whole_delay_s(self.dm or 0, mhz) - centre_s, posinf=0, neginf=0)

    def lining_up_turns(self, mhz: Floats, period_s: float) -> Floats:
        """Return the shifts that put the pulse at one phase in all channels, as PSRCHIVE's do."""
        return np.zeros(len(mhz)) if self.history.dedispersed else -self.delays_s(mhz) / period_s


def _dm(subints: Subints) -> float | None:
    """Return the archive's DM. The pulsar was folded with it, so even a DM of 0 is meant."""
    dm = subints.table.hdu.number("DM", np.nan)
    if np.isnan(dm):
        return limits.stated_dm(subints.path, subints.hdus[""].number("CHAN_DM", 0))
    return limits.stated_dm(subints.path, dm) or 0.0


def weighted(flux: Float32s, weights: Float32s) -> Floats:
    with np.errstate(all="ignore"):
        return np.where(weights[:, None] > 0, weights[:, None] * flux.astype(np.float64), 0)
