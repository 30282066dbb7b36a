"""Read kookaburra's tables, which have `time`, `flux` and `pulse_number` for each bin."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.errors import InputError
from monitor.formats.base import limits
from monitor.formats.base.rescaling import Level
from monitor.formats.base.rotations import gather, numbering
from monitor.formats.recording import ReadOptions, Recording
from monitor.formats.tables.columns import UNITS_S, Columns, unit_option
from monitor.formats.tables.layout import Layout, Runs, find_runs, is_gated, lay_out
from monitor.logs import file_logger
from monitor.records.arrays import DAY_S, Floats
from monitor.records.epoch import Epoch, is_mjd

log = file_logger(__name__)


# A later first time is a date of some other kind, such as a Julian date or Unix time.
_LONGEST_OBSERVATION_DAYS = 1000

_FluxBlocks = Callable[[], Iterator[NDArray[Any]]]


# Seconds of the day can look like an MJD; but read as days, even the fastest pulsar's period
# would be over two minutes.
_MAX_PERIOD_IF_MJD_S = 100.0
# Nearly all pulsars whose single pulses can be seen have periods in this range.
_MIN_PERIOD_S = 5e-3
_MAX_PERIOD_S = 25.0
# Units lie a factor of 1000 or more apart, so agreement can be loose.
_AGREEMENT = 0.05
_GUESSED = ("d", "s", "ms", "us", "ns")


def open_flux_table(table: Columns, options: ReadOptions) -> Recording:
    runs, flux_blocks = _find_pulses(table)
    layout = lay_out(table.path, runs)
    unit_s = _time_unit_s(table.path, table.time.unit, layout.first_time, layout.period, options)
    period_s = options.period_s or layout.period * unit_s
    limits.check_step(table.path, "period", period_s)
    tsamp_s = _gated_tsamp_s(table, layout, unit_s, options)
    # Times that restart with each gated row say nothing of the period.
    if not tsamp_s or layout.length != layout.period:
        _warn_of_doubts(table, layout.period * unit_s, period_s)
    first_day = layout.first_time * (unit_s / DAY_S)
    start_mjd = options.start_mjd
    if start_mjd is None and is_mjd(first_day):
        start_mjd = first_day
    elif start_mjd is None and first_day > _LONGEST_OBSERVATION_DAYS:
        log.warning("%s: its times are not MJDs, so it has no date; give --start-mjd", table.path)

    rotations = partial(_cut_rotations, table, layout, flux_blocks)
    level = options.level or Level.measure(flux for _, flux in rotations())
    return Recording(
        table.path,
        f"{table.container} table of flux",
        start_mjd,
        (int(layout.offset[-1]) + 1) * period_s,
        lambda: gather(rotations(), Epoch.from_mjd(start_mjd), period_s, level),
        period_s=period_s,
        pulse_number=numbering(layout.offset, layout.number),
        level=level,
        tsamp_s=tsamp_s,
        states_bins=layout.length != layout.period,
    )


def _gated_tsamp_s(
    table: Columns, layout: Layout, unit_s: float, options: ReadOptions
) -> float | None:
    """Return the width of a bin, if the times of a row cover only a part of a rotation."""
    length_s = layout.length * unit_s
    own_period_s = layout.period * unit_s
    if not is_gated(layout.length, layout.period):
        untimed = layout.length == layout.period and options.period_s
        return length_s / layout.nbin if untimed and is_gated(length_s, untimed) else None
    if math.isclose(length_s, options.period_s or options.default_period_s, rel_tol=0.01):
        raise InputError(
            f"{table.path}: each pulse is a whole rotation, but covers only "
            f"{length_s / own_period_s:.0%} of the time to the next; give every rotation, "
            "or let pulse_number count those that are left out"
        )
    return length_s / layout.nbin


def _warn_of_doubts(table: Columns, own_period_s: float, period_s: float) -> None:
    if "pulse_number" not in table.known:
        log.warning(
            "%s has no pulse_number column: reading it all as one rotation; "
            "for a time series, give --tsamp",
            table.path,
        )
    if not math.isclose(own_period_s, period_s, rel_tol=0.05):
        log.warning(
            "%s: by its times a rotation lasts %.6g s, but taking the given period of %.6g s",
            table.path,
            own_period_s,
            period_s,
        )


def _find_pulses(table: Columns) -> tuple[Runs, _FluxBlocks]:
    """Return the rows of each pulse, and a function that streams the flux in the pulses' order."""
    if runs := find_runs(table.path, _keys(table)):
        return runs, lambda: (flux for (flux,) in table.read([table.known["flux"]]))

    # Only an unsorted table has to fit in memory.
    times, numbers = map(np.concatenate, zip(*_keys(table), strict=True))
    order = np.lexsort((times, numbers))
    runs = find_runs(table.path, [(times[order], numbers[order])])
    assert runs is not None

    def sorted_flux() -> Iterator[NDArray[Any]]:
        flux = np.concatenate([flux for (flux,) in table.read([table.known["flux"]])])
        if len(flux) >= len(order):
            yield flux[order]

    return runs, sorted_flux


