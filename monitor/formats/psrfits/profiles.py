"""The profiles of a fold-mode archive, and where dispersion has put the pulse in each.

When PSRCHIVE averages channels, it lines them up at their weighted mean frequency and notes that
in DAT_FREQ. So after zapping, the frequencies are uneven and may change from row to row.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from monitor.formats.base import limits
from monitor.formats.base.binary import Buffers, fill
from monitor.formats.base.decoding import sum_profiles
from monitor.formats.base.rescaling import Level
from monitor.formats.base.spectra import checked_band
from monitor.formats.psrfits.history import read_history
from monitor.formats.psrfits.subints import Subints
from monitor.records.arrays import Float32s, Floats, aligned
from monitor.records.chunks import Band, whole_delay_s
from monitor.records.stokes import Mixture

# Scales and weights are read for many rows at once: up to this many channels' worth.
_BATCH_CHANNELS = 1 << 10


class Row(NamedTuple):
    flux: Float32s
    """A mixture of values DATA SCL + OFFS, by channels and bins."""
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
        # PSRCHIVE keeps only the first up to date, and dspsr may leave the second at 0.
        centre_mhz = self.history.centre_mhz or subints.hdus[""].number("OBSFREQ", 0)
        self.mhz = self._even_frequencies_mhz(centre_mhz)
        """Those to which the channels are moved."""
        self._centre_mhz = centre_mhz or float(self.mhz.mean())

    def band(self) -> Band | None:
        step_mhz = float(self.mhz[-1] - self.mhz[0]) / max(len(self.mhz) - 1, 1)
        return checked_band(self.subints.path, len(self.mhz), float(self.mhz[0]), step_mhz)

    def _even_frequencies_mhz(self, centre_mhz: float) -> Floats:
        """The header's if they fit, since those are the same for every file of an observation."""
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
        """After the centre of the band, to which PSRCHIVE dedisperses."""
        with np.errstate(all="ignore"):
            centre_s = whole_delay_s(self.dm or 0, np.array([self._centre_mhz]))
            return np.nan_to_num(whole_delay_s(self.dm or 0, mhz) - centre_s, posinf=0, neginf=0)

    def lining_up_turns(self, mhz: Floats, period_s: float) -> Floats:
        """Those that put the pulse at one phase in all channels, as PSRCHIVE dedisperses."""
        return np.zeros(len(mhz)) if self.history.dedispersed else -self.delays_s(mhz) / period_s


def _dm(subints: Subints) -> float | None:
    """A pulsar was folded with it, so even 0 is meant."""
    dm = subints.table.hdu.number("DM", np.nan)
    if np.isnan(dm):
        return limits.stated_dm(subints.path, subints.hdus[""].number("CHAN_DM", 0))
    return limits.stated_dm(subints.path, dm) or 0.0


def weighted(flux: Float32s, weights: Float32s) -> Floats:
    with np.errstate(all="ignore"):
        return np.where(weights[:, None] > 0, weights[:, None] * flux.astype(np.float64), 0)
