"""Read a table of `time` and `flux` as a time series, if `--tsamp` or its length says so."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.errors import InputError
from monitor.formats.base.rescaling import Level
from monitor.formats.recording import ReadOptions, Recording
from monitor.formats.tables.columns import UNITS_S, Columns, unit_option
from monitor.records.arrays import DAY_S
from monitor.records.chunks import Samples
from monitor.records.epoch import Epoch, is_mjd
from monitor.settings.durations import LONGEST_USUAL_PERIOD_S


def evident_tsamp_s(table: Columns, options: ReadOptions) -> float | None:
    """Return the step of a table's times, if it is evidently a time series, or else None.

    The times must have a known unit, and last too long for one rotation.
    """
    given = unit_option(table.path, "--time-unit", options.time_unit)
    spans = [(times.min(), times.max()) for (times,) in table.read([table.time])]
    first, last = (float(np.min(spans)), float(np.max(spans))) if spans else (0.0, 0.0)
    unit = given or table.time.unit or ("d" if is_mjd(first) and last - first < 1 else None)
    longest_s = max(2 * (options.period_s or 0), LONGEST_USUAL_PERIOD_S)
    if not (unit and longest_s < (last - first) * UNITS_S[unit] < math.inf):
        return None
    return _first_and_step(table)[1] * UNITS_S[unit]


def open_series(table: Columns, tsamp_s: float, options: ReadOptions) -> Recording:
    """Open a table as a time series. Its times give only the date and the gaps, in any unit."""
    first_time, step = _first_and_step(table)
    start_mjd = options.start_mjd
    is_in_days = math.isclose(step * DAY_S, tsamp_s, rel_tol=0.5)
    if start_mjd is None and is_mjd(first_time) and is_in_days:
        start_mjd = first_time
    start = Epoch.from_mjd(start_mjd)

    def runs() -> Iterator[tuple[int, NDArray[Any]]]:
        offset = -1
        before = first_time - step
        rows = 0
        for times, flux in table.read([table.time, table.known["flux"]]):
            steps = np.rint(np.diff(times.astype(np.float64), prepend=before) / step)
            if not np.all(sound := (steps >= 1) & (steps < 2**40)):
                raise InputError(
                    f"{table.path}: row {rows + np.argmin(sound) + 1} of the data is not later "
                    "than the one before; put the samples in time order, with all their digits"
                )
            offsets = offset + np.cumsum(steps.astype(np.int64))
            gaps = 1 + np.flatnonzero(steps[1:] > 1)
            yield from zip(offsets[[0, *gaps]].tolist(), np.split(flux, gaps), strict=True)
            offset = int(offsets[-1])
            before = float(times[-1])
            rows += len(times)

    level = options.level or Level.of_series(flux for _, flux in runs())

    def chunks() -> Iterator[Samples]:
        for offset, flux in runs():
            time = start.after(offset * tsamp_s)
            yield Samples(time.mjd, time.seconds, offset, tsamp_s, level.narrow(flux))

    duration_s = max(offset + len(flux) for offset, flux in runs()) * tsamp_s
    name = f"{table.container} table, a time series"
    return Recording(table.path, name, start_mjd, duration_s, chunks, options.period_s, level=level)


def _first_and_step(table: Columns) -> tuple[float, float]:
    """Return the first time and the step between samples.

    The times are rounded, so the step is the mean of all intervals that are not gaps.
    """
    first = math.nan
    usual = math.nan
    total = 0.0
    count = 0
    for (times,) in table.read([table.time]):
        intervals = np.diff(times.astype(np.float64))
        if math.isnan(first) and len(intervals):
            first = float(times[0])
            usual = float(np.median(intervals))
        single = intervals[np.abs(intervals - usual) < 0.75 * usual]
        total += float(single.sum())
        count += len(single)
    if not count:
        raise InputError(
            f"{table.path}: its times do not rise from row to row; "
            "put the samples in time order, with all their digits"
        )
    return first, total / count
