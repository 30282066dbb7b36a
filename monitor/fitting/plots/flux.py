"""Plot the window's flux, alone and with its fit."""

import math
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from monitor.fitting.plots import labels, style
from monitor.fitting.results import bin_times, curves, shapelet_curves
from monitor.records.arrays import Floats

Width = float | Literal["auto", "full"]
_BAND_SAMPLES = 500
_CURVE_POINTS = 600
# More bins than this merge in a column's width, so they are drawn faintly under their means.
_MOST_POINTS = 160
_MEANS = 60


def plot_data(result: Any) -> Figure:
    figure = Figure(figsize=(style.COLUMN_IN, 2.3))
    axes = figure.subplots()
    time = bin_times(result)
    flux = result.meta_data["flux"]
    height = labels.Quantity("F", labels.FLUX_UNIT).suited_to(flux)
    _draw_flux(axes, result, time, height.shown(flux))
    axes.set_ylabel(_flux_label(height))
    _finish(figure, result, time[0], time[-1])
    return figure


def plot_fit(result: Any, width: Width = "auto") -> Figure:
    """Plot the data, the best fit and its 90% band, above the residuals.

    A `width` that is a number is in the result's unit of time.
    """
    figure = Figure(figsize=(style.COLUMN_IN, 3.5))
    upper, lower = figure.subplots(2, sharex=True, height_ratios=(2.2, 1))
    posterior = result.posterior
    time = bin_times(result)
    top = posterior.loc[[posterior.log_likelihood.idxmax()]]
    first, last = _view(result, top, width)
    step = result.meta_data["bin_width"]
    seen = (time >= first - step) & (time <= last + step)
    time = time[seen]
    flux = result.meta_data["flux"][seen]
    fine = np.linspace(time[0], time[-1], max(_CURVE_POINTS, min(len(time), 4 * _CURVE_POINTS)))

    height = labels.Quantity("F", labels.FLUX_UNIT).suited_to(flux)
    x = labels.time_of(result)
    some = posterior.iloc[:: max(1, len(posterior) // _BAND_SAMPLES)]
    band = height.shown(np.quantile(curves(result, some, fine), [0.05, 0.95], axis=0))
    best, at_bins = (height.shown(curves(result, top, at)[0]) for at in (fine, time))
    _draw_flux(upper, result, time, height.shown(flux))
    _draw_flux(lower, result, time, height.shown(flux) - at_bins)
    for axes, zero in ((upper, 0.0), (lower, best)):
        axes.plot(x.shown(fine), best - zero, color=style.MODEL, zorder=3, label="Best fit")
        axes.fill_between(x.shown(fine), *(band - zero), color=style.BAND, lw=0, label="90% band")
    if (count := len(result.meta_data["args"]["n_shapelets"])) > 1:
        parts = height.scale * np.array(
            [shapelet_curves(result, top, shapelet, fine)[0] for shapelet in range(count)]
        )
        each = (parts + best - parts.sum(axis=0)).T
        lines = upper.plot(x.shown(fine), each, "--", color=style.MODEL, lw=0.6, zorder=3)
        lines[0].set_label("Each shapelet")
    upper.set_ylabel(_flux_label(height))
    upper.set_title(labels.evidence_of(result), loc="right")
    reach = max(map(abs, lower.get_ylim()))
    lower.set(ylabel="Residual", ylim=(-reach, reach))
    _finish(figure, result, first, last)
    return figure


def _view(result: Any, top: Any, width: Width) -> tuple[float, float]:
    """Return the times to show, counted from the first bin.

    `auto` shows the pulse and the prior on its arrival time, or the whole window of a null.
    """
    time = bin_times(result)
    if not isinstance(width, str):
        return (time[-1] - width) / 2, (time[-1] + width) / 2
    if width == "full" or result.log_bayes_factor < 1:
        return 0.0, time[-1]
    pulse = np.abs(curves(result, top, baseline=False)[0])
    held = np.append(time[pulse >= 0.01 * pulse.max()], _arrivals(result))
    margin = np.ptp(held) / 4
    return max(held.min() - margin, 0.0), min(held.max() + margin, time[-1])


def _flux_label(height: labels.Quantity) -> str:
    plain = height.symbol == "F"
    return "Flux " + (height.label.replace("\n", " ") if plain else height.label)


def _arrivals(result: Any) -> Floats:
    return np.asarray(result.meta_data["toa_range"] - result.meta_data["first_time"])


def _draw_flux(axes: Axes, result: Any, time: Floats, flux: Floats) -> None:
    """Draw the flux as points, which hide neither the fit nor its band."""
    x = labels.time_of(result)
    points: dict[str, Any] = {"marker": "o", "mew": 0, "color": style.DATA, "zorder": 4}
    if len(time) <= _MOST_POINTS:
        axes.plot(x.shown(time), flux, lw=0.3, ms=2.2, label="Data", **points)
    else:
        faint: dict[str, Any] = points | {"color": style.FAINT_DATA, "zorder": 2}
        axes.plot(x.shown(time), flux, ls="", ms=1.2, label="Data", **faint)
        size = math.ceil(len(time) / _MEANS)
        means = [
            row[: len(row) // size * size].reshape(-1, size).mean(axis=1)
            for row in (x.shown(time), flux)
        ]
        axes.plot(*means, ls="", ms=2.2, label=f"Mean of {size} bins", **points)
    first, last = x.shown(_arrivals(result))
    axes.axvspan(first, last, color=style.PRIOR, lw=0, zorder=0, label=r"Prior on $\tau$")


def _finish(figure: Figure, result: Any, first: float, last: float) -> None:
    upper = figure.axes[0]
    lower = figure.axes[-1]
    x = labels.time_of(result)
    lower.set_xlim(*x.shown([first, last]))
    lower.set_xlabel(f"Time $t$ from {labels.epoch_of(result)} ({x.unit})")
    lower.locator_params(axis="x", nbins=6)
    upper.set_title(labels.title_of(result), loc="left")
    handles, texts = upper.get_legend_handles_labels()
    columns = 2 if len(texts) == 4 else 3
    figure.legend(handles, texts, loc="outside lower center", ncols=columns, markerscale=1.3)
    figure.align_ylabels()