def _keys(table: Columns) -> Iterator[tuple[Floats, Floats]]:
    """Stream (time, pulse number). A table with no numbers is all pulse 0."""
    if number := table.known.get("pulse_number"):
        for times, numbers in table.read([table.time, number]):
            yield np.asarray(times, np.float64), np.asarray(numbers, np.float64)
    else:
        for (times,) in table.read([table.time]):
            yield np.asarray(times, np.float64), np.zeros(len(times))


def _cut_rotations(
    table: Columns, layout: Layout, blocks: _FluxBlocks
) -> Iterator[tuple[int, NDArray[Any]]]:
    """Cut the flux column into (offset, rotation), each of the usual number of bins."""
    end_row = layout.first_row + layout.rows
    done = 0
    held_from = 0
    held: NDArray[Any] | None = None
    for block in blocks():
        held = block if held is None else np.concatenate((held, block))
        held_to = held_from + len(held)
        while done < len(end_row) and end_row[done] <= held_to:
            flux = held[layout.first_row[done] - held_from : end_row[done] - held_from]
            # Where the period is no whole number of samples, some rotations are a bin short.
            if len(flux) < layout.nbin:
                flux = np.append(flux, flux[-1])
            yield int(layout.offset[done]), flux[: layout.nbin]
            done += 1
        if done == len(end_row):
            return
        keep_from = min(int(layout.first_row[done]), held_to)
        held = held[keep_from - held_from :]
        held_from = keep_from
    raise InputError(f"{table.path}: it shrank while being read; try again once it is complete")


def _time_unit_s(
    path: Path, titled: str | None, first_time: float, period: float, options: ReadOptions
) -> float:
    """Return the seconds in one unit of time, given a first time and a period in that unit."""
    if unit := unit_option(path, "--time-unit", options.time_unit) or titled:
        return UNITS_S[unit]
    if is_mjd(first_time) and period * DAY_S < _MAX_PERIOD_IF_MJD_S:
        return DAY_S
    expected_s = options.period_s or options.default_period_s
    for unit_s in map(UNITS_S.__getitem__, _GUESSED):
        if math.isclose(period * unit_s, expected_s, rel_tol=_AGREEMENT):
            return unit_s

    plausible = [u for u in _GUESSED if _MIN_PERIOD_S < period * UNITS_S[u] < _MAX_PERIOD_S]
    if len(plausible) != 1:
        raise InputError(
            f"{path}: a rotation lasts {period:.6g} in a unit that is not evident; "
            f"give --time-unit ({' or '.join(plausible or _GUESSED)})"
        )
    (unit,) = plausible
    log.warning(
        "%s: taking a rotation to last %.6g %s; give --time-unit if that unit is wrong",
        path,
        period,
        unit,
    )
    return UNITS_S[unit]
