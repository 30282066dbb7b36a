"""Lay out a store's rotations on the two axes of time that the report uses beside the MJD.

A `Timeline` is a plot's axis, which skips long gaps. It is made of some thousands of cells, to
which all the rotations are reduced in one pass. A `LiveClock` counts only live time.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from monitor.records.arrays import DAY_S, Floats, Table, join
from monitor.records.rotations import Status
from monitor.store.reader import Results
from monitor.store.schema import BETWEEN, LIVE, MISSING
from monitor.store.set_aside import REASONS
from monitor.vetoes.rules import SET_ASIDE

NEAR_GLITCH_S = 3600.0
# The plots skip a gap that is over both these limits, and begin a new observation after it.
_GAP_S = 60.0
_GAP_ROTATIONS = 100
_CELLS = 20_000
_NEAR_GLITCH_ROTATIONS = 32

_SUMS = ("rotations", "live_s", "vetoed", "snr_n", "snr", "timed", "residual_s", "timed_s")
_EXTREMES = ("snr_min", "snr_max", "ln_bf_min", "ln_bf_max")
CELL = np.dtype(
    [
        *((name, "i8") for name in ("first_pulse", "last_pulse", "observation")),
        *((name, "f8") for name in ("start_mjd", "end_mjd", *_SUMS, *_EXTREMES)),
    ]
)
"""A cell sums consecutive rotations of one observation. Its S/N, ln B and residuals omit events.

`snr` is a sum over `snr_n` rotations. `residual_s` and `timed_s` are sums over `timed` rotations,
of their residuals and of their times after `start_mjd`.
"""
Span = tuple[float, float]
"""A span runs from one MJD to another."""
Stretch = tuple[float, float]
"""A stretch runs from one moment to another, in seconds of live time."""


def cells_of(results: Results, glitch_mjds: list[float]) -> Table:
    """Reduce all the rotations to cells, which are finer near a glitch for its close-up."""
    [size] = results.rows("SELECT total(length(records) / record_bytes) AS rotations FROM pages")
    stride = 1 + int(size["rotations"]) // _CELLS
    parts = [np.empty(0, CELL)]
    observation = -1
    for rows, begins in _recorded(results):
        first = begins | (np.arange(len(rows)) % stride == 0)
        for mjd in glitch_mjds:
            near = np.abs(rows["mjd"][::_NEAR_GLITCH_ROTATIONS] - mjd) < NEAR_GLITCH_S / DAY_S
            first[::_NEAR_GLITCH_ROTATIONS] |= near & (stride > _NEAR_GLITCH_ROTATIONS)
        cells = _reduce(rows, np.flatnonzero(first))
        cells["observation"] = observation + np.cumsum(begins[first])
        observation = int(cells["observation"][-1])
        parts.append(cells)
    return join(parts)


def _recorded(results: Results) -> Iterator[tuple[Table, np.typing.NDArray[np.bool_]]]:
    """Yield batches of the rotations to draw, with flags for those that begin an observation."""
    last_mjd = -np.inf
    has_others = bool(results.time_by_cause().keys() - {MISSING, BETWEEN, *REASONS})
    for batch in results.pulses():
        is_set_aside = has_others & np.isin(batch["veto"], SET_ASIDE)
        rows = batch.compress((batch["status"] != Status.MISSING) & ~is_set_aside)
        if len(rows):
            step_s = np.diff(rows["mjd"], prepend=last_mjd) * DAY_S
            gap = (step_s > _GAP_S) & (step_s > _GAP_ROTATIONS * rows["period_s"])
            yield rows, gap | (step_s < 0)
            last_mjd = rows["mjd"][-1]


def _reduce(rows: Table, starts: np.typing.NDArray[np.intp]) -> Table:
    def total(values: np.typing.ArrayLike) -> Floats:
        return np.asarray(np.add.reduceat(np.asarray(values, np.float64), starts))

    cells = np.empty(len(starts), CELL)
    lengths = np.diff(starts, append=len(rows))
    first = rows[starts]
    last = rows[starts + lengths - 1]
    cells["first_pulse"] = first["pulse"]
    cells["last_pulse"] = last["pulse"]
    cells["start_mjd"] = first["mjd"]
    cells["end_mjd"] = last["mjd"] + last["period_s"].astype(np.float64) / DAY_S
    cells["rotations"] = lengths
    cells["live_s"] = total(rows["live"] * rows["period_s"])
    cells["vetoed"] = total(rows["status"] == Status.VETOED)

    usual = rows["status"] == Status.PULSE
    snr = np.where(usual | (rows["status"] == Status.VETOED), rows["snr"], np.nan)
    snr[np.isinf(snr)] = np.nan
    cells["snr_n"] = total(~np.isnan(snr))
    cells["snr"] = total(np.nan_to_num(snr))
    for name, values in (("snr", snr), ("ln_bf", np.where(usual, rows["ln_bf"], np.nan))):
        cells[f"{name}_min"] = np.fmin.reduceat(values, starts)
        cells[f"{name}_max"] = np.fmax.reduceat(values, starts)
    timed = usual & np.isfinite(rows["residual_s"])
    cells["timed"] = total(timed)
    cells["residual_s"] = total(np.where(timed, rows["residual_s"], 0))
    cells["timed_s"] = total(timed * (rows["mjd"] - first["mjd"].repeat(lengths))) * DAY_S
    return cells


def middle_s(faint: Table) -> Floats:
    """Return the live time at the middle of each event or dip."""
    return np.asarray(faint["live_s"] - faint["period_s"] / 2)


def during(faint: Table, stretches: list[Stretch]) -> Table:
    """Return the events or dips in the stretches, which must be in order and must not overlap."""
    return faint.compress(np.ravel(stretches).searchsorted(middle_s(faint), "right") % 2 == 1)


class Timeline:
    """A timeline lays the observations end to end. A place is a number of seconds along it."""

    def __init__(self, cells: Table) -> None:
        self.cells = cells
        begins = np.diff(cells["observation"], prepend=-1) != 0
        self.first_cells = np.flatnonzero(begins)
        self.start_mjd = cells["start_mjd"][self.first_cells]
        self.end_mjd = cells["end_mjd"][np.append(self.first_cells[1:], len(cells)) - 1]
        self.joins_s = np.append(0, np.cumsum(self.end_mjd - self.start_mjd) * DAY_S)
        self.length_s = float(self.joins_s[-1])
        self.cell_s = self._place(cells["start_mjd"], np.cumsum(begins) - 1)

    def _place(self, mjd: ArrayLike, observation: np.typing.NDArray[np.intp]) -> Floats:
        start, end = self.start_mjd[observation], self.end_mjd[observation]
        return np.asarray(self.joins_s[observation] + (np.clip(mjd, start, end) - start) * DAY_S)

    def place_of(self, table: Table) -> Floats:
        """Return the places of rotations, by `pulse` and `mjd`, or NaN for any not on the line."""
        firsts = self.cells["first_pulse"][self.first_cells]
        observation = np.searchsorted(firsts, table["pulse"], "right") - 1
        lasts = self.cells["last_pulse"][np.append(self.first_cells[1:], 0) - 1]
        inside = (observation >= 0) & (table["pulse"] <= lasts[observation])
        return np.where(inside, self._place(table["mjd"], observation), np.nan)

    def place_at(self, mjd: float) -> float:
        """Return a time's place: the join if it is in a gap, and NaN if it is outside the data."""
        if not self.start_mjd.min() <= mjd <= self.end_mjd.max() + 1 / DAY_S:
            return np.nan
        nearest = np.maximum(self.start_mjd - mjd, mjd - self.end_mjd).argmin(keepdims=True)
        return float(self._place(mjd, nearest)[0])

    def mjd_at(self, place_s: float) -> float:
        observation = np.searchsorted(self.joins_s[1:-1], place_s, "right")
        return float(self.start_mjd[observation] + (place_s - self.joins_s[observation]) / DAY_S)

    def around(self, mjd: float, reach_s: float) -> "Timeline | None":
        near = np.abs(self.cells["start_mjd"] - mjd) * DAY_S < reach_s
        return Timeline(self.cells[near]) if near.any() else None


