"""Figures of a result from `fit_result`. None needs a display."""

from collections.abc import Sequence
from typing import Any, Literal

import corner
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from monitor.analysis.curves import bin_times, curves
from monitor.analysis.likelihood import shapelet_names
from monitor.formats.tables.columns import UNITS_S
from monitor.records.arrays import Floats

Width = float | Literal["auto", "full"]
_DATA, _BAND, _BEST = "#7f9bb8", "#f0a030", "#1a6b3c"
_BAND_SAMPLES = 500
_TIME_LABEL = "Time from the middle of the window (ms)"


def plot_data(result: Any) -> Figure:
    figure = Figure(figsize=(7, 3.2), layout="constrained")
    axes = figure.subplots()
    _draw_flux(axes, result, result.meta_data["flux"], "data")
    axes.set(xlabel=_TIME_LABEL, ylabel="Flux", title=result.label)
    axes.legend(loc="upper right")
    return figure


def plot_fit(result: Any, width: Width = "auto") -> Figure:
    """The data, the best fit and the 90% band, over the residuals. `width` is in its time unit."""
    figure = Figure(figsize=(7, 5), layout="constrained")
    upper, lower = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    posterior, time_ms = result.posterior, _centred_ms(result, bin_times(result))
    top = posterior.loc[[posterior.log_likelihood.idxmax()]]
    (best,), flux = curves(result, top), result.meta_data["flux"]
    some = posterior.iloc[:: max(1, len(posterior) // _BAND_SAMPLES)]
    band = np.quantile(curves(result, some), [0.05, 0.95], axis=0)
    for axes, zero in ((upper, 0.0), (lower, best)):
        _draw_flux(axes, result, flux - zero, "data")
        axes.fill_between(time_ms, *(band - zero), color=_BAND, lw=0, zorder=3, label="90% band")
        axes.plot(time_ms, best - zero, color=_BEST, lw=1, zorder=4, label="best fit")
    if width == "auto":
        pulse = np.abs(curves(result, top, baseline=False)[0])
        held = time_ms[pulse >= 0.01 * pulse.max()]
        prior_ms = _centred_ms(
            result, result.meta_data["toa_range"] - result.meta_data["first_time"]
        )
        first, last = min(held[0], prior_ms[0]), max(held[-1], prior_ms[1])
        margin = (last - first) / 4
        lower.set_xlim(max(first - margin, time_ms[0]), min(last + margin, time_ms[-1]))
    elif width != "full":
        lower.set_xlim(-width * _unit_ms(result) / 2, width * _unit_ms(result) / 2)
    upper.set(ylabel="Flux", title=f"{result.label}: ln B = {result.log_bayes_factor:.2f}")
    figure.legend(*upper.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    lower.set(xlabel=_TIME_LABEL, ylabel="Residual")
    return figure


def plot_corner(result: Any, names: Sequence[str]) -> Figure | None:
    """The posterior of those of the parameters that vary, if any do."""
    shown = _for_people(result, result.posterior, names)
    shown = {label: values for label, values in shown.items() if np.ptp(values) > 0}
    if not shown or len(result.posterior) <= len(shown):
        return None
    side = 1.5 + 1.6 * len(shown)
    figure = Figure(figsize=(side, side))
    corner.corner(
        np.column_stack(list(shown.values())),
        labels=list(shown),
        fig=figure,
        color=_BEST,
        bins=30,
        smooth=0.9,
        levels=(0.5, 0.9),
        quantiles=(0.05, 0.5, 0.95),
        plot_density=False,
        max_n_ticks=4,
        quiet=True,
    )
    return figure


def plot_coefficients(result: Any, shapelet: int) -> Figure:
    """Each coefficient's slab, and the posterior probability of its spike."""
    names = shapelet_names(shapelet, result.meta_data["args"]["n_shapelets"][shapelet])[2:]
    figure = Figure(figsize=(7, 5), layout="constrained")
    upper, lower = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    values = result.posterior[names].to_numpy().T
    for order, draws in enumerate(values):
        if (on := np.abs(draws[draws != 0])).size:
            low, median, high = np.quantile(on, [0.05, 0.5, 0.95])
            upper.errorbar(order, median, [[median - low], [high - median]], fmt="o", color=_BEST)
            upper.set_yscale("log")
    upper.set(ylabel="Coefficient if not 0 (median, 90%)", title=result.label)
    lower.bar(range(len(names)), (values == 0).mean(axis=1), color=_DATA)
    lower.set(xlabel="Order", ylabel="Probability of 0", ylim=(0, 1), xticks=range(len(names)))
    return figure


def plot_run(result: Any) -> Figure | None:
    """The dead points of a nested sampler, if the result has them."""
    if (trail := result._nested_samples) is None:
        return None
    shown = _for_people(result, trail, [name for name in trail if name.startswith(("toa", "beta"))])
    shown["ln L below the best"] = trail.log_likelihood.max() - trail.log_likelihood
    figure = Figure(figsize=(7, 1.8 * len(shown)), layout="constrained")
    rows = figure.subplots(len(shown), sharex=True)
    for axes, (label, values) in zip(rows, shown.items(), strict=True):
        axes.plot(values, ",", color=_BEST)
        axes.set_ylabel(label)
    rows[-1].set(yscale="symlog", xlabel="Iteration", ylim=(0, None))
    return figure


def _draw_flux(axes: Axes, result: Any, flux: Floats, label: str) -> None:
    axes.plot(_centred_ms(result, bin_times(result)), flux, color=_DATA, lw=0.5, label=label)
    first, last = _centred_ms(
        result, result.meta_data["toa_range"] - result.meta_data["first_time"]
    )
    axes.axvspan(first, last, color="0.92", zorder=0, label="prior on arrival")
    axes.margins(x=0)


def _for_people(result: Any, samples: Any, names: Sequence[str]) -> dict[str, Floats]:
    """Columns under their labels, with times in milliseconds."""
    shown = {}
    for name in names:
        values = samples[name].to_numpy()
        if name.startswith("toa"):
            shown[f"{name} (ms)"] = _centred_ms(result, values - result.meta_data["first_time"])
        elif name.startswith("beta"):
            shown[f"{name} (ms)"] = values * _unit_ms(result)
        elif name.startswith("B") and (power := int(name[1:])):
            per = "ms" if power == 1 else f"ms^{power}"
            shown[f"{name} (per {per})"] = values / _unit_ms(result) ** power
        else:
            shown[name] = values
    return shown


def _centred_ms(result: Any, time: Floats) -> Floats:
    return np.asarray((time - bin_times(result)[-1] / 2) * _unit_ms(result))


def _unit_ms(result: Any) -> float:
    return 1e3 * UNITS_S[result.meta_data["args"]["time_unit"]]
