"""Plot the TOAs. The axis of time keeps its gaps, since most glitches come in them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes

from monitor.records.alerts import SpinUp
from monitor.records.arrays import DAY_S, Floats, Table
from monitor.report.data.events import spread
from monitor.report.plots.canvas import COLOUR, DATA, WIDE_IN, dots, legend, panels, svg
from monitor.report.study import Study
from monitor.store.track import Track

_MOST_GLITCHES = 60
_MOST_ERROR_BARS = 200
_SHORTEST_AXIS_DAYS = 600 / DAY_S
_PHONE_IN = 4.0
_TICK_IN = 1.3


class _Series(NamedTuple):
    mjd: Floats
    value: Floats
    error: Floats
    label: str


def frequency_plot(study: Study, track: Track) -> Markup:
    return _plot(study, [_frequency(track, slice(None))], "Spin frequency against time")


def residuals_plot(study: Study, residuals: Table) -> Markup:
    return _plot(study, [_residuals(residuals, "Residual")], "Residuals of the TOAs against time")


def glitch_plot(study: Study, track: Track, residuals: Table) -> Markup:
    first, last = residuals["mjd"][[0, -1]]
    near = slice(track.mjd.searchsorted(first), track.mjd.searchsorted(last, "right"))
    both = [_frequency(track, near), _residuals(residuals, "From the earlier spin")]
    return _plot(study, both, "Frequency and residuals about a glitch")


def mark_glitches(axes: Axes, glitches: list[SpinUp], place_of: Callable[[float], float]) -> None:
    """Draw a line at each glitch, or shade its gap if it came in one. `place_of` may give NaN."""
    look: dict[str, Any] = {"color": COLOUR["glitch"], "zorder": 1}
    for glitch in spread(glitches, _MOST_GLITCHES):
        if glitch.gap_start_mjd and glitch.gap_end_mjd:
            ends = place_of(glitch.gap_start_mjd), place_of(glitch.gap_end_mjd)
            if np.isfinite(ends).any():  # The edge keeps a narrow gap in sight.
                extent = np.nanmin(ends), np.nanmax(ends)
                axes.axvspan(*extent, alpha=0.2, lw=1.5, label="gap with a spin-up", **look)
        elif np.isfinite(place := place_of(glitch.epoch_mjd)):
            axes.axvline(place, lw=1.2, label="spin-up", **look)


def _frequency(track: Track, shown: slice) -> _Series:
    change, error = (each[shown] * 1e6 for each in (track.delta_nu_over_nu, track.error))
    return _Series(track.mjd[shown], change, error, "Δ\u03bd/\u03bd (10⁻⁶)")


def _residuals(residuals: Table, name: str) -> _Series:
    unit, unit_s = ("s", 1.0) if np.ptp(residuals["residual_s"]) > 2 else ("ms", 1e-3)
    residual, error = (residuals[column] / unit_s for column in ("residual_s", "error_s"))
    return _Series(residuals["mjd"], residual, error, f"{name} ({unit})")


def _plot(study: Study, all_series: list[_Series], description: str) -> Markup:
    """Draw a wide and a narrow plot, as a phone would show only the start of the wide one."""
    wide, narrow = (svg(_draw(study, all_series, w), description) for w in (WIDE_IN, _PHONE_IN))
    return Markup('<div class="desk">{}</div><div class="phone">{}</div>').format(wide, narrow)


def _draw(study: Study, all_series: list[_Series], width_in: float) -> Axes:
    rows = panels(width_in, 1.4 + 1.6 * len(all_series), rows=len(all_series))
    scale = 1.0 if study.dated else DAY_S
    mjd = all_series[-1].mjd
    margin = max(0.02 * np.ptp(mjd), (_SHORTEST_AXIS_DAYS - np.ptp(mjd)) / 2)
    ends = np.array([mjd[0] - margin, mjd[-1] + margin]).clip(0)
    glitches = [glitch for glitch in study.glitches if ends[0] <= glitch.epoch_mjd <= ends[1]]
    for axes, (mjd, value, error, label) in zip(rows, all_series, strict=True):
        has_bars = max(len(each.mjd) for each in all_series) <= _MOST_ERROR_BARS
        dots(axes, mjd * scale, value, color=DATA, ms=3, label="TOA" + ", ± 1 \u03c3" * has_bars)
        if has_bars:
            axes.vlines(mjd * scale, value - error, value + error, DATA, lw=0.6, alpha=0.5)
        axes.set_ylabel(label)
        mark_glitches(axes, glitches, lambda each: each * scale)
    rows[-1].set_xlim(*ends * scale)
    rows[-1].locator_params(axis="x", nbins=int(width_in / _TICK_IN))
    rows[-1].set_xlabel(f"MJD ({study.time_scale})" if study.dated else "Time from the start (s)")
    legend(*rows)
    return rows[0]
