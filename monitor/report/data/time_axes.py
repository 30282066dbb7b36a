"""The two kinds of time beside the MJD: a plot's, which skips long gaps, and live time."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from monitor.records.arrays import DAY_S, Floats, Table
from monitor.store.reader import Results
from monitor.store.schema import LIVE

Span = tuple[float, float]
"""From one MJD to another."""
Stretch = tuple[float, float]
"""From one moment to another, in seconds of live time."""


def middle_s(faint: Table) -> Floats:
    """The live time at the middle of each event or dip."""
    return np.asarray(faint["live_s"] - faint["period_s"] / 2)


def during(faint: Table, stretches: list[Stretch]) -> Table:
    """Those events or dips that lie in the stretches, which are in order and do not overlap."""
    return faint.compress(np.ravel(stretches).searchsorted(middle_s(faint), "right") % 2 == 1)


class Timeline:
    """Observations laid end to end. A place is a number of seconds along them."""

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
        """Of rotations, by their `pulse` and `mjd`; NaN for those that are not on the line."""
        firsts = self.cells["first_pulse"][self.first_cells]
        observation = np.searchsorted(firsts, table["pulse"], "right") - 1
        lasts = self.cells["last_pulse"][np.append(self.first_cells[1:], 0) - 1]
        inside = (observation >= 0) & (table["pulse"] <= lasts[observation])
        return np.where(inside, self._place(table["mjd"], observation), np.nan)

    def place_at(self, mjd: float) -> float:
        """A time in a gap is put at the join; one before or after all the data is NaN."""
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
    """The live time up to an MJD: exact at each hour, cell, event and dip; linear between."""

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
        # Just inside the ends, past the rounding of the knots, lest the hours about them count.
        margin_s = min(1e-2, self.total_s / 2) + 1e-7 * self.total_s
        inside_s = np.clip(live_s, margin_s, self.total_s - margin_s)
        return float(np.interp(inside_s, self.live_s, self.mjd))
