"""Read PSRFITS fold mode, in which each row holds a rotation as a profile for each channel."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial

import numpy as np

from monitor.ephemeris.predictor import parse_predictor
from monitor.errors import InputError
from monitor.formats.base import limits
from monitor.formats.base.files import Buffers
from monitor.formats.base.limits import LONGEST_ROW, SHORTEST_ROW
from monitor.formats.base.phase_rotation import (
    Moved,
    bins_of,
    phase_shifted,
    phase_shifter,
    unwrapped,
)
from monitor.formats.base.products import with_rm
from monitor.formats.base.rotations import count_turns
from monitor.formats.psrfits.mixing import Mixing, find_mixing
from monitor.formats.psrfits.profiles import Profiles, weighted
from monitor.formats.psrfits.subints import Subints
from monitor.formats.psrfits.tables import Table
from monitor.formats.recording import CHUNK_VALUES, ReadOptions, Recording
from monitor.ingest.filterbank.transpose import transpose
from monitor.records.arrays import Float32s, Floats, Integers
from monitor.records.chunks import Pulses
from monitor.records.epoch import Epoch
from monitor.records.stokes import Mixture

# Rows that stray further than this from their chunk's even grid begin another chunk.
_GRID_TOLERANCE_S = 1e-6

# Over this many turns, the rounding of the times leaves the period good to 1e-10.
_TURNS = 16


def mean_profile(subints: Subints) -> Floats:
    """Return the weighted sum of all rows and channels, dedispersed to the highest channel."""
    if not subints.folded:
        raise InputError(f"{subints.path}: it is in search mode; fold it to make a template")
    profiles = Profiles(subints)
    period_s = np.inf
    if profiles.band() and not profiles.history.dedispersed:
        period_s = folding_period_s(subints, float(subints.centres_s()[0]))
    top_s = profiles.delays_s(profiles.mhz).min()
    total = np.zeros(profiles.nbin)
    with np.errstate(all="ignore"):
        for row in profiles.read(range(subints.table.rows)):
            flux = phase_shifted(row.flux, (top_s - profiles.delays_s(row.mhz)) / period_s)
            total += weighted(flux, row.weights).sum(axis=0)
    return total


def _in_time_order(
    subints: Subints, centres_s: Floats, lengths: Floats, period_s: float
) -> Integers:
    """Return the rows to read, in time order.

    With several threads, dspsr writes each row when it is done, which may be out of order.
    """
    rows = np.argsort(centres_s, kind="stable")
    # dspsr rounds an epoch down to a whole turn, so part of a rotation can share that of another.
    kept = np.ones(len(lengths), np.bool_)
    for at in np.flatnonzero(np.diff(centres_s[rows]) < period_s / 2):
        shorter, longer = sorted(rows[at : at + 2], key=lambda row: lengths[row])
        cut = 0 < lengths[shorter] < (lengths[longer] if shorter == 0 else SHORTEST_ROW)
        # If the two rows do not fill even one rotation between them, the period is wrong.
        kept[shorter] &= not (cut and lengths[shorter] + lengths[longer] >= SHORTEST_ROW)
    rows = rows[kept[rows]]
    if np.any(np.diff(centres_s[rows]) < period_s / 2):
        raise InputError(
            f"{subints.path}: by OFFS_SUB its rows are not successive rotations of {period_s:g} s, "
            "as some share a time; give each rotation once"
        )
    return rows


def _check_spacing(profiles: Profiles, period_s: float) -> None:
    """Refuse channels that are too uneven to be moved to even frequencies.

    A channel can be moved as far as the next row in time, or within its own width in frequency.
    """
    listed_mhz = profiles.subints.frequencies_mhz()
    moves_s = profiles.delays_s(profiles.mhz) - profiles.delays_s(listed_mhz)
    astray = (listed_mhz > 1) & (np.abs(listed_mhz - profiles.mhz) > abs(profiles.width_mhz) / 2)
    if np.any(astray & (np.abs(moves_s) > period_s)):
        raise InputError(
            f"{profiles.subints.path}: its channels are not evenly spaced, by far; "
            "give one contiguous band to a file"
        )


def _moved(
    profiles: Profiles,
    mixing: Mixing,
    period_s: float,
    rows: list[tuple[int, int, bool]],
    mixture: Mixture,
) -> Iterator[Moved]:
    """Yield the rows as they were folded, but shifted to even frequencies.

    Each of `rows` gives a row's index, its offset, and whether it was cut short.
    """
    history = profiles.history
    even_s = profiles.delays_s(profiles.mhz)
    rotated_turns = history.rotated_turns if profiles.subints.nchan > 1 else 0.0
    planned_for = None
    read = profiles.read([each[0] for each in rows], mixture)
    for (_, offset, cut), row in zip(rows, read, strict=True):
        # The frequencies and the weights seldom change from one row to the next.
        if (channels := row.mhz.tobytes() + row.weights.tobytes()) != planned_for:
            if mixing.whole_pulses:
                turns = profiles.lining_up_turns(row.mhz, period_s)
                bins = None
            else:
                moves = (even_s - profiles.delays_s(row.mhz)) / period_s
                turns = rotated_turns + (even_s / period_s if history.dedispersed else moves)
                bins = bins_of(moves, profiles.nbin)
            shift = phase_shifter(turns, profiles.nbin)
            planned_for = channels
            blank = np.flatnonzero(~(row.weights > 0) | mixing.spoiled)
        flux = shift(row.flux)
        if cut or len(blank):
            flux[slice(None) if cut else blank] = np.nan
        yield Moved(offset, flux, bins)


def _by_bins(sources: list[Iterator[Float32s]], planes: Float32s) -> Float32s:
    """Fill each plane with its source's rotations, as bins by channels, and return the planes.

    With one channel, the axis of channels is dropped.
    """
    for rows, flux in zip(sources, planes, strict=True):
        for words, row in zip(flux.view(np.uint32), rows, strict=False):
            transpose(row.view(np.uint32), 0, len(words), words)
    return planes if planes.shape[-1] > 1 else planes[..., 0]


def open_fold(subints: Subints, options: ReadOptions) -> Recording:
    path = subints.path
    profiles = Profiles(subints)
    mixtures = subints.mixtures(options)
    centres_s = subints.centres_s()
    rm = subints.table.hdu.number("RM", 0)
    band = with_rm(profiles.band(), mixtures, rm, profiles.history.derotated)
    period_s = options.period_s or folding_period_s(subints, float(centres_s[0]))
    lengths = subints.table.numbers("TSUBINT", 0.0) / period_s
    if np.any(lengths > LONGEST_ROW):
        raise InputError(
            f"{path}: a sub-integration sums {np.nanmax(lengths):.0f} rotations; "
            "fold single pulses with `dspsr -s -K -A`, or use this file as prefilter.template"
        )
    if band:
        _check_spacing(profiles, period_s)
    order = _in_time_order(subints, centres_s, lengths, period_s)
    centres_s = centres_s[order]
    cut = ((lengths > 0) & (lengths < SHORTEST_ROW))[order]
    offsets = count_turns(centres_s, period_s)[0].tolist()
    rows = list(zip(order.tolist(), offsets, cut.tolist(), strict=True))
    times_s = (centres_s - centres_s[0]).tolist()
    given = options.start_mjd is not None
    turn_bins = subints.table.hdu.number("NBIN_PRD", 0)
    tsamp_s = period_s / turn_bins if turn_bins > profiles.nbin else None
    gate_s = subints.table.hdu.number("PHS_OFFS", 0) * period_s if tsamp_s else 0.0
    start_s = float(centres_s[0]) - period_s / 2 + gate_s
    start = Epoch.from_mjd(options.start_mjd) if given else subints.time_at(start_s)
    # Finding the mixing reads flux, so it is put off until the flux is wanted.
    mixing = cache(partial(find_mixing, profiles, order[~cut].tolist(), period_s))

    def continues(first: int, row: int) -> bool:
        error_s = times_s[row] - times_s[first] - (row - first) * period_s
        small = (row - first) * profiles.nbin * subints.nchan * len(mixtures) < CHUNK_VALUES
        return small and abs(error_s) < _GRID_TOLERANCE_S

    def chunks() -> Iterator[Pulses]:
        first = 0
        its_band = band and replace(band, dedispersed=mixing().whole_pulses)
        sources = [unwrapped(_moved(profiles, mixing(), period_s, rows, m)) for m in mixtures]
        buffers = Buffers()
        for stop in range(1, len(offsets) + 1):
            if stop == len(offsets) or not continues(first, stop):
                shape = len(sources), stop - first, profiles.nbin, subints.nchan
                planes = _by_bins(sources, buffers.empty(shape, np.float32))
                time = start.after(times_s[first])
                pulses = time.mjd, time.seconds, offsets[first], period_s, planes[0], its_band
                yield Pulses(*pulses, stokes=planes[1:] if len(planes) > 1 else None)
                first = stop

    return Recording(
        path,
        "PSRFITS, fold mode",
        start.as_mjd() if given or start.mjd else None,
        times_s[-1] + period_s,
        chunks,
        period_s=period_s,
        simulated=subints.simulated,
        dm=profiles.dm,
        tsamp_s=tsamp_s,
        states_bins=True,
    )


def folding_period_s(subints: Subints, offset_s: float) -> float:
    """Return the period from PERIOD, or else from POLYCO or T2PREDICT at `offset_s`.

    The offset is counted as `Subints.centres_s` counts it.
    """
    path = subints.path
    hdus = subints.hdus
    period_s = (
        float(next(subints.table.cells("PERIOD"))[0]) if "PERIOD" in subints.table.columns else 0
    )
    if not period_s > 0:
        time = subints.time_at(offset_s)
        if "POLYCO" in hdus and (table := Table(hdus["POLYCO"])).rows:
            period_s = _from_polyco(table, time)
        elif "T2PREDICT" in hdus and (table := Table(hdus["T2PREDICT"])).rows:
            period_s = _from_predictor(table, time)
        else:
            raise InputError(f"{path}: it has no PERIOD, POLYCO or T2PREDICT; give --period")
    limits.check_step(path, "period", period_s)
    return period_s


def _from_polyco(table: Table, time: Epoch) -> float:
    """Return the period 1 / (F0 + sum(i c_i dt^(i - 1)) / 60) from the nearest polyco.

    dt is the time in minutes from that polyco's REF_MJD.
    """
    with table.path.open("rb", buffering=0) as file, np.errstate(all="ignore"):
        minutes = 1440 * (time.as_mjd() - table.numbers("REF_MJD"))
        row = int(np.argmin(np.abs(minutes)))
        coefficients = table.cell(file, "COEFF", row)
        orders = np.arange(len(coefficients))
        used = (orders > 0) & (orders < table.numbers("NCOEF", np.inf)[row])
        terms = orders[used] * coefficients[used] * minutes[row] ** (orders[used] - 1)
        return float(1 / (table.numbers("REF_F0")[row] + terms.sum() / 60))


def _from_predictor(table: Table, time: Epoch) -> float:
    lines = table.texts("PREDICT")
    try:
        spin = parse_predictor("\n".join(lines))
        starts_s = spin.starts_s(spin.turn_at(time), _TURNS + 1, time)
    except InputError as error:
        cause = str(error).partition(";")[0]
        raise InputError(f"{table.path}: its T2PREDICT fails ({cause}); give --period") from error
    return float(starts_s[-1] - starts_s[0]) / _TURNS
