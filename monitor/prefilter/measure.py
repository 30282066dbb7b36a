"""Measure one pulse: its S/N, arrival time and width, and whether its ln B may be low.

    S/N = <template, flux> / (|template| sigma sqrt(noise factor)),  with a line fitted out of both

A pulse is marked `low_ln_bf` unless a *lower bound* on its ln B is above the threshold. The
confirmer then fits it, if it is also rare. The bound is the part of the confirmer's integral that
lies about one Gaussian:

    ln B > -dof / 2 ln(1 - explained / RSS) - ln(Occam factor of that one peak)

so it holds whatever the pulse's shape, and however poor the template.
"""

import math
from typing import TypeAlias

import numpy as np

from monitor.jit import inlined, lean_kernel
from monitor.prefilter import matched_filter
from monitor.prefilter.checks.clutter import find_flat_run, measure_clutter
from monitor.prefilter.matched_filter import dot, mean, peak_of
from monitor.prefilter.noise import Noise, noise_factor
from monitor.prefilter.template import Filters
from monitor.records.arrays import Float32s
from monitor.records.rotations import Measurement
from monitor.vetoes.compiled import allowed_misfit
from monitor.vetoes.measurements import Window

# An arrival outside the confirmer's prior is believed only from this S/N.
_DISPLACED_SNR = 7.0
# A wide Gaussian must explain this much more chi-squared than the template does. An ordinary pulse
# of S/N 13 passes less than once in 100,000 times.
_WIDE_CHI_SQUARED = 12.0
# A broad pulse takes the place of the usual one. Interference leaves this part of that on top.
_LEFT_ON_TOP = 0.5
# A broad pulse comes down again at both ends. A step leaves one end this part of the way up.
_END_STEP = 0.75
# A pulse that is this many jitters from its place is displaced. None is learned as further out.
_FAR_JITTERS = 4.0
# However steady the pulses, a step in phase of well under their width cannot have cut one out.
_LEAST_JITTER_WIDTHS = 0.3
_MEMORY_PULSES = 256

USUAL_PULSE = np.dtype(
    [
        ("seen", "i8"),  # This many pulses have been learned from.
        ("snr", "f8"),
        ("ln_beta", "f8"),  # The width beta is in cells.
        ("mismatch", "f8"),  # This is the energy that the template misses, over what it finds.
        ("lean", "f8"),  # This is the slope that a pulse gives its window, over its strength.
        ("jitter_variance", "f8"),  # The variance is in cells squared.
    ]
)
UsualPulse: TypeAlias = np.void


@inlined
def measure_pulse(
    flux: Float32s,
    variance: float,
    filters: Filters,
    noise: Noise,
    usual: UsualPulse,
    window: Window,
    measurement: Measurement,
) -> float:
    """Measure the flux of a window, and return the pulse's arrival in bins from its start.

    `variance` is that of one bin, with the gain applied. What only the vetoes need goes into
    `window`, and what later stages need goes into `measurement`.
    """
    bins = len(flux)
    gain = noise["gain"]
    bin_sigma = math.sqrt(variance)
    measurement["ln_noise"] = 0.5 * math.log(max(variance, 1e-30)) - math.log(gain)
    measurement["ln_noise_tolerance"] = 0.12 + math.sqrt(noise["ln_rss_variance"])

    # Sum the bins into cells and fit out the baseline. Without noise, nothing can be measured.
    rss, level, slope = matched_filter.load(filters, flux, gain)
    window["bins"] = bins
    window["finite"] = rss < math.inf
    window["noisy"] = rss > 0 and variance > 0
    if window["finite"]:
        find_flat_run(flux, noise["flat_bins"], level, gain / bin_sigma, window)
    if not (window["finite"] and window["noisy"]):
        return bins // 2

    # The template's best lag gives the S/N and the arrival. Only a plain pulse may be far out.
    factor = noise_factor(noise)
    sigma = math.sqrt(variance * factor)
    by_lag = filters.by_lag
    earliest = filters.lags - filters.prior_lags
    latest = filters.lags + filters.prior_lags
    matched_filter.match_all(filters)
    lag, exact_lag = peak_of(by_lag, 0, len(by_lag))
    if by_lag[lag] < _DISPLACED_SNR * sigma:
        lag, exact_lag = peak_of(by_lag, earliest, latest + 1)
    snr = by_lag[lag] / sigma
    arrival_cells = exact_lag - filters.lags

    # The best Gaussian gives the width, and the bound on ln B.
    prior_lag = min(max(lag, earliest), latest)
    width, ln_beta = matched_filter.best_gaussian(filters, prior_lag)
    gaussian_snr = max(filters.by_width[width] / sigma, 0.0)
    excess = variance * (factor - 1)
    floor = _ln_bf_floor(rss, slope, bins, excess, gaussian_snr * sigma)
    window["low_ln_bf"] = not floor - filters.gaussian_penalty[width] > filters.threshold_ln_bf

    # Describe the pulse, and whatever else the window holds, for the vetoes.
    window["snr"] = snr
    window["snr_on_time"] = by_lag[filters.lags] / sigma
    window["arrival_cells"] = arrival_cells
    window["ln_beta"] = ln_beta
    window["strength"] = max(snr, gaussian_snr) * sigma / bin_sigma
    window["peak"] = max(snr, 0.0) * sigma / bin_sigma * filters.peak_per_snr
    window["chi_squared"] = rss / variance
    window["slope"] = slope / bin_sigma - usual["lean"] * window["strength"]
    window["noise_factor"] = factor
    window["mean_snr"] = usual["snr"]
    window["usual_mismatch"] = usual["mismatch"]
    measure_clutter(flux, level, slope, bin_sigma, filters, noise, window)

    # A broad pulse is far wider than usual, is fitted better by a Gaussian, and is no fault.
    other_shape_snr = math.sqrt(max(gaussian_snr**2 - _WIDE_CHI_SQUARED, 0.0))
    window["wide"] = (
        usual["seen"] > 0
        and ln_beta > usual["ln_beta"] + filters.ln_broad_ratio
        and other_shape_snr > max(snr, 0.0)
        and window["misfit"] < allowed_misfit(window)
        and _usual_pulse_under(filters, width, prior_lag) < _LEFT_ON_TOP * usual["snr"] * sigma
        and _end_step(flux) < _END_STEP
    )

    jitter_variance = max(usual["jitter_variance"], 0.25)
    amplitude = _likeliest_snr(by_lag, lag, sigma, jitter_variance)
    measurement["amplitude"] = max(amplitude, other_shape_snr) if other_shape_snr else amplitude
    is_far = arrival_cells**2 > _FAR_JITTERS**2 * jitter_variance
    measurement["displaced"] = lag != prior_lag and is_far
    measurement["snr"] = snr
    measurement["low_ln_bf"] = window["low_ln_bf"]
    measurement["wide"] = window["wide"]
    measurement["width_s"] = math.exp(ln_beta) * filters.cell_bins * measurement["bin_s"]
    measurement["excess_variance"] = excess / gain**2
    return bins // 2 + float(arrival_cells * filters.cell_bins)


