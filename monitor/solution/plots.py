"""Draw the figures of a solution. Make and save them within `fitting.plots.style.styled`."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from monitor.fitting.plots.style import BAND, COLUMN_IN, DATA, FAINT_DATA, MODEL
from monitor.records.arrays import DAY_S, Floats
from monitor.records.dates import TimeScale
from monitor.solution.model import CURVE, DRIFT, DRIFT_STEP, OFFSETS, RATE
from monitor.solution.pulses import PulseTimes
from monitor.solution.rise import Rise
from monitor.solution.toa_fit import ToaFit

_POINTS = {"fmt": "o", "color": DATA, "markersize": 1.6, "elinewidth": 0.5}
# A local frequency is fitted to at least this many TOAs, over this fraction of the glitch's age.
_LOCAL_TOAS = 3
_LOCAL_AGE = 0.15

_CURVES = 1000
_MEANS = 40
_SHORTEST_REACH_S = 150.0


def draw_residuals(fit: ToaFit) -> Figure:
    """Draw the residuals from the earlier spin, from the model, and from model plus noise."""
    figure = Figure((COLUMN_IN, 4.2))
    rows = figure.subplots(3, sharex=True)
    days = _days(fit, fit.toas.table["time_s"])
    rows[0].errorbar(days, -_excess_leads_s(fit), **_POINTS)
    rows[0].set_ylabel("Residual from the\nearlier spin (s)")
    rows[1].errorbar(days, 1e3 * (fit.residuals_s - fit.wander_s), 1e3 * fit.errors_s, **_POINTS)
    rows[1].plot(days, -1e3 * fit.wander_s, color=MODEL, label="Timing noise", zorder=3)
    rows[1].set_ylabel("Residual from the\nglitch model (ms)")
    rows[2].errorbar(days, 1e6 * fit.residuals_s, 1e6 * fit.errors_s, **_POINTS)
    rows[2].set_ylabel("Less the timing\nnoise (\N{MICRO SIGN}s)")
    return _finished(figure, list(rows), fit)


def draw_frequency(fit: ToaFit) -> Figure:
    """Draw the frequency less that of the earlier spin, and a closer view of its recovery."""
    figure = Figure((COLUMN_IN, 3.4))
    whole, close = figure.subplots(2, sharex=True)
    to_microhertz = 1e6 * fit.toas.frequency_hz
    time_s, rate, error = _local_rates(fit)
    ends_s = fit.toas.table["time_s"][[0, -1]] - fit.epoch_s.value
    age_s = ends_s[1] * np.linspace(0, 1, 400) ** 2
    model = fit.lasting.value + fit.coefficients[DRIFT_STEP] * age_s
    model += sum(each.amplitude.value * np.exp(-age_s / each.time_s.value) for each in fit.decays)
    steps = np.append([ends_s[0], 0], age_s) / DAY_S, np.append([0, 0], model) * to_microhertz
    whole.plot(*steps, color=MODEL, label="Glitch model")
    whole.errorbar(_days(fit, time_s), rate * to_microhertz, error * to_microhertz, **_POINTS)
    whole.set_ylabel(r"$\Delta\nu$ (" + "\N{MICRO SIGN}Hz)")
    close.plot(age_s / DAY_S, (model - fit.lasting.value) * to_microhertz, color=MODEL)
    # A few rough points, from within one visit, would set the scale.
    shown = error < 10 * np.median(error)
    rate = (rate - fit.lasting.value * (time_s > 0))[shown] * to_microhertz
    close.errorbar(_days(fit, time_s[shown]), rate, error[shown] * to_microhertz, **_POINTS)
    close.set_ylabel(r"$\Delta\nu$ less the lasting" + "\nstep (\N{MICRO SIGN}Hz)")
    return _finished(figure, [whole, close], fit)


def _days(fit: ToaFit, time_s: Floats) -> Floats:
    return (time_s - fit.epoch_s.value) / DAY_S


def _excess_leads_s(fit: ToaFit) -> Floats:
    """Return the TOAs' leads over the spin before the glitch, without their groups' offsets."""
    table = fit.toas.table
    time_s = table["time_s"]
    _, groups = np.unique(table["group"], return_inverse=True)
    rate, drift_hz, curve_hz2 = fit.coefficients[[RATE, DRIFT, CURVE]]
    steady_s = time_s * (rate + time_s * (drift_hz / 2 + time_s * curve_hz2 / 6))
    leads_s = fit.leads_s - steady_s - fit.coefficients[OFFSETS:][groups]
    # The count of turns across the gap is that of the quoted epoch.
    gained_s = fit.size.value * (fit.toas.gap_s[1] - fit.epoch_s.value)
    turns = np.rint((gained_s - leads_s[fit.toas.after][0]) / fit.toas.turn_s)
    return np.asarray(leads_s + turns * fit.toas.turn_s * fit.toas.after)


def _local_rates(fit: ToaFit) -> Floats:
    """Return the time, slope and error of lines through runs of the TOAs' excess leads."""
    time_s = fit.toas.table["time_s"]
    leads_s = _excess_leads_s(fit)
    errors_s = fit.errors_s
    age_s = np.abs(time_s - fit.epoch_s.value)
    lines = []
    for side in np.flatnonzero(~fit.toas.after)[::-1], np.flatnonzero(fit.toas.after):
        while len(side) >= _LOCAL_TOAS:
            count = max(_LOCAL_TOAS, np.sum(age_s[side] < (1 + _LOCAL_AGE) * age_s[side[0]]))
            run = side[:count]
            weights = errors_s[run] ** -2
            middle_s = np.average(time_s[run], weights=weights)
            levers = weights * (time_s[run] - middle_s)
            information = levers @ (time_s[run] - middle_s)
            lines.append((middle_s, levers @ leads_s[run] / information, information**-0.5))
            side = side[count - 1 :]
    return np.transpose(lines)


def _finished(figure: Figure, rows: list[Axes], fit: ToaFit) -> Figure:
    """Shade the gap that holds the glitch, and label the time axis."""
    for axes in rows:
        gap = axes.axvspan(*_days(fit, np.array(fit.toas.gap_s)), color=BAND, zorder=0)
        axes.locator_params(axis="x", nbins=5)
    gap.set_label("Gap with the glitch")
    figure.legend(loc="outside upper center", ncols=2)
    epoch_mjd = fit.toas.zero.after(fit.epoch_s.value).as_mjd()
    rows[-1].set_xlabel(f"Days from MJD {epoch_mjd:.4f} (TDB)")
    figure.align_ylabels()
    return figure


def draw_rise(pulses: PulseTimes, rise: Rise, scale: TimeScale = "UTC") -> Figure:
    """Draw the single pulses' residuals, and closer views of the residuals and the frequency."""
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
        group = since_s // (np.ptp(since_s[chosen]) / _MEANS)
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
