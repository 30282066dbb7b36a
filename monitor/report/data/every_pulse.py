"""Count every pulse's log10 B into a grid as fine as a plot can show, for the paper's Figure 1.

A grid takes the same memory, and the same room on the page, for ten days as for ten minutes.
"""

import json
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from monitor.records.alerts import SpinUp
from monitor.records.arrays import DAY_S, Floats, Integers, Table
from monitor.records.rotations import Status
from monitor.report.data.events import Events
from monitor.report.data.time_axes import NEAR_GLITCH_S, Timeline
from monitor.store.reader import Results

LN_10 = math.log(10)
# A null so near a glitch is the zero of time, as in the paper.
_NULL_REACH_S = 60.0
_COLUMNS = 400
_ROWS = 110
# The axis is linear within about this of 0, where the quasi-nulls are, and then logarithmic.
_LINEAR_LOG10_BF = 4.0
# The axis always reaches from pure noise to a plain pulse.
_LEAST_RANGE_LOG10_BF = (-6.0, 10.0)


def height_of(log10_bf: ArrayLike) -> Floats:
    return np.asarray(np.arcsinh(np.divide(log10_bf, _LINEAR_LOG10_BF)))


@dataclass(frozen=True)
class Cloud:
    """A cloud holds the pulses of one panel."""

    timeline: Timeline
    zero_mjd: float | None
    """Seconds are counted from this time. If it is None, they are counted along the timeline."""
    edges_s: Floats
    counts: Integers
    """The pulses are counted by row of log10 B and by column of time."""

    def seconds_of(self, table: Table) -> Floats:
        """Return where rotations lie in the panel, by `pulse` and `mjd`, or NaN if outside it."""
        place_s = self.timeline.place_of(table)
        if self.zero_mjd is None:
            return place_s
        seconds = (table["mjd"] - self.zero_mjd) * DAY_S
        inside = (self.edges_s[0] <= seconds) & (seconds <= self.edges_s[-1])
        return np.where(inside & np.isfinite(place_s), seconds, np.nan)

    def seconds_at(self, mjd: float) -> float:
        """Return where a time lies in the panel, or NaN if it is beyond the ends."""
        place_s = self.timeline.place_at(mjd)
        if self.zero_mjd is None or math.isnan(place_s):
            return place_s
        return (mjd - self.zero_mjd) * DAY_S


@dataclass(frozen=True)
class EveryPulse:
    heights: Floats
    """These are the rows' edges. One is the threshold, so no pulse is drawn on its wrong side."""
    whole: Cloud
    near: Cloud | None
    """This panel holds the pulses within an hour of the last glitch, if there are any."""
    from_null: bool
    """This is true if `near` counts its seconds from a null, and not from the spin-up."""
    far: Cloud | None
    """This panel is no longer than `near`, and lies as far from any glitch as the data allows."""
    below: int
    """This many pulses lie under the threshold."""
    unfitted: int
    """This many pulses have no veto and no Bayes factor."""

    @property
    def pulses(self) -> int:
        return int(self.whole.counts.sum())


