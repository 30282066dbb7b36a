"""Find where each rotation lies in a table of flux, in one pass over its times and numbers."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from monitor.errors import InputError
from monitor.formats.base import limits
from monitor.formats.base.rotations import count_turns
from monitor.logs import file_logger
from monitor.records.arrays import Floats, Integers

log = file_logger(__name__)

# A little may be trimmed from each rotation before its bins' width is wrong enough to matter.
_MIN_COVERAGE = 0.9


@dataclass(frozen=True)
class Runs:
    """Runs give the rows of each pulse, in a table sorted by pulse number and then by time."""

    number: Integers
    first_row: Integers
    rows: Integers
    first_time: Floats
    last_time: Floats


@dataclass(frozen=True)
class Layout:
    """A layout places a table's rotations, whole or gated. Times are in the table's own unit."""

    number: Integers
    first_row: Integers
    rows: Integers
    """Each rotation has this many rows, which is within one of `nbin`."""
    offset: Integers
    nbin: int
    first_time: float
    period: float
    length: float
    """A rotation's bins last this long, which is less than the period if they are gated."""


def is_gated(length: float, period: float) -> bool:
    return length < _MIN_COVERAGE * period


def find_runs(path: Path, blocks: Iterable[tuple[Floats, Floats]]) -> Runs | None:
    """Return the runs in blocks of (time, pulse number), or None once they prove unsorted."""
    found = []
    rows = 0
    time_before = -np.inf
    number_before = -np.inf
    for time, number in blocks:
        _check_values(path, rows, time, number)
        number_steps = np.diff(number, prepend=number_before)
        times_before = np.concatenate(([time_before], time[:-1]))
        if np.any((number_steps < 0) | ((number_steps == 0) & (time < times_before))):
            return None
        starts = np.flatnonzero(number_steps)
        found.append((number[starts], rows + starts, time[starts], times_before[starts]))
        rows += len(time)
        time_before = time[-1]
        number_before = number[-1]
    if not rows:
        raise InputError(f"{path}: it has no rows below its header; add the data")
    numbers, first_rows, first_times, times_before = map(np.concatenate, zip(*found, strict=True))
    return Runs(
        numbers.astype(np.int64),
        first_rows,
        np.diff(first_rows, append=rows),
        first_times,
        np.append(times_before[1:], time_before),
    )


def _check_values(path: Path, rows_before: int, time: Floats, number: Floats) -> None:
    if not np.all(usable := (np.abs(time) < 1e30) & (np.abs(number) < 2**53)):
        raise InputError(
            f"{path}: row {rows_before + np.argmin(usable) + 1} of the data has no usable time "
            "or pulse_number; correct it or remove it"
        )
    if np.any(fractional := number != np.rint(number)):
        raise InputError(
            f"{path}: pulse_number {number[fractional][0]} is not a whole number; correct it"
        )


def lay_out(path: Path, runs: Runs) -> Layout:
    """Keep the whole rotations, and place them by their times or else by their numbers."""
    nbin, whole = _whole_rotations(path, runs)
    number = runs.number[whole]
    rows = runs.rows[whole]
    first_time = runs.first_time[whole]
    spans = runs.last_time[whole] - first_time
    usual_span = np.median(spans)
    if np.any(odd := (spans <= 0) | (np.abs(spans - usual_span) > usual_span / 2)):
        raise InputError(
            f"{path}: the times of pulse {number[odd][0]} do not span one rotation; "
            "give each rotation its own pulse_number, and save the times with all their digits"
        )
    length = float(np.mean(spans / (rows - 1)) * np.mean(rows))

    if np.ptp(first_time) < length / 2:
        offset = number - number[0]
        period = length
    else:
        offset, period = _place_by_time(path, number, first_time, length)
    first_row = runs.first_row[whole]
    return Layout(number, first_row, rows, offset, nbin, float(first_time[0]), period, length)


def _whole_rotations(path: Path, runs: Runs) -> tuple[int, Integers]:
    """Return the usual number of bins, and which runs have that many, give or take one."""
    # The first and last runs may have been cut, so they do not vote. Among few, the longest
    # decides.
    voters = runs.rows[1:-1] if len(runs.rows) > 3 else runs.rows.max(keepdims=True)
    lengths, counts = np.unique(voters, return_counts=True)
    nbin = int(lengths[counts == counts.max()].max())
    limits.check_bins(path, nbin)
    if np.any(long := runs.rows > nbin + 1):
        raise InputError(
            f"{path}: pulse {runs.number[long][0]} has {runs.rows[long][0]} rows where most have "
            f"{nbin}; remove repeated rows, and give each rotation its own pulse_number"
        )
    short = runs.rows < max(2, nbin - 1)
    if short.any():
        log.warning(
            "%s is truncated or lacks rows: leaving out %d of its %d rotations, first pulse %d",
            path,
            short.sum(),
            len(short),
            runs.number[short][0],
        )
    return nbin, np.flatnonzero(~short)


def _place_by_time(
    path: Path, number: Integers, first_time: Floats, length: float
) -> tuple[Integers, float]:
    intervals = np.diff(first_time)
    if np.any(early := intervals < length / 2):
        raise InputError(
            f"{path}: pulse {number[1:][early][0]} does not come after pulse "
            f"{number[:-1][early][0]} in time; number the pulses in time order"
        )
    # A lone interval cannot tell a short row from lost rotations.
    shortest = float(np.min(intervals / np.diff(number)))
    gated = is_gated(length, shortest) and len(intervals) > 1
    if intervals.sum() / length > 2**53:
        raise InputError(f"{path}: its pulses lie absurdly far apart; correct the times")
    return count_turns(first_time, shortest if gated else length)
