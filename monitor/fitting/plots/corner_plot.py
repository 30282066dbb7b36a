"""Plot the posterior, two parameters at a time."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import corner
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from monitor.fitting.plots import labels, style
from monitor.records.arrays import Floats

_PANEL_IN = 0.85
_BINS = 24
_FEWEST_FOR_HISTOGRAM = 10
_FEWEST_FOR_CONTOURS = 150
# An axis is logarithmic if the 99th percentile is this many times the median, as most samples would
# share one bin of a linear axis. For an exponential the ratio is 6.6. A width is compared with its
# least value instead of its median.
_LONG_TAIL = 12


class _Column(NamedTuple):
    quantity: labels.Quantity
    values: Floats
    """The values are in the axis's units, and are NaN where a coefficient is at its spike."""
    view: tuple[float, float]
    edges: Floats
    """These edges of the parameter's prior are in view."""


def plot_corner(result: Any, names: Sequence[str], priors: Mapping[str, Any]) -> Figure | None:
    """Plot those of the named parameters that vary, or return None if none does.

    A coefficient's spike would dwarf its slab, so the slab is drawn and the spike's share stated.
    """
    columns = [column for name in names if (column := _column(result, name, priors.get(name)))]
    if not (count := len(columns)):
        return None
    side_in = style.COLUMN_IN if count <= 3 else max(style.PAGE_IN, _PANEL_IN * count)
    figure = Figure(figsize=(side_in, side_in + 0.2 if count > 1 else 2.6))
    gaps = {"wspace": 0, "hspace": 0, "w_pad": 0.02, "h_pad": 0.02}
    # The last label and title may be wider than their panel.
    figure.set_layout_engine("constrained", rect=(0, 0, 1 - 0.1 / side_in, 1), **gaps)
    grid = figure.add_gridspec(count, count)
    for row, y in enumerate(columns):
        for place, x in enumerate(columns[: row + 1]):
            axes = figure.add_subplot(grid[row, place])
            if place == row:
                _draw_one(axes, x)
                axes.title.set_in_layout(row == 0)  # The other titles stand in empty panels.
            else:
                _draw_pair(axes, x, y)
                axes.set(ylim=y.view, yticks=_ticks(y), ylabel="" if place else y.quantity.label)
            lowest = row == count - 1
            axes.set(xlim=x.view, xticks=_ticks(x), xlabel=x.quantity.label if lowest else "")
            if count <= 3:
                axes.xaxis.label.set_fontsize("small")
                axes.yaxis.label.set_fontsize("small")
            axes.tick_params(labelbottom=lowest, labelleft=place == 0)
            axes.tick_params(axis="x", labelrotation=45 if count > 1 else 0)
    figure.align_labels()
    _add_key(figure, result, columns)
    return figure


def _column(result: Any, name: str, prior: Any) -> _Column | None:
    """Return a parameter's samples as they are to be shown, or None if it does not vary."""
    raw = result.posterior[name].to_numpy(float)
    raw = np.where(raw == 0, np.nan, raw) if name.startswith("C") else raw
    slab = raw[np.isfinite(raw)]
    if len(slab) < _FEWEST_FOR_HISTOGRAM or np.ptp(slab) == 0:
        return None
    low, median, tail, high = np.quantile(slab, [0.003, 0.5, 0.99, 0.997])
    if low == high:
        low, high = slab.min(), slab.max()
    quantity = labels.quantity_of(result, name)
    usual = low if name.startswith("beta") else median  # Only a coefficient can reach 0.
    if name.startswith(("beta", "C")) and slab.min() > 0 and tail > _LONG_TAIL * usual:
        quantity = replace(quantity, logarithmic=True)
    else:
        quantity = quantity.suited_to([low, high])
    low, high = quantity.shown([low, high])
    low, high = low - (high - low) / 12, high + (high - low) / 12
    ends = quantity.shown([] if prior is None else [prior.minimum, prior.maximum])
    if name.startswith("C") and len(ends) and prior.minimum == 0:
        low = max(low, ends[0])  # A natural edge is the end of the axis, and needs no line.
    return _Column(quantity, quantity.shown(raw), (low, high), ends[(low < ends) & (ends < high)])


def _span(column: _Column) -> tuple[float, float]:
    """Return the view cut at the prior's edges, so that no bin or contour straddles one."""
    low, high = column.view
    middle = np.nanmedian(column.values)
    below = column.edges[column.edges < middle]
    above = column.edges[column.edges > middle]
    return below.max(initial=low), above.min(initial=high)


