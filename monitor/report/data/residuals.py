"""Timing residuals to plot. The folding's own zero and period are taken out."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from monitor.records.arrays import DAY_S, Floats, Table
from monitor.report.data.profiles import noise_of
from monitor.report.data.time_axes import Timeline

_POINTS = 500
_FEWEST_POINTS = 12  # In an observation, however narrow it is on the plot.
_JUMP_SIGMA = 10.0


@dataclass(frozen=True)
class Residuals:
    """Means over consecutive pulses of one observation."""

    mjd: Floats
    place_s: Floats
    residual_s: Floats
    jumps: int
    """How often the zero was found to have changed."""


def residuals_of(timeline: Timeline, glitch_mjds: list[float]) -> Iterator[Residuals]:
    """Each observation, less a line through all of it, or through what precedes its glitch."""
    for index, cells in enumerate(np.split(timeline.cells, timeline.first_cells[1:])):
        start_mjd = timeline.start_mjd[index]
        length_s = timeline.joins_s[index + 1] - timeline.joins_s[index]
        step_s = min(timeline.length_s / _POINTS, length_s / _FEWEST_POINTS)
        time_s, residual_s = _means(cells, start_mjd, step_s)
        if len(time_s) < 3:
            continue
        residual_s, jumps = _less_jumps(time_s, residual_s)
        glitches_s = [(mjd - start_mjd) * DAY_S for mjd in glitch_mjds]
        before = time_s < min((s for s in glitches_s if s > time_s[2]), default=np.inf)
        residual_s -= np.polyval(np.polyfit(time_s[before], residual_s[before], 1), time_s)
        mjd = start_mjd + time_s / DAY_S
        yield Residuals(mjd, timeline.joins_s[index] + time_s, residual_s, jumps)


def _means(cells: Table, start_mjd: float, step_s: float) -> tuple[Floats, Floats]:
    start_s = (cells["start_mjd"] - start_mjd) * DAY_S
    point = (start_s / step_s).astype(np.int64)
    count, time_s, residual_s = (
        np.bincount(point, values)
        for values in (
            cells["timed"],
            cells["timed_s"] + cells["timed"] * start_s,
            cells["residual_s"],
        )
    )
    # A point with few pulses would stand out by its noise alone.
    kept = count > count.max() / 8
    return time_s[kept] / count[kept], residual_s[kept] / count[kept]


def _less_jumps(time_s: Floats, residual_s: Floats) -> tuple[Floats, int]:
    """A jump is a step far from the slope about it. A glitch changes the slope, and makes none."""
    step_s = np.diff(time_s)
    expected_s = median_filter(np.diff(residual_s) / step_s, 9, mode="mirror") * step_s
    flat_s = residual_s - np.append(0, np.cumsum(expected_s))
    surprise_s = np.diff(median_filter(flat_s, 3, mode="nearest"))  # One stray point is no jump.
    # The slope is less sure across a gap.
    jump = np.abs(surprise_s) > _JUMP_SIGMA * noise_of(flat_s) * step_s / np.median(step_s)
    count = np.count_nonzero(np.diff(jump, prepend=False) & jump)
    return residual_s - np.append(0, np.cumsum(surprise_s * jump)), int(count)
