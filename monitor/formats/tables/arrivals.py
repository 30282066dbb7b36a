"""Tables of single-pulse arrival times: `mjd` and `residual`, with no flux."""

import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from monitor.errors import InputError
from monitor.formats.base.rotations import count_turns
from monitor.formats.recording import ReadOptions, Recording
from monitor.formats.tables.columns import UNITS_S, Columns, unit_option
from monitor.records.arrays import DAY_S, Floats
from monitor.records.chunks import Arrivals
from monitor.records.epoch import LAST_MJD
from monitor.settings.schema import LONGEST_PERIOD_S, SHORTEST_PERIOD_S

log = logging.getLogger(__name__)

_CHUNK_ROWS = 1 << 17
_RESIDUAL_UNITS = ("s", "ms", "us", "ns")
# The step from one residual to the next, in periods. Vela's is 2e-3. Beyond the upper end the
# pulses could not be told apart, and no single pulse is timed as well as the lower end.
_MIN_JITTER, _MAX_JITTER = 1e-5, 0.3


def open_arrivals(table: Columns, options: ReadOptions) -> Recording:
    """Read the whole table: at 16 bytes a pulse, a day of Vela takes 15 MB."""
    mjd, residual = _sorted_rows(table)
    times_s = (mjd - mjd[0]) * DAY_S
    rough_period_s = options.period_s or _usual_interval_s(table.path, times_s, options)
    unit = (
        unit_option(table.path, "--residual-unit", options.residual_unit)
        or table.known["residual"].unit
        or _only_possible_unit(table.path, residual, rough_period_s)
    )
    residual_s = residual * UNITS_S[unit]
    period_s = options.period_s or count_turns(times_s, rough_period_s)[1]
    if options.start_mjd is not None:
        mjd = options.start_mjd + (mjd - mjd[0])

    def chunks() -> Iterator[Arrivals]:
        for first in range(0, len(mjd), _CHUNK_ROWS):
            rows = slice(first, first + _CHUNK_ROWS)
            yield Arrivals(mjd[rows].copy(), residual_s[rows].copy(), period_s)

    return Recording(
        table.path,
        f"{table.container} table of arrival times",
        float(mjd[0]),
        float(times_s[-1]) + period_s,
        chunks,
        period_s=period_s,
    )


def _sorted_rows(table: Columns) -> tuple[Floats, Floats]:
    blocks = table.read([table.known["mjd"], table.known["residual"]])
    rows = np.concatenate([np.empty((0, 2)), *map(np.column_stack, blocks)], dtype=np.float64)
    # A row with no time or no residual is a pulse that was not measured.
    rows = rows[np.isfinite(rows).all(axis=1)]
    if not len(rows):
        raise InputError(f"{table.path}: it has no row with an mjd and a residual; add the data")
    mjd, residual = rows[np.lexsort(rows.T[::-1])].T
    if mjd[0] < 0 or mjd[-1] >= LAST_MJD:
        wrong = mjd[0] if mjd[0] < 0 else mjd[-1]
        raise InputError(f"{table.path}: {wrong} is not an MJD; give the times as MJD, in days")
    repeated = np.diff(mjd) == 0
    if np.any(clashes := repeated & (np.diff(residual) != 0)):
        raise InputError(
            f"{table.path}: two pulses arrive at MJD {mjd[1:][clashes][0]}; "
            "save the times with ten decimals or more"
        )
    distinct = np.concatenate(([True], ~repeated))
    return mjd[distinct], residual[distinct]


def _usual_interval_s(path: Path, times_s: Floats, options: ReadOptions) -> float:
    """Estimate the period from the shortest intervals, which holds even if most pulses are lost."""
    if len(times_s) < 2:
        return options.default_period_s
    intervals_s = np.diff(times_s)
    shortest_s = np.quantile(intervals_s, 0.1, method="lower")
    interval_s = float(np.median(intervals_s[intervals_s <= 1.5 * shortest_s]))
    if not SHORTEST_PERIOD_S < interval_s < LONGEST_PERIOD_S:
        raise InputError(
            f"{path}: its rows lie {interval_s:.3g} s apart, which is no pulsar's period; "
            "give a row for each pulse, or --period"
        )
    return interval_s


def _only_possible_unit(path: Path, residual: Floats, period_s: float) -> str:
    jitter = np.median(np.abs(np.diff(residual))) / period_s if len(residual) > 1 else 0.0
    possible = [u for u in _RESIDUAL_UNITS if _MIN_JITTER < jitter * UNITS_S[u] < _MAX_JITTER]
    if len(possible) != 1:
        raise InputError(
            f"{path}: the unit of its residuals is not evident; "
            f"give --residual-unit ({' or '.join(possible or _RESIDUAL_UNITS)})"
        )
    (unit,) = possible
    log.warning("%s: taking its residuals to be in %s; give --residual-unit if not", path, unit)
    return unit
