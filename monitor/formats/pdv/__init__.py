"""Read an archive as PSRCHIVE prints it with `pdv -t`, `pdv -tA`, `psrtxt` or `psrtxt2`.

The text says less than the archive. It has no weights and no DM, and it does not say whether the
channels are dedispersed or what the polarisations are. Those two are inferred from the mean
profiles.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from monitor.errors import InputError
from monitor.formats.base import limits
from monitor.formats.base.phase_rotation import Moved, bins_of, phase_shifted, unwrapped
from monitor.formats.base.rescaling import Level
from monitor.formats.base.rotations import count_turns, gather, numbering
from monitor.formats.base.spectra import checked_band
from monitor.formats.pdv.lines import Headers, Subint, recognises, subints_of
from monitor.formats.recording import Format, ReadOptions, Recording
from monitor.logs import file_logger
from monitor.records.arrays import Float32s, Floats, Integers
from monitor.records.chunks import Band, Pulses, whole_delay_s
from monitor.records.epoch import Epoch

log = file_logger(__name__)

# The profiles of the band's two halves have a correlation near 1 if aligned, and else near 0.
_ALIGNED = 0.7
# Tsub is printed to the millisecond.
_TSUB_ROUNDING_S = 5e-4
_VELA = re.compile(r"0835-45|0833-45|vela", re.IGNORECASE)


@dataclass(frozen=True)
class _Summary:
    first: Headers
    total: Floats
    """This sums all rows, less each profile's mean, as channels by bins by polarisations."""
    mhz: Floats
    """Each channel has the first frequency that the text gives for it, or 0."""
    numbers: Integers
    times_s: Floats | None
    """Each row's centre comes this long after the first row's, if the text gives times."""
    lengths_s: Floats


def _summarise(path: Path) -> _Summary:
    total: Floats = np.zeros(0)
    mhz: Floats = np.zeros(1)
    first = None
    rows = []
    for subint in subints_of(path):
        if first is None:
            first = subint.headers
            total = np.zeros(subint.flux.shape)
        mhz = np.where(mhz > 0, mhz, subint.mhz)
        flux = np.nan_to_num(subint.flux, posinf=0, neginf=0)
        with np.errstate(all="ignore"):
            total += flux - flux.mean(axis=1, keepdims=True)
        centre = subint.headers.centre
        since_s = centre.seconds_since(first.centre) if centre and first.centre else np.nan
        rows.append((subint.number, since_s, subint.headers.length_s))
    if first is None:
        raise InputError(f"{path}: it holds no whole profile; print one with `pdv -tA`")
    numbers, times_s, lengths_s = np.array(rows).T
    timed = np.all(np.isfinite(times_s))
    return _Summary(
        first, total, mhz, numbers.astype(np.int64), times_s if timed else None, lengths_s
    )


def _summed(path: Path, total: Floats) -> int:
    """Return how many of the first polarisations make up the total intensity.

    Four products are I, Q, U, V or AA, BB, Re AB, Im AB. Read the wrong way, an unpolarised pulse
    is wholly polarised, and a polarised one tends to be more than that. So the less polarised
    reading is chosen.
    """
    if total.shape[2] < 4:
        return min(total.shape[2], 2)
    a, b, c, d = total[np.arange(len(total)), total[..., 0].argmax(axis=1)].T[:4]
    with np.errstate(all="ignore"):
        stokes = np.sqrt(b**2 + c**2 + d**2).sum() / a.sum()
        coherence = np.sqrt((a - b) ** 2 + 4 * c**2 + 4 * d**2).sum() / (a + b).sum()
    summed = 2 if 0 < coherence < stokes else 1
    taken = "AA, BB, CR and CI" if summed == 2 else "I, Q, U and V"
    log.warning(
        "%s: taking its polarisations to be %s; if not, print it with `pdv -p`", path, taken
    )
    return summed


def _are_aligned(profiles: Floats) -> bool:
    """Return whether the pulse has the same phase in all channels."""
    profiles = profiles[profiles.any(axis=1)]
    if len(profiles) < 2:
        return True
    # The channels get equal weights, so that one that is full of RFI cannot decide the answer.
    halves = np.array_split(profiles / profiles.std(axis=1, keepdims=True), 2)
    return bool(np.corrcoef([half.sum(axis=0) for half in halves])[0, 1] > _ALIGNED)


def mean_profile(path: Path) -> Floats:
    total = _summarise(path).total
    profiles = total[..., : _summed(path, total)].sum(axis=2)
    if not _are_aligned(profiles):
        raise InputError(f"{path}: its channels are not dedispersed; print it with `pdv -tFTp`")
    return np.asarray(profiles.sum(axis=0))


def _band(path: Path, mhz: Floats, profiles: Floats) -> Band | None:
    """Return the band of evenly spaced channels that lie nearest to those of the text."""
    aligned = _are_aligned(profiles)
    listed = np.flatnonzero(mhz > 0)
    if len(listed) > 1:
        step_mhz, first_mhz = np.polyfit(listed, mhz[listed], 1).round(6).tolist()
        band = checked_band(path, len(mhz), first_mhz, step_mhz)
        return band and replace(band, dedispersed=aligned)
    if not aligned:
        raise InputError(
            f"{path}: its {len(mhz)} channels are not dedispersed, and it does not give their "
            "frequencies; print it with `pdv -tA`, or give the archive itself"
        )
    return None


