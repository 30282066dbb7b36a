"""The figure of a glitch's rise: the residuals of single pulses, and the frequency."""

import numpy as np
from matplotlib.figure import Figure

from monitor.fitting.plots.style import BAND, COLUMN_IN, DATA, FAINT_DATA, MODEL
from monitor.records.arrays import DAY_S
from monitor.records.dates import TimeScale
from monitor.solution.pulses import PulseTimes
from monitor.solution.rise import Rise

_CURVES = 1000
_POINTS = 40
_SHORTEST_REACH_S = 150.0


def draw_rise(pulses: PulseTimes, rise: Rise, scale: TimeScale = "UTC") -> Figure:
    """Return the residuals over all the data, and the residuals and frequency near the glitch."""
    binned = rise.posterior.binned
    draws = list(zip(rise.posterior.shapes[:_CURVES], rise.posterior.steps, strict=False))
    epoch_s = (rise.epoch_mjd - pulses.epoch_mjd) * DAY_S
    longest_s = max(rise.rise_time_limit_s or 0, rise.overshoot_decay_s or 0, rise.epoch_error_s)
    reach_s = max(_SHORTEST_REACH_S, 3 * longest_s)
    near_s = np.linspace(-reach_s, 1.5 * reach_s, 600)
    since_s = binned.time_s - epoch_s
    models_s = np.array([step * shape.residual_s(binned.time_s) for shape, step in draws])
    model_s = models_s.mean(axis=0)
    residual_s = binned.without_spin_s(model_s)
    # Each draw has a spin of its own, and is shown beside the spin that was taken from the data.
    models_s += residual_s - np.array([binned.without_spin_s(each) for each in models_s])
    frequencies = [1e6 * step * shape.frequency(near_s + epoch_s) for shape, step in draws]

    figure = Figure(figsize=(COLUMN_IN, 1.55 * COLUMN_IN))
    whole, near, frequency = figure.subplots(3)
    shown = (near_s[0] < since_s) & (since_s < near_s[-1])
    for axes, chosen in (whole, np.full(len(since_s), True)), (near, shown):
        # The finest bins are too noisy to show anything, so they are joined into even ones.
        group = since_s // (np.ptp(since_s[chosen]) / _POINTS)
        means = (group == np.unique(group[chosen])[:, None]) / binned.covariance_s2.diagonal()
        means /= means.sum(axis=1, keepdims=True)
        errors_s = np.sqrt((means @ binned.covariance_s2 @ means.T).diagonal())
        points = means @ since_s, 1e3 * means @ residual_s, 1e3 * errors_s
        axes.errorbar(*points, fmt=".", color=DATA, ecolor=FAINT_DATA, ms=3, label="Mean of pulses")
        axes.set(ylabel="Residual (ms)")
    whole.plot(since_s, 1e3 * model_s, color=MODEL, label="Model")
    whole.legend(loc="lower left", borderaxespad=1)
    for axes, at_s, curves in (
        (near, since_s[shown], 1e3 * models_s[:, shown]),
        (frequency, near_s, np.array(frequencies)),
    ):
        low, median, high = np.quantile(curves, (0.05, 0.5, 0.95), axis=0)
        axes.plot(at_s, median, color=MODEL, label="Median")
        axes.fill_between(at_s, low, high, color=BAND, linewidth=0, label="90% of the posterior")
        axes.set_xlim(near_s[0], near_s[-1])
    frequency.set(xlabel=f"Time from MJD {rise.epoch_mjd:.6f} {scale} (s)")
    frequency.set(ylabel=r"$\Delta\nu/\nu$ ($10^{-6}$)")
    frequency.legend(loc="lower right", borderaxespad=1)
    figure.align_ylabels()
    return figure
