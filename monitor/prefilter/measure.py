"""The measurement of one pulse: S/N, arrival time, width, and what else is in its window.

    S/N = <template, flux> / (|template| sigma sqrt(noise factor)),  with a line fitted out of both

A pulse is passed without the confirmer only if a *lower bound* on its ln B is above the
threshold. The bound is the part of the confirmer's integral that lies about one Gaussian:

    ln B > -dof / 2 ln(1 - explained / RSS) - ln(Occam factor of that one peak)

so it holds whatever the pulse's shape, and however poor the template.
"""

import math

import numpy as np

from monitor.jit import inlined, lean_kernel
from monitor.prefilter import matched_filter
from monitor.prefilter.matched_filter import Scratch
from monitor.prefilter.noise import noise_factor
from monitor.prefilter.template import Filters
from monitor.records.arrays import Float32s
from monitor.vetoes.compiled import allowed_misfit

# An arrival outside the confirmer's prior is believed from this S/N.
_DISPLACED_SNR = 7.0
# A wide Gaussian must explain this much more chi-squared than the template does. An ordinary pulse
# of S/N 13 passes less than once in 100,000 times.
_WIDE_CHI_SQUARED = 12.0
# A broad pulse takes the place of the usual one, and comes down again at both ends. Interference
# leaves this part of the usual pulse on top, and a step leaves one end this much of the way up.
_LEFT_ON_TOP = 0.5
_END_STEP = 0.75
# In units of the jitter: a pulse that far out is displaced, and counts as no further for learning.
_FAR_JITTERS = 4.0
# However steady the pulses, a step in phase of well under their width cannot have cut one out.
_LEAST_JITTER_WIDTHS = 0.3
_FEWEST_CENTRAL_BINS = 8
_MEMORY = 256

USUAL_PULSE = np.dtype(
    [
        ("seen", "i8"),
        ("snr", "f8"),
        ("ln_beta", "f8"),  # In cells.
        ("mismatch", "f8"),  # The energy that the template misses, over what it finds.
        ("lean", "f8"),  # The slope that it gives the window, over what the template finds.
        ("jitter_variance", "f8"),  # In cells squared.
    ]
)


@lean_kernel
def measure_pulse(
    window: Float32s,
    variance: float,
    filters: Filters,
    threshold_ln_bf: float,
    ln_broad_ratio: float,
    work: Scratch,
    noise: np.void,
    usual: np.void,
    seen: np.void,
    out: np.void,
) -> float:
    """Fill in `seen` and `out`, and return the arrival time, in bins from the centre."""
    bins = len(window)
    lags = len(filters.shape_scale) // 2
    gain = noise["gain"]
    cells = work.padded[lags : lags + len(filters.ramp)]
    rss, level, slope = matched_filter.to_cells(window, gain, filters, cells)
    seen["bins"] = bins
    seen["finite"] = rss < math.inf
    seen["noisy"] = rss > 0 and variance > 0
    if not seen["finite"]:
        return 0.0
    flat_value = _find_flat(window, noise["flat_bins"], seen)
    if not seen["noisy"]:
        return 0.0

    seen["noise_factor"] = factor = noise_factor(noise)
    sigma = math.sqrt(variance * factor)
    bin_sigma = math.sqrt(variance)
    matched_filter.match_all(work.padded, filters, work.by_lag)
    earliest = lags - filters.prior_lags
    latest = lags + filters.prior_lags
    index, arrival = matched_filter.peak_of(work.by_lag, 0, len(work.by_lag))
    if work.by_lag[index] < _DISPLACED_SNR * sigma:
        index, arrival = matched_filter.peak_of(work.by_lag, earliest, latest + 1)
    snr = work.by_lag[index] / sigma
    inside = min(max(index, earliest), latest)
    width, ln_beta = best_gaussian(cells, inside, filters, work)
    gaussian_snr = max(work.by_width[width] / sigma, 0.0)

    seen["snr"], seen["snr_on_time"] = snr, work.by_lag[lags] / sigma
    seen["arrival"] = arrival - lags
    seen["ln_beta"] = ln_beta
    seen["strength"] = max(snr, gaussian_snr) * sigma / bin_sigma
    seen["peak"] = max(snr, 0.0) * sigma / bin_sigma * filters.peak_per_snr
    seen["usual_snr"] = usual["snr"]
    seen["usual_mismatch"] = usual["mismatch"]
    seen["chi_squared"] = rss / variance
    seen["slope"] = slope / bin_sigma - usual["lean"] * seen["strength"]
    seen["flat_height"] = (flat_value - level) * gain / bin_sigma
    _measure_rest(window, level, slope * math.sqrt(12 / bins**3) / gain, gain / bin_sigma, seen)
    if not seen["gated"]:
        _measure_ends(cells, level, slope, gain, filters, seen)

    excess = variance * (factor - 1)
    floor = _ln_bf_floor(rss, slope, bins, excess, gaussian_snr * sigma)
    seen["faint"] = not floor - filters.gaussian_penalty[width] > threshold_ln_bf
    if seen["faint"]:
        seen["central_roughness"] = _central_roughness(window, filters, noise["flat_bins"])
    other_shape_snr = math.sqrt(max(gaussian_snr**2 - _WIDE_CHI_SQUARED, 0.0))
    seen["wide"] = (
        usual["seen"] > 0
        and ln_beta > usual["ln_beta"] + ln_broad_ratio
        and other_shape_snr > max(snr, 0.0)
        and seen["misfit"] < allowed_misfit(seen)
        and _usual_snr_under(filters, work, width, inside) < _LEFT_ON_TOP * usual["snr"] * sigma
        and _end_step(window) < _END_STEP
    )

    jitter_variance = max(usual["jitter_variance"], 0.25)
    amplitude = _likeliest_snr(work.by_lag, index, sigma, jitter_variance)
    out["amplitude"] = max(amplitude, other_shape_snr) if other_shape_snr else amplitude
    out["displaced"] = index != inside and seen["arrival"] ** 2 > _FAR_JITTERS**2 * jitter_variance
    out["snr"] = snr
    out["faint"] = seen["faint"]
    out["wide"] = seen["wide"]
    out["width_s"] = math.exp(ln_beta) * filters.cell_bins * out["bin_s"]
    out["excess_variance"] = excess / gain**2
    return float(seen["arrival"] * filters.cell_bins)


