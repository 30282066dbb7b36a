"""How a nested sampler closed in on the posterior."""

from typing import Any

from matplotlib.figure import Figure

from monitor.fitting.plots import labels, style


def plot_run(result: Any) -> Figure | None:
    """Its dead points, if the result has them."""
    if (trail := result._nested_samples) is None:
        return None
    names = [name for name in trail if name.startswith(("toa", "beta"))]
    figure = Figure(figsize=(style.COLUMN_IN, 0.7 + 0.95 * (len(names) + 1)))
    *rows, last = figure.subplots(len(names) + 1, sharex=True)
    # Thousands of points would swell a PDF, and slow whatever shows it.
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
