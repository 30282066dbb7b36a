"""Turn Matplotlib figures into inline SVG that takes its colours and its font from the page."""

import io
import re
from contextlib import AbstractContextManager
from typing import Any

import matplotlib.style
import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from monitor.records.arrays import Floats

# Each colour is a placeholder, which `svg` replaces by the style sheet's variable of that name.
_COLOURS = ("data", "event", "soft", "grid", "ink", "card", "watch", "warning", "glitch")
COLOUR = {name: f"#0102{index:02x}" for index, name in enumerate(_COLOURS)}
DATA, EVENT, SOFT, INK = (COLOUR[name] for name in ("data", "event", "soft", "ink"))
WIDE_IN = 12.0
HALF_IN = 5.9

_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "glitch-monitor",
    "font.size": 9.5,
    "text.color": SOFT,
    "figure.facecolor": "none",
    "axes.facecolor": "none",
    "axes.edgecolor": SOFT,
    "axes.labelcolor": SOFT,
    "axes.linewidth": 0.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": COLOUR["grid"],
    "xtick.color": SOFT,
    "ytick.color": SOFT,
    "ytick.major.size": 0,
    "ytick.minor.size": 0,
    "legend.frameon": False,
    "legend.handlelength": 1.4,
    "lines.linewidth": 1.1,
    "lines.markeredgewidth": 0,
}
_LEFT_IN = 0.75
_RIGHT_IN = 0.4
_TOP_IN = 0.32
_BOTTOM_IN = 0.5
_DATE_IN = 0.14  # A time axis may need a second line.
# Points closer than this part of a plot's width and height are drawn as one.
_GRAIN = (600, 60)
_MOST_DOTS = 1500


def styled() -> AbstractContextManager[None]:
    """Return a context that has the report's style, and ignores the user's own matplotlibrc."""
    return matplotlib.style.context(["default", _STYLE])


def panels(width_in: float, height_in: float, rows: int = 1, across: int = 1) -> list[Axes]:
    """Return the axes of a new figure, whose margins are fixed so that the plots line up.

    Panels above each other share their x axis, and panels side by side share their y axis.
    """
    margins = {
        "left": _LEFT_IN / width_in,
        "right": 1 - _RIGHT_IN / width_in,
        "top": 1 - _TOP_IN / height_in,
        "bottom": (_BOTTOM_IN + _DATE_IN * (width_in == WIDE_IN)) / height_in,
        "hspace": 0.14,
        "wspace": 0.08,
    }
    figure = Figure((width_in, height_in))
    grid = figure.subplots(
        rows, across, sharex="col", sharey="row", squeeze=False, gridspec_kw=margins
    )
    return list(grid.flat)


def legend(*all_axes: Axes) -> None:
    """Draw one legend for all the axes, in a line above the first."""
    entries = {
        label: handle
        for axes in all_axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    layout: dict[str, Any] = {"borderaxespad": 0, "columnspacing": 1.0, "handletextpad": 0.4}
    if entries:
        all_axes[0].legend(
            entries.values(), entries, loc="lower right", bbox_to_anchor=(1, 1), ncols=12, **layout
        )


def dots(axes: Axes, x: Floats, y: Floats, marker: str = "o", **style: Any) -> None:
    """Draw only the points that can be told apart, so that thousands do not swell the file."""
    points = np.column_stack([x, y])
    points = points[np.isfinite(points).all(axis=1)]
    if len(points):
        shown = np.column_stack([points[:, 0], axes.yaxis.get_transform().transform(points[:, 1])])
        shown *= _GRAIN / np.maximum(np.ptp(shown, axis=0), 1e-6)
        while len(kept := np.unique(shown.round(), axis=0, return_index=True)[1]) > _MOST_DOTS:
            shown /= 1.3
        axes.plot(*points[kept].T, marker, **style)


def svg(axes: Axes, description: str) -> Markup:
    """Return the axes' figure as SVG.

    No text from a file is ever drawn, so it needs no escaping.
    """
    file = io.StringIO()
    assert isinstance(axes.figure, Figure)
    axes.figure.savefig(file, format="svg")
    text = file.getvalue()
    box = re.findall(r'viewBox="[^"]*"', text)[0]
    text = re.sub(r'<g id="[^"]*"', "<g", text[text.index("</metadata>") + len("</metadata>") :])
    text = re.sub(r"<style.*?</style>", "", text, flags=re.DOTALL)
    text = re.sub(r'(?<=[ "(-])(\d+\.\d\d)\d+(?=[ ")\n])', r"\1", text)
    for name, colour in COLOUR.items():
        text = text.replace(f": {colour}", f": var(--{name})")
    opening = Markup('<svg role="img" aria-label="{}" ').format(description)
    return opening + Markup(f"{box}>" + re.sub(r"\s+", " ", text))