def _draw_one(axes: Axes, column: _Column) -> None:
    slab = column.values[np.isfinite(column.values)]
    counts, bins = np.histogram(slab, _BINS, _span(column))
    axes.stairs(counts, bins, fill=True, fc=to_rgba(style.MODEL, 0.2), ec=style.MODEL, lw=0.8)
    low, median, high = np.quantile(slab, [0.05, 0.5, 0.95])
    axes.vlines(median, 0, counts.max(), style.MODEL, lw=0.6)
    axes.vlines([low, high], 0, counts.max(), style.MODEL, "--", lw=0.6)
    axes.vlines(column.edges, 0, 1.05 * counts.max(), style.DATA, ":", lw=1)
    axes.set(ylim=(0, 1.38 * counts.max()), yticks=[])
    axes.tick_params(top=False)
    decimals = max(0, 1 - math.floor(math.log10(max(high - low, 1e-9) / 2)))
    below, above = (f"{abs(end - median):.{decimals}f}" for end in (low, high))
    axes.set_title(f"${median:.{decimals}f}^{{+{above}}}_{{-{below}}}$", size="small")
    if spike := 1 - len(slab) / len(column.values):
        share = "< 0.01" if spike < 0.005 else f"= {spike:.2f}"
        place: dict[str, Any] = {"ha": "center", "va": "top", "transform": axes.transAxes}
        axes.text(0.5, 0.94, f"$P(0) {share}$", size="small", **place)


def _draw_pair(axes: Axes, x: _Column, y: _Column) -> None:
    (left, right), (bottom, top) = spans = _span(x), _span(y)
    held = (left <= x.values) & (x.values <= right) & (bottom <= y.values) & (y.values <= top)
    pairs = x.values[held], y.values[held]
    if held.sum() < _FEWEST_FOR_CONTOURS or not all(map(np.ptp, pairs)):
        axes.plot(*pairs, "o", ms=1.2, mew=0, color=style.MODEL)
    else:
        corner.hist2d(
            *pairs,
            ax=axes,
            range=spans,
            bins=_BINS,
            smooth=1.1,
            levels=(0.5, 0.9),
            color=style.MODEL,
            plot_datapoints=False,
            plot_density=False,
            fill_contours=True,
            contour_kwargs={"linewidths": 0.7},
            contourf_kwargs={"colors": [to_rgba(style.MODEL, alpha) for alpha in (0, 0.2, 0.55)]},
            quiet=True,
        )
        # corner pads its grid, and so would draw a posterior where the prior allows none.
        allowed = Rectangle((left, bottom), right - left, top - bottom, transform=axes.transData)
        for contours in axes.collections:
            contours.set_clip_path(allowed)
    axes.vlines(x.edges, *y.view, style.DATA, ":", lw=1)
    axes.hlines(y.edges, *x.view, style.DATA, ":", lw=1)


def _ticks(column: _Column) -> Floats:
    """Return two or three ticks. None but 0 is so near an end as to meet the next panel's."""
    low, high = column.view
    margin = (high - low) / 10
    low = low + margin if low else 0.0
    high -= margin
    ticks = np.array(MaxNLocator(3, steps=[1, 2, 4, 5, 10], min_n_ticks=2).tick_values(low, high))
    return np.asarray(ticks[(low <= ticks) & (ticks <= high)])


def _add_key(figure: Figure, result: Any, columns: Sequence[_Column]) -> None:
    lines = [labels.title_of(result), labels.evidence_of(result)]
    if any(column.quantity.symbol.startswith(r"\tau") for column in columns):
        lines.append(rf"$\tau$ from {labels.epoch_of(result)}")
    if len(columns) <= 3:  # A small plot's empty corner has no room for the whole key.
        figure.suptitle("\n".join([", ".join(filter(None, lines[:2])), *lines[2:]]), size="medium")
        return
    lines += ["Medians and 90% intervals", "Contours hold 50% and 90%"]
    if any(np.isnan(column.values).any() for column in columns):
        lines.append("Samples at 0 are left out; $P(0)$ is their share")
    if any(len(column.edges) for column in columns):
        lines.append("Dotted: an edge of the prior")
    figure.text(0.98, 0.97, "\n".join(filter(None, lines)), ha="right", va="top", linespacing=1.5)