@lean_kernel
def learn_pulse(usual: UsualPulse, window: Window) -> None:
    """Update the usual pulse. A giant one, or one far out of place, counts as only fairly odd."""
    usual["seen"] += 1
    rate = 1 / min(usual["seen"], _MEMORY_PULSES)
    explained = window["strength"] ** 2
    mismatch = (window["chi_squared"] - explained - (window["bins"] - 3)) / explained
    mismatch = min(mismatch, 1 + 4 * usual["mismatch"])
    furthest = _FAR_JITTERS**2 * max(usual["jitter_variance"], 0.25)
    offset = min(window["arrival_cells"] ** 2, furthest)
    usual["snr"] += rate * (window["snr"] - usual["snr"])
    usual["ln_beta"] += rate * (window["ln_beta"] - usual["ln_beta"])
    usual["lean"] += rate * min(max(window["slope"] / window["strength"], -1.0), 1.0)
    usual["mismatch"] = max(0.0, usual["mismatch"] + rate * (mismatch - usual["mismatch"]))
    usual["jitter_variance"] += rate * (offset - usual["jitter_variance"])


@inlined
def lateness(usual: UsualPulse, window: Window) -> float:
    """Return the arrival over its usual scatter, which is at least a part of the width."""
    least = _LEAST_JITTER_WIDTHS * math.exp(usual["ln_beta"])
    return float(window["arrival_cells"] / max(math.sqrt(usual["jitter_variance"]), least, 0.5))


@lean_kernel
def _likeliest_snr(by_lag: Float32s, best: int, sigma: float, jitter_variance: float) -> float:
    """Return the S/N where S/N^2 - (lag / jitter)^2 is highest, from the centre to the best lag.

    The S/N at the centre would take a late pulse for a faint one, and the best would lift a null.
    """
    centre = len(by_lag) // 2
    likeliest = float(by_lag[centre]) / sigma
    highest = max(likeliest, 0.0) ** 2
    for lag in range(min(best, centre), max(best, centre) + 1):
        snr = float(by_lag[lag]) / sigma
        score = max(snr, 0.0) ** 2 - min((lag - centre) ** 2 / jitter_variance, _DISPLACED_SNR**2)
        if score > highest:
            likeliest = snr
            highest = score
    return likeliest


@lean_kernel
def _ln_bf_floor(rss: float, slope: float, bins: int, excess: float, output: float) -> float:
    """Return the bound on ln B from a Gaussian with this output, before its width's penalty."""
    total = rss + bins * excess
    left = max(total - output**2, 1e-4 * total)
    # The flux's range is at most the root of twice its sum of squares about its mean. The peak's
    # extents in tau and in ln beta each go as 1 / S/N.
    occam = math.sqrt(2 * (rss + slope**2) * bins / left) * (1 + bins * (total / left - 1))
    return 0.5 * (bins - 3) * math.log(total / left) - math.log(occam)


@lean_kernel
def _usual_pulse_under(filters: Filters, width: int, gaussian_lag: int) -> float:
    """Return the template's output when it is fitted together with a wide Gaussian."""
    start = matched_filter.gaussian_start(filters, gaussian_lag)
    gaussian = filters.gaussians[width, start : start + len(filters.cells)]
    level = mean(gaussian)
    slope = dot(filters.ramp, gaussian)
    padded = filters.padded_gaussian
    for i in range(len(gaussian)):
        padded[filters.lags + i] = gaussian[i] - level - slope * filters.ramp[i]
    scale = filters.gaussian_scale[width, gaussian_lag]
    best = 0.0
    for lag in (filters.lags, gaussian_lag):
        overlap = matched_filter.match_at(filters, padded, lag) * scale
        apart = filters.by_lag[lag] - overlap * filters.by_width[width]
        best = max(best, apart / max(1 - overlap**2, 0.1))
    return best


@lean_kernel
def _end_step(flux: Float32s) -> float:
    """Return the difference of level between a window's ends, over the height of its middle."""
    bins = len(flux)
    end = max(1, bins // 16)
    left, right = mean(flux[:end]), mean(flux[bins - end :])
    height = mean(flux[3 * bins // 8 : bins - 3 * bins // 8]) - min(left, right)
    return abs(right - left) / height if height > 0 else math.inf