@lean_kernel
def learn_pulse(usual: np.void, seen: np.void) -> None:
    """A giant pulse, or one that is far out of place, weighs no more than a fairly odd one."""
    usual["seen"] += 1
    rate = 1 / min(usual["seen"], _MEMORY)
    explained = seen["strength"] ** 2
    mismatch = (seen["chi_squared"] - explained - (seen["bins"] - 3)) / explained
    mismatch = min(mismatch, 1 + 4 * usual["mismatch"])
    offset = min(seen["arrival"] ** 2, _FAR_JITTERS**2 * max(usual["jitter_variance"], 0.25))
    usual["snr"] += rate * (seen["snr"] - usual["snr"])
    usual["ln_beta"] += rate * (seen["ln_beta"] - usual["ln_beta"])
    usual["lean"] += rate * min(max(seen["slope"] / seen["strength"], -1.0), 1.0)
    usual["mismatch"] = max(0.0, usual["mismatch"] + rate * (mismatch - usual["mismatch"]))
    usual["jitter_variance"] += rate * (offset - usual["jitter_variance"])


@inlined
def lateness(usual: np.void, seen: np.void) -> float:
    """The arrival in units of its usual scatter, taken to be at least a part of the width."""
    least = _LEAST_JITTER_WIDTHS * math.exp(usual["ln_beta"])
    return float(seen["arrival"] / max(math.sqrt(usual["jitter_variance"]), least, 0.5))


