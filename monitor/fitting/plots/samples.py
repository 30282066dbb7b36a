"""Plot a result's samples: the coefficients of a shapelet, and a nested sampler's dead points."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from monitor.fitting.likelihood import shapelet_names
from monitor.fitting.plots import labels, style


def plot_coefficients(result: Any, shapelet: int) -> Figure:
    """Plot each coefficient's slab, and the posterior probability of its spike."""
    names = shapelet_names(shapelet, result.meta_data["args"]["n_shapelets"][shapelet])[2:]
    symbol = labels.quantity_of(result, names[0]).symbol.replace("_{0}", "_i")
    figure = Figure(figsize=(style.COLUMN_IN, 3.0))
    upper, lower = figure.subplots(2, sharex=True, height_ratios=(2.2, 1))
    values = result.posterior[names].to_numpy().T
    slabs = {order: np.abs(draws[draws != 0]) for order, draws in enumerate(values) if draws.any()}
    if slabs:
        low, median, high = np.transpose(
            [np.quantile(on, [0.05, 0.5, 0.95]) for on in slabs.values()]
        )
        upper.errorbar(
            list(slabs),
            median,
            [median - low, high - median],
            fmt="o",
            ms=3,
            capsize=2,
            color=style.MODEL,
            label="Median and 90% interval, where it is not 0",
        )
        # The axis spans at least a decade, so that a narrow range does not look wide.
        upper.set(yscale="log", ylim=(low.min() / 3.2, high.max() * 3.2))
        figure.legend(loc="outside lower center")
    size = f"|{symbol}|" if (values < 0).any() else symbol
    upper.set_ylabel(f"${size}$ ({labels.FLUX_UNIT})")
    upper.set_title(labels.title_of(result), loc="left")
    upper.set_title(labels.evidence_of(result), loc="right")
    lower.bar(range(len(names)), (values == 0).mean(axis=1), width=0.6, color=style.MODEL)
    lower.set(xlabel="Order $i$", ylabel=f"$P({symbol} = 0)$")
    lower.set(xlim=(-0.6, len(names) - 0.4), ylim=(0, 1.05), yticks=[0, 0.5, 1])
    lower.xaxis.set_major_locator(MaxNLocator(11, integer=True, min_n_ticks=1))
    figure.align_ylabels()
    return figure


def plot_run(result: Any) -> Figure | None:
    """Plot a nested sampler's dead points, or return None if the result has none."""
    if (trail := result._nested_samples) is None:
        return None
    names = [name for name in trail if name.startswith(("toa", "beta"))]
    figure = Figure(figsize=(style.COLUMN_IN, 0.7 + 0.95 * (len(names) + 1)))
    *rows, last = figure.subplots(len(names) + 1, sharex=True)
    # The points are rasterised, as thousands would swell a PDF and slow its viewer.
    points: dict[str, Any] = {"ms": 0.9, "mew": 0, "color": style.MODEL, "rasterized": True}
    for axes, name in zip(rows, names, strict=True):
        quantity = labels.quantity_of(result, name)
        axes.plot(values := quantity.shown(trail[name]), "o", **points)
        axes.set_ylabel(f"${quantity.symbol}$ ({quantity.unit})")
        if name.startswith("beta") and values.max() > 20 * values.min():
            axes.set_yscale("log")
    last.plot(trail.log_likelihood.max() - trail.log_likelihood, "o", **points)
    last.set(yscale="symlog", ylabel=r"$\ln(L_\mathrm{max} / L)$", xlabel="Iteration")
    last.set(xlim=(0, len(trail)), ylim=(0, None))
    last.yaxis.get_major_locator().set_params(numticks=5)
    last.locator_params(axis="x", nbins=5)
    rows[0].set_title(labels.title_of(result), loc="left")
    rows[0].set_title(labels.evidence_of(result), loc="right")
    figure.supxlabel(rf"$\tau$ is from {labels.epoch_of(result)}", size="small")
    figure.align_ylabels()
    return figure
