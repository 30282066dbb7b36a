"""The measurement of one pulse: S/N, arrival time, width, and what is wrong with its window.

    S/N = <template, flux> / (|template| sigma sqrt(noise factor)),  with a line fitted out of both

A pulse is passed without the confirmer only if a *lower bound* on its ln B is above the
threshold. The bound is the part of the confirmer's integral that lies about one Gaussian:

    ln B > -dof / 2 ln(1 - explained / RSS) - ln(Occam factor of that one peak)

so it holds whatever the pulse's shape, and however poor the template.
"""

import math

import numpy as np

from monitor.jit import lean_kernel
from monitor.prefilter import matched
from monitor.prefilter.noise import noise_factor
from monitor.prefilter.state import Limits, Workspace
from monitor.prefilter.template import Filters
from monitor.records.arrays import Float32s
from monitor.records.rotations import SEEN_SNR, Veto

# An arrival outside the confirmer's prior is believed from this S/N.
_DISPLACED_SNR = 7.0
# A wide Gaussian must explain this much more chi-squared than the template does.
_WIDE_CHI_SQUARED = 20.0
# Less than once in a million times is noise so much smoother than its window, for so many bins.
_SMOOTH_RATIO, _SMOOTH_BINS = 0.02, 8
_MEMORY = 256


@lean_kernel
def measure_pulse(
    window: Float32s,
    variance: float,
    filters: Filters,
    limits: Limits,
    work: Workspace,
    out: np.void,
) -> tuple[float, Veto]:
    """Fill in `out`, and return the arrival time, in bins from the centre, and any fault."""
    state, bins = work.state[0], len(window)
    lags, gain = len(filters.shape_scale) // 2, state["gain"]
    cells = work.padded[lags : lags + len(filters.ramp)]
    rss, level, slope = matched.to_cells(window, gain, filters, cells)
    if not rss < math.inf:
        return 0.0, Veto.NOT_A_NUMBER
    flat = matched.find_flat(window, min(state["flat_bins"], bins))
    if rss <= 0 or variance == 0:
        return 0.0, _kind_of_flat(window, max(flat, 0))

    factor = noise_factor(work)
    sigma = math.sqrt(variance * factor)
    matched.match_all(work.padded, filters, work.by_lag)
    earliest, latest = lags - filters.prior_lags, lags + filters.prior_lags
    index, arrival = matched.peak_of(work.by_lag, 0, len(work.by_lag))
    if work.by_lag[index] < _DISPLACED_SNR * sigma:
        index, arrival = matched.peak_of(work.by_lag, earliest, latest + 1)
    snr = work.by_lag[index] / sigma

    inside = min(max(index, earliest), latest)
    for width in range(len(work.by_width)):
        output = matched.dot(
            cells, filters.gaussians[width, matched.gaussian_start(filters, inside) :]
        )
        work.by_width[width] = output * filters.gaussian_scale[width, inside]
    width, between = matched.peak_of(work.by_width, 0, len(work.by_width))
    beta = filters.gaussian_beta
    ln_beta = math.log(beta[0]) + between * math.log(beta[1] / beta[0])
    gaussian_snr = max(work.by_width[width] / sigma, 0.0)

    excess = variance * (factor - 1)
    total = rss + bins * excess
    left = max(total - (gaussian_snr * sigma) ** 2, 1e-4 * total)
    ln_ratio = 0.5 * (bins - 3) * math.log(total / left)
    # The flux's range is at most the root of twice its sum of squares about its mean. The peak's
    # extents in tau and in ln beta each go as 1 / S/N.
    occam = math.sqrt(2 * (rss + slope**2) * bins / left) * (1 + bins * (total / left - 1))
    floor = ln_ratio - filters.gaussian_penalty[width] - math.log(occam)

    out["snr"], out["snr_on_time"] = snr, work.by_lag[lags] / sigma
    out["width_s"] = math.exp(ln_beta) * filters.cell_bins * out["bin_s"]
    out["excess_variance"] = excess / gain**2
    out["faint"] = not floor > limits.threshold_ln_bf
    wide = (
        state["seen"] > 0
        and ln_beta > state["ln_beta"] + limits.ln_broad_ratio
        and gaussian_snr**2 > max(snr, 0.0) ** 2 + _WIDE_CHI_SQUARED
    )

    # Each test allows for the pulse itself, whose shape changes from one rotation to the next.
    strength = max(snr, gaussian_snr) * sigma
    peak = max(snr, 0.0) * sigma * filters.peak_per_snr
    unexplained = rss - strength**2
    chance = math.exp(5.5 * math.sqrt(max(state["ln_rss_variance"], 4 / bins)))
    spike = state["spike_sigma"] * math.sqrt(variance)
    tilt = slope * math.sqrt(12 / bins**3) / gain
    slope_limit = 7 * math.sqrt(max(state["slope_variance"], 1.0) * variance) + 0.3 * strength
    sloping = min(abs(slope), abs(slope - state["lean"] * snr * sigma)) > slope_limit
    burst = (
        unexplained > variance * bins * chance + (0.25 + 4 * state["mismatch"]) * strength**2
        or out["snr_on_time"] < -SEEN_SNR
        or (wide and _usual_snr_under(filters, work, width, inside) / sigma > 0.5 * state["snr"])
    )
    veto = _kind_of_flat(window, flat) if flat >= 0 else Veto.NONE
    clipped_top = veto == Veto.SATURATED and window[flat] > level + peak / 2 / gain
    if clipped_top and not (out["faint"] or wide):
        veto = Veto.NONE  # A bright pulse with a clipped top is still a pulse.
    if veto != Veto.NONE:
        pass
    elif matched.count_outside(
        window, level, tilt, (spike + peak) / gain, (spike + 4 * peak) / gain
    ):
        veto = Veto.SPIKE
    elif sloping and (burst or not (wide and _falls_off(window))):
        veto = Veto.BASELINE_STEP
    elif rss < variance * (bins - 2) / chance:
        veto = Veto.GAIN_CHANGE
    elif burst:
        veto = Veto.BURST
    elif out["faint"] and _is_filled_in(window, filters, state["flat_bins"]):
        veto = Veto.CONSTANT
    elif index != inside and out["faint"]:
        veto = Veto.DISPLACED
    out["wide"] = wide

    if snr >= SEEN_SNR and not wide and (veto == Veto.NONE or state["seen"] < 16):
        state["seen"] += 1
        rate = 1 / min(state["seen"], _MEMORY)
        mismatch = (unexplained - variance * (bins - 3)) / strength**2
        state["snr"] += rate * (snr - state["snr"])
        state["ln_beta"] += rate * (ln_beta - state["ln_beta"])
        state["lean"] += rate * (min(max(slope / (snr * sigma), -1.0), 1.0) - state["lean"])
        state["mismatch"] = max(0.0, state["mismatch"] + rate * (mismatch - state["mismatch"]))
    return (arrival - lags) * filters.cell_bins, veto


