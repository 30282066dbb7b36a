"""Draw the paper's Figure 1: log10 B of every pulse against time, at a glitch and away from it."""

from typing import Any

import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from numpy.typing import NDArray

from monitor.records.arrays import DAY_S, Floats
from monitor.report.data.events import spread
from monitor.report.data.every_pulse import LN_10, Cloud, EveryPulse, height_of
from monitor.report.plots.canvas import COLOUR, DATA, EVENT, INK, WIDE_IN, dots, legend, panels, svg
from monitor.report.plots.time_series import time_axis
from monitor.report.study import Study

_HEIGHT_IN = 4.2
_DOT_PT = 2.6
_TICKS_LOG10_BF = (-10, -5, -2, 0, 2, 5, 10, 30, 100, 300, *(10**power for power in range(3, 7)))
# Each deeper shade takes this many times as many pulses.
_SHADE_RATIO = 4
_GLITCH_SIGMA = 2
_MOST_GLITCHES = 60


def figure_1(study: Study, found: EveryPulse) -> list[Markup]:
    """Draw the paper's panels if there is a glitch, and all the data if those leave any out."""
    plots = [_at_glitch(study, found, found.near)] if found.near else []
    if not found.near or found.near.counts.sum() < found.pulses:
        plots.append(_whole(study, found))
    return plots


def _at_glitch(study: Study, found: EveryPulse, near: Cloud) -> Markup:
    clouds = [near, found.far] if found.far else [near]
    across = panels(WIDE_IN, _HEIGHT_IN, across=len(clouds))
    zeros = ("the null at " if found.from_null else "the spin-up at ", "")
    names = ("About the glitch", "Away from any glitch")
    for axes, cloud, zero, name in zip(across, clouds, zeros, names, strict=False):
        assert cloud.zero_mjd is not None
        _draw(axes, study, found, cloud)
        axes.set_xlim(*cloud.edges_s[[0, -1]] + np.ptp(cloud.edges_s) * np.array([-0.004, 0.004]))
        axes.set_xlabel(f"{name}: time from {zero}{study.when(cloud.zero_mjd)} (s)")
    _shade_glitches(across[0], study, near)
    return _finished(across, "log10 B of every pulse, about the glitch")


def _whole(study: Study, found: EveryPulse) -> Markup:
    [axes] = panels(WIDE_IN, _HEIGHT_IN)
    _draw(axes, study, found, found.whole)
    _shade_glitches(axes, study, found.whole)
    time_axis([axes], study, study.timeline)
    return _finished([axes], "log10 B of every pulse against time")


def _draw(axes: Axes, study: Study, found: EveryPulse, cloud: Cloud) -> None:
    look: dict[str, Any] = {"color": DATA, "alpha": 0.75}
    least = 1
    while least <= cloud.counts.max():
        strokes = _strokes(cloud.counts >= least, cloud.edges_s, found.heights)
        axes.plot(*strokes, lw=_DOT_PT, solid_capstyle="round", snap=False, **look)
        least = least * _SHADE_RATIO
        look = {"color": INK, "alpha": 0.16}
    axes.plot([], [], "o", color=DATA, ms=_DOT_PT, label="pulse")

    events = study.events.standing
    broad = study.events.broad
    for rows, marker, style in (
        (events, "o", {"color": EVENT, "ms": 5.5, "label": "event"}),
        (broad, "D", {"color": INK, "ms": 4.5, "label": "broad"}),
    ):
        dots(axes, cloud.seconds_of(rows), height_of(rows["ln_bf"] / LN_10), marker, **style)
    threshold = study.model.threshold_ln_bf
    label = f"threshold, ln B = {threshold:g}"
    axes.axhline(float(height_of(threshold / LN_10)), color=EVENT, ls="--", lw=0.9, label=label)
    labels = [f"{tick:,}".replace("-", "\N{MINUS SIGN}") for tick in _TICKS_LOG10_BF]
    axes.set_yticks(height_of(_TICKS_LOG10_BF), labels)
    axes.set_ylim(found.heights[0] - 0.1, found.heights[-1] + 0.1)


def _strokes(filled: NDArray[np.bool_], edges_s: Floats, heights: Floats) -> tuple[Floats, Floats]:
    """Return one broken line, with a stroke for each run of filled cells in a row.

    A run of one cell is drawn as a round dot.
    """
    row, column = np.nonzero(np.diff(filled, prepend=False, append=False))
    width_s = edges_s[1] - edges_s[0]
    middles = (heights[1:] + heights[:-1]) / 2
    # A stroke reaches just past the middles of its end columns, as a line of no length may be left
    # undrawn.
    ends_s = edges_s[column].reshape(-1, 2) + width_s * np.array([0.45, -0.45])
    x = np.column_stack([ends_s, np.full(len(ends_s), np.nan)])
    return x.ravel(), middles[row[::2]].repeat(3)


def _shade_glitches(axes: Axes, study: Study, cloud: Cloud) -> None:
    """Shade each glitch's time. The shading has an edge, so that a few seconds show among days."""
    for glitch in spread(study.glitches, _MOST_GLITCHES):
        reach = _GLITCH_SIGMA * glitch.epoch_error_s / DAY_S
        ends_s = [cloud.seconds_at(glitch.epoch_mjd + side * reach) for side in (-1, 0, 1)]
        if np.isfinite(ends_s[1]):
            look: dict[str, Any] = {"color": COLOUR["warning"], "alpha": 0.4, "lw": 1.5}
            axes.axvspan(np.nanmin(ends_s), np.nanmax(ends_s), label="glitch", **look)


def _finished(across: list[Axes], description: str) -> Markup:
    across[0].set_ylabel("log₁₀ B, pulse against null")
    legend(*across)
    return svg(across[0], description)