@dataclass(frozen=True)
class LiveClock:
    """This converts between MJD and live time.

    It is exact at each hour, cell, event and dip, and linear between them.
    """

    mjd: Floats
    live_s: Floats

    @classmethod
    def of(cls, results: Results, cells: Table, *faint: Table) -> Self:
        query = "SELECT hour, total(nanoseconds * (cause = ?)) / 1e9 AS s FROM tallies GROUP BY 1"
        hour, hour_s = np.array([[*row.values()] for row in results.rows(query, LIVE)]).T
        by_hour_s = np.cumsum(hour_s)
        total_s = hour_s.sum()
        # The cells are counted back from the end, because the first ones may have been removed.
        by_cell_s = total_s - cells["live_s"].sum() + np.cumsum(cells["live_s"])
        knots = np.hstack(
            [
                [hour / 24, by_hour_s - hour_s],
                [(hour + 1) / 24, by_hour_s],
                [cells["start_mjd"], by_cell_s - cells["live_s"]],
                [cells["end_mjd"], by_cell_s],
                *([each["mjd"] + each["period_s"] / DAY_S, each["live_s"]] for each in faint),
            ]
        )
        mjd, live_s = knots[:, np.argsort(knots[0], kind="stable")]
        return cls(mjd, np.maximum.accumulate(live_s).clip(0, total_s))

    @property
    def total_s(self) -> float:
        return float(self.live_s[-1])

    def live_at(self, mjd: float) -> float:
        return float(np.interp(mjd, self.mjd, self.live_s))

    def mjd_at(self, live_s: float) -> float:
        # Stay inside the ends by more than the rounding of the knots. Otherwise the result could
        # fall anywhere in the empty part of the first or last hour.
        margin_s = min(1e-2, self.total_s / 2) + 1e-7 * self.total_s
        inside_s = np.clip(live_s, margin_s, self.total_s - margin_s)
        return float(np.interp(inside_s, self.live_s, self.mjd))