@lean_kernel
def _likeliest_snr(by_lag: Float32s, best: int, sigma: float, jitter_variance: float) -> float:
    """The S/N at the lag, from the centre to the `best`, where S/N^2 - (lag / jitter)^2 is highest.

    The S/N on time would take a late pulse for a faint one, and the best would lift every null.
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
def _measure_rest(window: Float32s, level: float, tilt: float, scale: float, seen: np.void) -> None:
    """What the pulse leaves unexplained, about a line of this mean that rises by `tilt` a bin."""
    bins = len(window)
    edge = bins // 4
    start = level - tilt * (bins - 1) / 2
    low_early, high_early = matched_filter.extremes(window[:edge], start, tilt)
    low, high = matched_filter.extremes(window[edge : bins - edge], start + tilt * edge, tilt)
    low_late, high_late = matched_filter.extremes(
        window[bins - edge :], start + tilt * (bins - edge), tilt
    )
    seen["lowest"] = min(low_early, low, low_late) * scale
    seen["highest_beside"] = max(high_early, high_late) * scale
    seen["highest"] = max(high * scale, seen["highest_beside"])
    most_noise = bins * seen["chi_squared_factor"]
    seen["misfit"] = seen["chi_squared"] - seen["strength"] ** 2 - most_noise
    seen["ragged"] = seen["ragged_bins"] = 0
    if seen["misfit"] > 0:
        power, seen["ragged_bins"] = matched_filter.raggedness(window, scale)
        seen["ragged"] = power - bins


@inlined
def _measure_ends(
    cells: Float32s, level: float, slope: float, gain: float, filters: Filters, seen: np.void
) -> None:
    """Give the window's outer quarters their mean flux, from cells that have a line fitted out."""
    quarter = max(len(cells) // 4, 1)
    last_quarter = cells[len(cells) - quarter :]
    early = np.float32(0)
    late = np.float32(0)
    for i in range(quarter):
        early += cells[i]
        late += last_quarter[i]
    tilt = slope * quarter * (filters.ramp[0] + filters.ramp[quarter - 1]) / 2
    scale = 1 / (quarter * gain * math.sqrt(filters.cell_bins))
    seen["end_levels"][0] = level + (early + tilt) * scale
    seen["end_levels"][1] = level + (late - tilt) * scale


@lean_kernel
def best_gaussian(cells: Float32s, lag: int, filters: Filters, work: Scratch) -> tuple[int, float]:
    """Its place in the bank, and ln of its width in cells, between the bank's widths."""
    for width in range(len(work.by_width)):
        output = matched_filter.dot(
            cells, filters.gaussians[width, matched_filter.gaussian_start(filters, lag) :]
        )
        work.by_width[width] = output * filters.gaussian_scale[width, lag]
    width, between = matched_filter.peak_of(work.by_width, 0, len(work.by_width))
    beta = filters.gaussian_beta
    return width, math.log(beta[0]) + between * math.log(beta[1] / beta[0])


@lean_kernel
def _ln_bf_floor(rss: float, slope: float, bins: int, excess: float, output: float) -> float:
    """The bound on ln B from a Gaussian with this output, before the penalty of its width."""
    total = rss + bins * excess
    left = max(total - output**2, 1e-4 * total)
    # The flux's range is at most the root of twice its sum of squares about its mean. The peak's
    # extents in tau and in ln beta each go as 1 / S/N.
    occam = math.sqrt(2 * (rss + slope**2) * bins / left) * (1 + bins * (total / left - 1))
    return 0.5 * (bins - 3) * math.log(total / left) - math.log(occam)


@lean_kernel
def _usual_snr_under(filters: Filters, work: Scratch, width: int, index: int) -> float:
    """The template's output when fitted together with a wide Gaussian.

    A broad pulse takes the place of the usual one; interference lies on top of it.
    """
    lags = len(filters.shape_scale) // 2
    cells = len(filters.ramp)
    gaussian = filters.gaussians[width, matched_filter.gaussian_start(filters, index) :]
    to_gaussian = work.padded_gaussian
    slope = matched_filter.dot(filters.ramp, gaussian)
    total = 0.0
    for i in range(len(to_gaussian)):
        to_gaussian[i] = 0
    for i in range(cells):
        total += gaussian[i]
    for i in range(cells):
        to_gaussian[lags + i] = gaussian[i] - total / cells - slope * filters.ramp[i]
    best = 0.0
    for lag in (lags, index):
        overlap = (
            matched_filter.match_at(to_gaussian, filters, lag)
            * filters.gaussian_scale[width, index]
        )
        apart = work.by_lag[lag] - overlap * work.by_width[width]
        best = max(best, apart / max(1 - overlap**2, 0.1))
    return best


@lean_kernel
def _end_step(window: Float32s) -> float:
    bins = len(window)
    end = max(1, bins // 16)
    left, right = matched_filter.mean(window[:end]), matched_filter.mean(window[bins - end :])
    height = matched_filter.mean(window[3 * bins // 8 : bins - 3 * bins // 8]) - min(left, right)
    return abs(right - left) / height if height > 0 else math.inf


@lean_kernel
def _central_roughness(window: Float32s, filters: Filters, flat_bins: int) -> float:
    width_bins = int(matched_filter.dot(filters.shape, filters.shape) * filters.cell_bins)
    bins = max(width_bins, flat_bins, _FEWEST_CENTRAL_BINS)
    first = (len(window) - bins) // 2
    return _roughness(window[first : first + bins]) / _roughness(window) if first >= 1 else 1.0


@lean_kernel
def _roughness(flux: Float32s) -> float:
    """The mean size of its second differences."""
    total = 0.0
    for i in range(len(flux) - 2):
        total += abs(flux[i] - 2 * flux[i + 1] + flux[i + 2])
    return total / (len(flux) - 2)


@lean_kernel
def _find_flat(window: Float32s, flat_bins: int, seen: np.void) -> float:
    """Describe the first run of equal values, and return its value. With no noise, all is flat."""
    place = matched_filter.find_flat(window, min(flat_bins, len(window)))
    value = window[max(place, 0)]
    above = 0
    below = 0
    seen["flat"] = place >= 0 or not seen["noisy"]
    if seen["flat"]:
        for flux in window:
            above += flux > value
            below += flux < value
        seen["flat_is_zero"] = value == 0
        seen["flat_is_extreme"] = (above == 0) != (below == 0)
    return float(value)
