"""The plots of the energy distribution."""

import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, NullLocator

from monitor.report.plots.canvas import DATA, EVENT, HALF_IN, INK, legend, panels, svg
from monitor.report.statistics.energy import RATIO_EDGES, RATIOS, Energies

_FEWEST_BARS = 16
_MOST_BARS = 90
# The brightest pulses lie far out, and would squeeze the rest into a corner.
_SHOWN_SHARE = 0.995
_MOST_STEPS = 500
_FEWEST_PULSES = 0.1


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
    shown = np.unique(np.linspace(first, edges[-1], _MOST_STEPS).astype(int))
    axes.plot(RATIOS[shown], width * energies.model[shown], color=INK, label="model")
    axes.set_ylabel("Pulses")
    _finish(axes, event_ratio)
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
    _finish(axes, event_ratio)
    return svg(axes, "The faint tail of the flux ratios, with the model")


def _bin_of(ratio: float) -> int:
    return int(RATIOS.searchsorted(ratio))


def _first_bin(energies: Energies) -> int:
    return max(min(int(energies.counts.nonzero()[0][0]), _bin_of(0)) - 10, 0)


def _short(count: float, _: int) -> str:
    return f"{count / 1e6:g} M" if count >= 1e6 else f"{count:g}"


def _finish(axes: Axes, event_ratio: float) -> None:
    if event_ratio:
        axes.axvline(event_ratio, color=EVENT, ls="--", lw=0.9, label="limit of events")
    axes.yaxis.set_major_formatter(FuncFormatter(_short))
    axes.set_xlabel("Flux ratio: a pulse over the median of its neighbours")
    legend(axes)
