"""Plot single pulses, the distribution of their energies, and the statistics of the events."""

from collections.abc import Iterator

import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from monitor.records.arrays import DAY_S
from monitor.report.data.events import spread
from monitor.report.data.profiles import Curves
from monitor.report.plots.canvas import DATA, EVENT, HALF_IN, INK, SOFT, dots, legend, panels, svg
from monitor.report.statistics.energy import RATIO_EDGES, RATIOS, Energies
from monitor.report.statistics.pulse_shape import Shapes
from monitor.report.study import Study
from monitor.store.rows import Row

_BESIDE = 2
_NEAREST = 12
_MOST_STEPS = 1000
_FEWEST_BARS = 16
_MOST_BARS = 90
# The brightest pulses lie far out, and would squeeze the rest into a corner.
_SHOWN_SHARE = 0.995
_MOST_MODEL_POINTS = 500
_FEWEST_PULSES = 0.1


def gallery_plots(events: list[tuple[Row, Curves]], shapes: Shapes) -> Iterator[tuple[Row, Markup]]:
    """Draw each event beside nearby usual pulses, which were seen in much the same conditions.

    One figure serves them all, because making its axes costs more than drawing in them.
    """
    row = panels(HALF_IN, 1.85, across=1 + min(len(shapes.fitted), _BESIDE))
    for axes in row:
        axes.locator_params(nbins=3)
    row[0].set_ylabel("Flux (noise \u03c3)")
    row[len(row) // 2].set_xlabel("Time in the window (ms)")
    for event, own_curves in events:
        pulse = event["pulse"]
        nearest = np.argsort(np.abs(shapes.fitted["pulse"] - pulse))[:_NEAREST]
        chosen = sorted(np.random.default_rng(pulse).permutation(nearest)[:_BESIDE])
        shown = [(f"Pulse {pulse}", own_curves, EVENT)]
        shown += [(f"Usual: {shapes.fitted['pulse'][i]}", shapes.curves[i], DATA) for i in chosen]
        for axes, (title, curves, colour) in zip(row, shown, strict=True):
            for earlier in (*axes.lines, *axes.texts):
                earlier.remove()
            axes.relim()
            axes.plot(curves.time_ms, curves.flux, color=SOFT, lw=0.6)
            if curves.fit is not None:
                axes.plot(curves.time_ms, curves.fit, color=colour, lw=1.4)
            axes.text(0.5, 1.05, title, color=colour, ha="center", transform=axes.transAxes)
        yield event, svg(row[0], f"The flux and fit of pulse {pulse}, beside usual pulses")


def arrivals_plot(shapes: Shapes) -> Markup:
    [axes] = panels(HALF_IN, 3.4)
    template_ms, shapelet_ms, error_ms = (
        shapes.compared[name] * 1e3 for name in ("template_s", "shapelet_s", "error_s")
    )
    bounds_ms = shapelet_ms - error_ms, shapelet_ms + error_ms
    axes.vlines(template_ms, *bounds_ms, DATA, alpha=0.25, lw=0.7)
    dots(axes, template_ms, shapelet_ms, color=DATA, ms=3, label="usual pulse, ± 1 \u03c3")
    ends_ms = np.array([template_ms.min(), template_ms.max()])
    lag_ms = np.median(shapelet_ms - template_ms)
    axes.plot(ends_ms, ends_ms + lag_ms, color=INK, label="equal, but for the median lag")
    axes.set_xlabel("Template arrival time in the window (ms)")
    axes.set_ylabel("Shapelet arrival time (ms)")
    legend(axes)
    return svg(axes, "Shapelet against template arrival times")


def waits_plot(study: Study) -> Markup:
    [axes] = panels(HALF_IN, 3.0)
    waits_s = np.sort(study.events.waits_s)
    ranks = np.array(spread(range(len(waits_s)), _MOST_STEPS))
    mean_s = waits_s.mean()
    grid_s = np.geomspace(min(waits_s[0] / 2, mean_s / 50), max(waits_s[-1] * 2, mean_s * 5), 100)
    poisson = -100 * np.expm1(-grid_s / mean_s)
    axes.semilogx(grid_s, poisson, color=DATA, label="Poisson, with the same mean")
    x = [grid_s[0], *waits_s[ranks], grid_s[-1]]
    y = [0, *(100 * (ranks + 1) / len(waits_s)), 100]
    axes.step(x, y, where="post", color=EVENT, lw=1.5, label="observed")
    axes.xaxis.set_major_formatter(FuncFormatter(lambda s, _: f"{s:,.10g}"))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set_xlabel("Wait for the next event (s of live time)")
    axes.set_ylabel("Waits this short or shorter (%)")
    legend(axes)
    return svg(axes, "The distribution of waiting times")


def count_plot(study: Study) -> Markup:
    [axes] = panels(HALF_IN, 3.0)
    count = study.count
    burst = study.burst
    units = (("days", DAY_S), ("hours", 3600.0), ("minutes", 60.0), ("s", 0.0))
    name, unit_s = next((name, s or 1.0) for name, s in units if count.live_s >= 3 * s)
    ranks = np.array(spread(range(count.events), _MOST_STEPS))
    x = np.array([0, *study.events.runs["live_s"][ranks], count.live_s]) / unit_s
    axes.plot(x[[0, -1]], [0, count.events], color=DATA, label="steady rate")
    axes.step(x, [0, *ranks + 1, count.events], where="post", color=EVENT, lw=1.5, label="observed")
    if burst and burst.significant:
        for edge in (burst.start, burst.end):
            ends = edge.earliest_s / unit_s, edge.latest_s / unit_s
            axes.axvspan(*ends, color=EVENT, alpha=0.25, lw=0.8, label="start and end, 95%")
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.set_xlabel(f"Live time ({name})")
    axes.set_ylabel("Runs of events so far" if study.events.merged else "Events so far")
    legend(axes)
    return svg(axes, "The count of events against live time")


def histogram_plot(energies: Energies, event_ratio: float) -> Markup:
    [axes] = panels(HALF_IN, 3.2)
    first = _first_bin(energies)
    most = int(energies.counts.cumsum().searchsorted(_SHOWN_SHARE * energies.pulses))
    stop = max(most, _bin_of(1.5))
    bars = np.clip(2 * np.sqrt(energies.pulses), _FEWEST_BARS, _MOST_BARS)
    width = int(np.ceil((stop - first) / bars))
    edges = np.arange(first, min(stop + width, len(RATIOS) - 1), width)
    counts = np.add.reduceat(energies.counts, edges)[:-1]
    axes.stairs(counts, RATIO_EDGES[edges], fill=True, color=DATA, alpha=0.45, label="observed")
    shown = np.unique(np.linspace(first, edges[-1], _MOST_MODEL_POINTS).astype(int))
    axes.plot(RATIOS[shown], width * energies.model[shown], color=INK, label="model")
    axes.set_ylabel("Pulses")
    _finish_ratio_plot(axes, event_ratio)
    return svg(axes, "The histogram of flux ratios, with the model")


def tail_plot(energies: Energies, event_ratio: float) -> Markup:
    [axes] = panels(HALF_IN, 3.2)
    shown = slice(_first_bin(energies), _bin_of(1))
    ratios = RATIO_EDGES[1:][shown]
    floor = _FEWEST_PULSES / 2
    observed, model = (
        np.maximum(each.cumsum()[shown], floor) for each in (energies.counts, energies.model)
    )
    axes.step(ratios, observed, where="post", color=DATA, lw=1.6, label="observed")
    axes.semilogy(ratios, model, color=INK, label="model")
    axes.set_ylim(_FEWEST_PULSES, max(energies.pulses, 2))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.set_ylabel("Pulses this faint or fainter")
    _finish_ratio_plot(axes, event_ratio)
    return svg(axes, "The faint tail of the flux ratios, with the model")


def _bin_of(ratio: float) -> int:
    return int(RATIOS.searchsorted(ratio))


def _first_bin(energies: Energies) -> int:
    return max(min(int(energies.counts.nonzero()[0][0]), _bin_of(0)) - 10, 0)


def _short(count: float, _: int) -> str:
    return f"{count / 1e6:g} M" if count >= 1e6 else f"{count:g}"


def _finish_ratio_plot(axes: Axes, event_ratio: float) -> None:
    if event_ratio:
        axes.axvline(event_ratio, color=EVENT, ls="--", lw=0.9, label="limit of events")
    axes.yaxis.set_major_formatter(FuncFormatter(_short))
    axes.set_xlabel("Flux ratio: a pulse over the median of its neighbours")
    legend(axes)
