"""Read tables of timing residuals at any cadence: `mjd`, `residual` and perhaps `error`."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from monitor.errors import InputError
from monitor.formats.base import limits
from monitor.formats.base.rotations import count_turns
from monitor.formats.recording import ReadOptions, Recording
from monitor.formats.tables.columns import UNITS_S, Columns, unit_option
from monitor.logs import file_logger
from monitor.records.arrays import DAY_S, Floats
from monitor.records.chunks import Arrivals
from monitor.records.epoch import FIRST_DATE_MJD, LAST_MJD
from monitor.records.timing import Frame
from monitor.settings.schema import SHORTEST_PERIOD_S

log = file_logger(__name__)

_CHUNK_ROWS = 1 << 17
_RESIDUAL_UNITS = ("s", "ms", "us", "ns")
# The step from one residual to the next lies in these ranges, in periods. Vela's is 2e-3. Beyond
# the upper end the pulses could not be told apart, and no single pulse is timed as well as the
# lower end.
_JITTER_OF_PULSES = 1e-5, 0.3
_JITTER_OF_MEANS = 3e-5, 0.03


def open_arrivals(table: Columns, options: ReadOptions) -> Recording:
    """Read a whole table of residuals. At 24 bytes a pulse, a day of Vela takes 23 MB."""
    mjd, residual, error = _sorted_rows(table)
    times_s = (mjd - mjd[0]) * DAY_S
    are_means = table.known["residual"].has_other_name  # Timing programs use those names.
    period_s = None if are_means else _period_of_rows_s(table, mjd, options)
    turn_s = period_s or options.period_s or options.default_period_s
    unit = (
        unit_option(table.path, "--residual-unit", options.residual_unit)
        or table.known["residual"].unit
        or _only_possible_unit(table.path, residual, turn_s, single=bool(period_s))
    )
    residual_s = residual * UNITS_S[unit]
    error_s = np.nan_to_num(error, posinf=0).clip(0)
    if column := table.known.get("error"):
        as_residual = np.median(error_s) * UNITS_S[unit] < turn_s / 4
        error_s *= UNITS_S[column.unit or (unit if as_residual else "us")]
    if options.start_mjd is not None:
        mjd = options.start_mjd + (mjd - mjd[0])

    def chunks() -> Iterator[Arrivals]:
        for first in range(0, len(mjd), _CHUNK_ROWS):
            rows = slice(first, first + _CHUNK_ROWS)
            yield Arrivals(
                mjd[rows].copy(), residual_s[rows].copy(), period_s, error_s[rows].copy()
            )

    return Recording(
        table.path,
        f"{table.container} table of arrival times",
        float(mjd[0]),
        float(times_s[-1]) + turn_s,
        chunks,
        period_s=period_s,
        barycentric=table.time.barycentric,
        frame=Frame("residuals", residual_span_s=float(np.ptp(residual_s))),
    )


def _sorted_rows(table: Columns) -> tuple[Floats, Floats, Floats]:
    """Return the times, residuals and errors in time order. Missing errors are 0."""
    date = "mjd" if "mjd" in table.known else "time"
    wanted = [table.known[name] for name in (date, "residual", "error") if name in table.known]
    blocks = map(np.column_stack, table.read(wanted))
    rows = np.concatenate([np.empty((0, len(wanted))), *blocks], dtype=np.float64)
    # A row with no time or no residual is a pulse that was not measured.
    rows = np.pad(rows[np.isfinite(rows[:, :2]).all(axis=1)], ((0, 0), (0, 3 - len(wanted))))
    if not len(rows):
        raise InputError(f"{table.path}: it has no row with an mjd and a residual; add the data")
    mjd, residual, error = rows[np.lexsort(rows.T[::-1])].T
    # A column that is only called `time` may hold anything, so it must show that it holds dates.
    earliest = 0 if date == "mjd" else FIRST_DATE_MJD
    if mjd[0] < earliest or mjd[-1] >= LAST_MJD or (earliest and wanted[0].unit not in ("d", None)):
        wrong = mjd[-1] if mjd[-1] >= LAST_MJD else mjd[0]
        raise InputError(
            f"{table.path}: {wrong} is not an MJD; give the times as MJD, in days, or as ISO times"
        )
    distinct = np.append(True, (np.diff(mjd) != 0) | (np.diff(residual) != 0))
    return mjd[distinct], residual[distinct], error[distinct]


def _period_of_rows_s(table: Columns, mjd: Floats, options: ReadOptions) -> float | None:
    """Return the period if the rows are single pulses, or else None.

    Most pulses may be lost, so the period comes from the short intervals.
    """
    times_s = (mjd - mjd[0]) * DAY_S
    intervals_s = np.diff(np.unique(times_s))
    if not len(intervals_s):
        return options.period_s or options.default_period_s
    shortest_s = np.quantile(intervals_s, 0.1, method="lower")
    interval_s = float(np.median(intervals_s[intervals_s <= 1.5 * shortest_s]))
    if interval_s > max(limits.LONGEST_GUESSED_PERIOD_S, 1.5 * (options.period_s or 0)):
        return None
    if len(intervals_s) + 1 < len(mjd):
        raise InputError(
            f"{table.path}: two pulses arrive at MJD {mjd[1:][np.diff(mjd) == 0][0]}; "
            "save the times with ten decimals or more"
        )
    if not options.period_s and interval_s <= SHORTEST_PERIOD_S:
        raise InputError(
            f"{table.path}: its rows lie {interval_s:.3g} s apart, which is no pulsar's period; "
            "give a row for each pulse, or --period"
        )
    return options.period_s or count_turns(times_s, interval_s)[1]


def _only_possible_unit(path: Path, residual: Floats, period_s: float, single: bool) -> str:
    jitter = np.median(np.abs(np.diff(residual))) / period_s if len(residual) > 1 else 0.0
    least, most = _JITTER_OF_PULSES if single else _JITTER_OF_MEANS
    possible = [unit for unit in _RESIDUAL_UNITS if least < jitter * UNITS_S[unit] < most]
    if len(possible) != 1:
        raise InputError(
            f"{path}: the unit of its residuals is not evident; "
            f"give --residual-unit ({' or '.join(possible or _RESIDUAL_UNITS)})"
        )
    (unit,) = possible
    log.warning("%s: taking its residuals to be in %s; give --residual-unit if not", path, unit)
    return unit