@lean_kernel
def _usual_snr_under(filters: Filters, work: Workspace, width: int, index: int) -> float:
    """The template's output when fitted together with a wide Gaussian.

    A broad pulse takes the place of the usual one; interference lies on top of it.
    """
    lags, cells = len(filters.shape_scale) // 2, len(filters.ramp)
    gaussian = filters.gaussians[width, matched.gaussian_start(filters, index) :]
    to_gaussian = work.scratch
    slope, total = matched.dot(filters.ramp, gaussian), 0.0
    for i in range(len(to_gaussian)):
        to_gaussian[i] = 0
    for i in range(cells):
        total += gaussian[i]
    for i in range(cells):
        to_gaussian[lags + i] = gaussian[i] - total / cells - slope * filters.ramp[i]
    best = 0.0
    for lag in (lags, index):
        overlap = matched.match_at(to_gaussian, filters, lag) * filters.gaussian_scale[width, index]
        apart = work.by_lag[lag] - overlap * work.by_width[width]
        best = max(best, apart / max(1 - overlap**2, 0.1))
    return best


@lean_kernel
def _falls_off(window: Float32s) -> bool:
    """A broad pulse may lean as a step does, but it comes down again at both ends."""
    bins = len(window)
    end = max(1, bins // 16)
    left, right = matched.mean(window[:end]), matched.mean(window[bins - end :])
    middle = matched.mean(window[3 * bins // 8 : bins - 3 * bins // 8])
    return abs(right - left) < 0.75 * (middle - min(left, right))


@lean_kernel
def _is_filled_in(window: Float32s, filters: Filters, flat_bins: int) -> bool:
    """Whether there is no noise where the pulse should peak, as if a line were drawn over a gap."""
    width_bins = int(matched.dot(filters.shape, filters.shape) * filters.cell_bins)
    bins = max(width_bins, flat_bins, _SMOOTH_BINS)
    first = (len(window) - bins) // 2
    if first < 1:
        return False
    return _roughness(window[first : first + bins]) < _SMOOTH_RATIO * _roughness(window)


@lean_kernel
def _roughness(flux: Float32s) -> float:
    """The mean size of its second differences."""
    total = 0.0
    for i in range(len(flux) - 2):
        total += abs(flux[i] - 2 * flux[i + 1] + flux[i + 2])
    return total / (len(flux) - 2)


@lean_kernel
def _kind_of_flat(window: Float32s, place: int) -> Veto:
    value, above, below = window[place], 0, 0
    for flux in window:
        above += flux > value
        below += flux < value
    if value == 0:
        return Veto.ZEROED
    return Veto.SATURATED if (above == 0) != (below == 0) else Veto.CONSTANT