def every_pulse_of(
    results: Results,
    timeline: Timeline,
    events: Events,
    glitches: list[SpinUp],
    threshold_ln_bf: float,
) -> EveryPulse | None:
    """Return the panels, or None unless pulses of a run with `confirm.every_pulse` are kept."""
    runs = (json.loads(run["settings"]) for run in results.rows("SELECT settings FROM runs"))
    fitted = timeline.cells[np.isfinite(timeline.cells["ln_bf_max"])]
    if not (len(fitted) and any(run["confirm"].get("every_pulse") for run in runs)):
        return None
    extremes = fitted["ln_bf_min"], fitted["ln_bf_max"], events.standing["ln_bf"]
    heights = _row_edges(np.concatenate([*extremes, events.broad["ln_bf"]]), threshold_ln_bf)
    whole = _blank(timeline, None, heights)
    near = None
    far = None
    from_null = False
    glitch = glitches[-1] if glitches else None
    if glitch and (around := timeline.around(glitch.epoch_mjd, NEAR_GLITCH_S)):
        null_mjd = _null_at(glitch, events.standing)
        from_null = null_mjd is not None
        near = _blank(around, glitch.epoch_mjd if null_mjd is None else null_mjd, heights)
        if control := _control(fitted, glitches, float(np.ptp(near.edges_s))):
            far = _blank(control, float(control.start_mjd.min()), heights)

    below = unfitted = 0
    for batch in results.pulses():
        sound = ~np.isin(batch["status"], (Status.VETOED, Status.MISSING))
        rows = batch.compress(sound & np.isfinite(batch["ln_bf"]))
        below += int((rows["ln_bf"] < threshold_ln_bf).sum())
        unfitted += int(sound.sum()) - len(rows)
        row = _bin_of(height_of(rows["ln_bf"].astype(np.float64) / LN_10), heights)
        for cloud in filter(None, (whole, near, far)):
            inside = np.isfinite(seconds := cloud.seconds_of(rows))
            np.add.at(cloud.counts, (row[inside], _bin_of(seconds[inside], cloud.edges_s)), 1)
    return EveryPulse(heights, whole, near, from_null, far, below, unfitted)


def _row_edges(ln_bf: Floats, threshold_ln_bf: float) -> Floats:
    threshold = float(height_of(threshold_ln_bf / LN_10))
    heights = height_of(np.append(ln_bf[np.isfinite(ln_bf)] / LN_10, _LEAST_RANGE_LOG10_BF))
    low = min(heights.min() - threshold, 0)
    high = max(heights.max() - threshold, 0)
    step = (high - low) / _ROWS
    return threshold + step * np.arange(math.floor(low / step), math.floor(high / step) + 2)


def _blank(timeline: Timeline, zero_mjd: float | None, heights: Floats) -> Cloud:
    if zero_mjd is None:
        edges_s = np.linspace(0, timeline.length_s, _COLUMNS + 1)
    else:
        ends_mjd = np.linspace(timeline.start_mjd.min(), timeline.end_mjd.max(), _COLUMNS + 1)
        edges_s = (ends_mjd - zero_mjd) * DAY_S
    return Cloud(timeline, zero_mjd, edges_s, np.zeros((len(heights) - 1, _COLUMNS), np.int64))


def _bin_of(values: Floats, edges: Floats) -> Integers:
    """Return each value's bin. A value that rounding has put past an end goes in the end bin."""
    return np.searchsorted(edges[1:-1], values, "right")


def _null_at(glitch: SpinUp, events: Table) -> float | None:
    nulls_mjd = events["mjd"][events["kind"] == Status.FULL_NULL.label]
    apart_s = np.abs(nulls_mjd - glitch.epoch_mjd) * DAY_S
    return float(nulls_mjd[apart_s.argmin()]) if (apart_s < _NULL_REACH_S).any() else None


def _control(cells: Table, glitches: list[SpinUp], length_s: float) -> Timeline | None:
    """Return up to `length_s` of one observation, around the cell furthest from any glitch."""
    apart_s = np.full(len(cells), np.inf)
    for glitch in glitches:
        apart_s = np.minimum(apart_s, np.abs(cells["start_mjd"] - glitch.epoch_mjd) * DAY_S)
    furthest = cells[apart_s.argmax()]
    reach_s = min(length_s, apart_s.max() - NEAR_GLITCH_S)
    if reach_s <= 0:
        return None
    cells = cells[cells["observation"] == furthest["observation"]]
    start_s = (cells["start_mjd"] - furthest["start_mjd"]) * DAY_S
    first_s = start_s[start_s >= -reach_s].min()
    chosen = (start_s >= first_s) & (start_s < min(first_s + length_s, reach_s))
    return Timeline(cells[chosen]) if chosen.any() else None