def _delays_to_band_s(mhz: Floats, band: Band | None, dm: float) -> Floats:
    """Return the delay that moves each channel from its own frequency to the band's even one.

    Averaging after zapping leaves each channel of each row at a frequency of its own.
    """
    if band is None or band.dedispersed:
        return np.zeros(band.nchan if band else 1)
    even_mhz = band.frequencies_mhz()
    return whole_delay_s(dm, even_mhz) - whole_delay_s(dm, np.where(mhz > 0, mhz, even_mhz))


def _expected_period_s(path: Path, summary: _Summary, options: ReadOptions) -> float | None:
    """Return the period that the user gave, or else the length of a row if it is one rotation."""
    row_s = float(np.median(summary.lengths_s))
    is_vela = _VELA.search(summary.first.source_name or "")
    period_s = options.period_s or (options.default_period_s if is_vela else None)
    if row_s > (limits.LONGEST_ROW * period_s if period_s else limits.LONGEST_GUESSED_PERIOD_S):
        raise InputError(
            f"{path}: a sub-integration lasts {row_s:g} s, which is more than a rotation; "
            "print single pulses, or use this file as prefilter.template"
            + ("" if period_s else "; for so slow a pulsar, give --period")
        )
    return options.period_s or row_s or None


def _place(
    path: Path, summary: _Summary, rough_s: float | None
) -> tuple[Integers, Integers, float]:
    """Return the whole rows in time order, their offsets, and the period from their times or 0."""
    if summary.times_s is None:
        steps = np.diff(summary.numbers).clip(1)  # Each file of a dump counts from 0.
        return np.arange(len(summary.numbers)), np.append(0, np.cumsum(steps)), 0.0
    usual_s = np.median(summary.lengths_s)
    rows = np.flatnonzero(summary.lengths_s + 2 * _TSUB_ROUNDING_S >= limits.SHORTEST_ROW * usual_s)
    rows = rows[np.argsort(summary.times_s[rows], kind="stable")]
    intervals_s = np.diff(summary.times_s[rows])
    if not len(intervals_s):
        return rows, np.zeros(1, np.int64), 0.0
    if not rough_s or np.any(intervals_s < rough_s / 2):
        raise InputError(
            f"{path}: by MJD(mid) its rows are not successive rotations; "
            "print each sub-integration once, and check any --period"
        )
    return rows, *count_turns(summary.times_s[rows], rough_s)


def _open(path: Path, options: ReadOptions) -> Recording:
    summary = _summarise(path)
    first = summary.first
    summed = _summed(path, summary.total)
    band = _band(path, summary.mhz, summary.total[..., :summed].sum(axis=2))
    rows, offsets, own_period_s = _place(path, summary, _expected_period_s(path, summary, options))
    stated_period_s = options.period_s or own_period_s or None
    period_s = stated_period_s or options.default_period_s
    start = Epoch.from_mjd(options.start_mjd)
    if options.start_mjd is None and summary.times_s is not None and first.centre:
        start = first.centre.after(float(summary.times_s[rows[0]]) - period_s / 2)

    def moved() -> Iterator[Moved]:
        for offset, subint in zip(offsets.tolist(), _in_order(path, rows), strict=False):
            flux = subint.flux[..., :summed].sum(axis=2)
            turns = _delays_to_band_s(subint.mhz, band, options.dm) / period_s
            if np.any(np.abs(turns) > 1):
                raise InputError(
                    f"{path}: its channels are not evenly spaced, by far; "
                    "give one contiguous band to a file"
                )
            flux = flux if band else np.nansum(flux, axis=0, keepdims=True)
            # A channel that was zapped and then averaged is all zeros.
            flux[~flux.any(axis=1)] = np.nan
            yield Moved(offset, phase_shifted(flux, turns), bins_of(turns, flux.shape[1]))

    def placed() -> Iterator[tuple[int, Float32s]]:
        rotations = (flux.T if band else flux[0] for flux in unwrapped(moved()))
        return zip(offsets.tolist(), rotations, strict=False)

    level = options.level or Level.measure(flux for _, flux in placed())

    def chunks() -> Iterator[Pulses]:
        return (replace(chunk, band=band) for chunk in gather(placed(), start, period_s, level))

    counted = np.all(np.diff(summary.numbers) > 0) and summary.times_s is None
    return Recording(
        path,
        FORMAT.name,
        start.as_mjd() if start.mjd or options.start_mjd is not None else None,
        (int(offsets[-1]) + 1) * period_s,
        chunks,
        period_s=stated_period_s,
        source_name=first.source_name,
        pulse_number=numbering(offsets, summary.numbers if counted else offsets),
        level=level,
        barycentric=False,
    )


def _in_order(path: Path, rows: Integers) -> Iterator[Subint]:
    """Yield the sub-integrations in the order of `rows`.

    dspsr's threads may finish out of turn, so a row that comes early waits.
    """
    stream = enumerate(subints_of(path))
    waiting = {}
    wanted = set(rows.tolist())
    for row in rows.tolist():
        while row not in waiting:
            index, subint = next(stream, (-1, None))
            if subint is None:
                raise InputError(f"{path}: it shrank while being read; {limits.RECOPY}")
            if index in wanted:
                waiting[index] = subint
        yield waiting.pop(row)


FORMAT = Format("PSRCHIVE text", (), recognises, _open)
