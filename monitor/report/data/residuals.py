"""Work out the timing residuals to plot.

Those of single pulses hold within one observation, and the folding's own zero and period are taken
out. Those of the TOAs are connected in phase from one observation to the next.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from monitor.records.alerts import SpinUp
from monitor.records.arrays import DAY_S, Flags, Floats, Table, join
from monitor.report.data.profiles import noise_of
from monitor.report.data.time_axes import Timeline
from monitor.store.phases import Phases

_POINTS = 500
_FEWEST_POINTS = 12  # An observation gets this many, however narrow it is on the plot.
_JUMP_SIGMA = 10.0
RESIDUAL = np.dtype([(name, "f8") for name in ("mjd", "residual_s", "error_s")])
"""A residual is positive for a late TOA."""

# TOAs that span more than these can measure F1, and then F2.
_TERM_SPANS_S = np.array([2, 100]) * DAY_S
# A close view of a glitch has so many TOAs after it, or as many as come in the length of its gap.
_TOAS_AFTER = 15
_FEWEST_FITTED = 3
# A TOA with so many times the usual error, as in the minute of a clock step, would set the scale.
_ROUGH = 30.0


@dataclass(frozen=True)
class Residuals:
    """These residuals are means over consecutive pulses of one observation."""

    mjd: Floats
    place_s: Floats
    residual_s: Floats
    jumps: int
    """The zero of the residuals was found to have changed this many times."""


def residuals_of(timeline: Timeline, glitch_mjds: list[float]) -> Iterator[Residuals]:
    """Yield each observation's residuals, less a line fitted up to its first glitch or its end."""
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
    """Return the residuals with the jumps in their zero taken out, and the number of jumps.

    A jump is a step that is far from the slope around it. A glitch changes only the slope.
    """
    step_s = np.diff(time_s)
    expected_s = median_filter(np.diff(residual_s) / step_s, 9, mode="mirror") * step_s
    flat_s = residual_s - np.append(0, np.cumsum(expected_s))
    excess_s = np.diff(median_filter(flat_s, 3, mode="nearest"))  # One stray point is no jump.
    # The slope is less sure across a gap.
    jump = np.abs(excess_s) > _JUMP_SIGMA * noise_of(flat_s) * step_s / np.median(step_s)
    count = np.count_nonzero(np.diff(jump, prepend=False) & jump)
    return residual_s - np.append(0, np.cumsum(excess_s * jump)), int(count)


def between_glitches(phases: Phases) -> Table:
    """Return the residuals from a spin fitted to each stretch between glitches."""
    starts = np.flatnonzero(np.diff(phases.table["stretch"])) + 1
    parts = [
        _residuals(phases, stretch, np.ones(len(stretch), bool))
        for stretch in np.split(phases.table, starts)
    ]
    return join(parts)


def about_glitch(phases: Phases, glitch: SpinUp) -> Table:
    """Return the residuals near a glitch, from the spin before it. There may be none."""
    table = phases.table
    first = table["mjd"].searchsorted(glitch.epoch_mjd)
    if not 0 < first < len(table) or phases.reference == "telescope":
        return np.empty(0, RESIDUAL)
    after = table[table["stretch"] == table["stretch"][first]]
    until_mjd = 3 * after["mjd"][0] - 2 * glitch.epoch_mjd
    after = after[: max(np.count_nonzero(after["mjd"] < until_mjd), _TOAS_AFTER)]
    before = table[table["stretch"] == table["stretch"][first - 1]]
    # The earlier spin is carried on for no more than half as long as it was fitted for.
    since_mjd = before["mjd"][-1] - 2 * (after["mjd"][-1] - glitch.epoch_mjd)
    fitted = max(int(np.count_nonzero(before["mjd"] > since_mjd)), _FEWEST_FITTED)
    near = join([before[-fitted:], after])
    return _residuals(phases, near, near["mjd"] < glitch.epoch_mjd)


def weighted_rms_s(residuals: Table) -> float:
    weights = residuals["error_s"] ** -2.0
    return float(np.sqrt(np.average(residuals["residual_s"] ** 2, weights=weights)))


def _residuals(phases: Phases, toas: Table, is_fitted: Flags) -> Table:
    """Return the residuals from a polynomial, with an offset for each system, fitted to some TOAs.

    The table is empty if there are too few TOAs to fit.
    """
    time_s = toas["time_s"] - toas["time_s"][is_fitted].mean()
    span_s = np.ptp(time_s[is_fitted])
    offsets: Floats = toas["system"][:, None] == np.unique(toas["system"][is_fitted])[1:]
    # The Earth's motion bends the phase within an hour.
    wanted = 3 if phases.reference == "telescope" else 1 + _TERM_SPANS_S.searchsorted(span_s)
    degree = min(wanted, is_fitted.sum() - offsets.shape[1] - 2)
    if degree < 1 or not span_s:
        return np.empty(0, RESIDUAL)
    terms = np.hstack([np.vander(time_s / span_s, degree + 1), offsets])
    weights = is_fitted / toas["error_s"]
    coefficients = np.linalg.lstsq(terms * weights[:, None], toas["lead_s"] * weights)[0]
    residuals = np.empty(len(toas), RESIDUAL)
    residuals[["mjd", "error_s"]] = toas[["mjd", "error_s"]]
    residuals["residual_s"] = terms @ coefficients - toas["lead_s"]
    return residuals.compress(toas["error_s"] < _ROUGH * np.median(toas["error_s"]))
