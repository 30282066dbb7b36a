"""PSRFITS fold mode: each row holds a profile for each channel, of values DATA SCL + OFFS."""

from collections.abc import Iterator
from dataclasses import replace
from io import FileIO

import numpy as np

from monitor.errors import InputError
from monitor.formats.base import limits
from monitor.formats.base.binary import fill
from monitor.formats.base.rotations import count_turns
from monitor.formats.psrfits.period import folding_period_s
from monitor.formats.psrfits.subints import Subints
from monitor.formats.psrfits.tables import Table
from monitor.formats.recording import CHUNK_VALUES, ReadOptions, Recording
from monitor.records.arrays import Float32s, Floats
from monitor.records.chunks import Pulses, dispersion_delay_s
from monitor.records.epoch import Epoch

# In rotations. A shorter row has empty bins, as dspsr's first and last do, and is lost.
_SHORTEST_ROW, _LONGEST_ROW = 0.95, 1.5
# Rows that stray further than this from their chunk's even grid begin another chunk.
_GRID_TOLERANCE_S = 1e-6


def _bins(subints: Subints) -> int:
    nbin = subints.table.hdu.whole("NBIN")
    limits.check_bins(subints.path, nbin)
    itemsize = subints.table.column("DATA").dtype.itemsize
    subints.check_data(8 * itemsize * nbin * subints.nchan * subints.npol)
    return nbin


def _profiles(subints: Subints, file: FileIO, row: int, nbin: int) -> tuple[Float32s, Float32s]:
    """A row's total intensity, by channels and bins, and its weights."""
    raw = np.empty((subints.summed(), subints.nchan, nbin), subints.table.column("DATA").dtype)
    fill(subints.path, file, subints.table.position_of("DATA", row), raw)
    scales = subints.per_channel(file, "DAT_SCL", row, 1)[..., None]
    offsets = subints.per_channel(file, "DAT_OFFS", row, 0)[..., None]
    with np.errstate(all="ignore"):
        flux = (raw.astype(np.float32) * scales + offsets).sum(axis=0)
    return flux, subints.per_channel(file, "DAT_WTS", row, 1)[0]


def _is_dedispersed(subints: Subints) -> bool:
    history = subints.hdus.get("HISTORY")
    return bool(history and np.any(Table(history).numbers("DEDISP", 0)[-1:] == 1))


def _dm(subints: Subints) -> float | None:
    """A pulsar was folded with it, so even 0 is meant."""
    dm = subints.table.hdu.number("DM", np.nan)
    if np.isnan(dm):
        return limits.stated_dm(subints.path, subints.hdus[""].number("CHAN_DM", 0))
    return limits.stated_dm(subints.path, dm) or 0.0


def _centres_s(subints: Subints) -> Floats:
    centres_s = subints.table.numbers("OFFS_SUB")
    if not np.all(np.abs(centres_s) < limits.MAX_OFFSET_S):
        raise InputError(f"{subints.path}: its OFFS_SUB is damaged; {limits.RECOPY}")
    return centres_s


def mean_profile(subints: Subints) -> Floats:
    """The weighted sum of all rows and channels, each channel turned back by its delay."""
    if not subints.folded:
        raise InputError(f"{subints.path}: it is in search mode; fold it to make a template")
    nbin, turns = _bins(subints), np.zeros(subints.nchan)
    if subints.band() and not _is_dedispersed(subints):
        period_s = folding_period_s(subints, float(_centres_s(subints)[0]))
        turns = dispersion_delay_s(_dm(subints) or 0, subints.frequencies_mhz()) / period_s
    total = np.zeros((subints.nchan, nbin))
    with subints.path.open("rb", buffering=0) as file, np.errstate(all="ignore"):
        for row in range(subints.table.rows):
            flux, weights = _profiles(subints, file, row, nbin)
            total += np.where(weights[:, None] > 0, weights[:, None] * flux.astype(np.float64), 0)
        back = np.exp(2j * np.pi * turns[:, None] * np.arange(nbin // 2 + 1))
        return np.fft.irfft((np.fft.rfft(total) * back).sum(axis=0), nbin)


def open_fold(subints: Subints, options: ReadOptions) -> Recording:
    path, nbin, band = subints.path, _bins(subints), subints.band()
    band = band and replace(band, dedispersed=_is_dedispersed(subints))
    centres_s = _centres_s(subints)
    period_s = options.period_s or folding_period_s(subints, float(centres_s[0]))
    lengths = subints.table.numbers("TSUBINT", 0.0) / period_s
    if np.any(lengths > _LONGEST_ROW):
        raise InputError(
            f"{path}: a sub-integration sums {np.nanmax(lengths):.0f} rotations; "
            "fold single pulses with `dspsr -s -K -A`, or use this file as prefilter.template"
        )
    if np.any(np.diff(centres_s) < period_s / 2):
        raise InputError(
            f"{path}: by OFFS_SUB its rows are not successive rotations of {period_s:g} s; "
            "put them in time order, each once"
        )
    offsets = count_turns(centres_s, period_s)[0].tolist()
    times_s = (centres_s - centres_s[0]).tolist()
    given = options.start_mjd is not None
    turn_bins = subints.table.hdu.number("NBIN_PRD", 0)
    tsamp_s = period_s / turn_bins if turn_bins > nbin else None
    gate_s = subints.table.hdu.number("PHS_OFFS", 0) * period_s if tsamp_s else 0.0
    start_s = float(centres_s[0]) - period_s / 2 + gate_s
    start = Epoch.from_mjd(options.start_mjd) if given else subints.time_at(start_s)

    def rotation(file: FileIO, row: int) -> Float32s:
        flux, weights = _profiles(subints, file, row, nbin)
        flux[~(weights > 0) | (0 < lengths[row] < _SHORTEST_ROW)] = np.nan
        return flux.T if band else flux[0]

    def continues(first: int, row: int) -> bool:
        error_s = times_s[row] - times_s[first] - (row - first) * period_s
        small = (row - first) * nbin * subints.nchan < CHUNK_VALUES
        return small and abs(error_s) < _GRID_TOLERANCE_S

    def chunks() -> Iterator[Pulses]:
        first = 0
        with path.open("rb", buffering=0) as file:
            for stop in range(1, len(offsets) + 1):
                if stop == len(offsets) or not continues(first, stop):
                    flux = np.array([rotation(file, row) for row in range(first, stop)], order="C")
                    time = start.after(times_s[first])
                    yield Pulses(time.mjd, time.seconds, offsets[first], period_s, flux, band)
                    first = stop

    return Recording(
        path,
        "PSRFITS, fold mode",
        start.as_mjd() if given or start.mjd else None,
        times_s[-1] + period_s,
        chunks,
        period_s=period_s,
        source_name=subints.source_name,
        barycentric=False,
        frame=subints.frame,
        dm=_dm(subints),
        tsamp_s=tsamp_s,
        states_bins=True,
    )
