"""Measure the noise beside the pulse, with the very filter that looks for the pulse.

A whole rotation is cut into off-pulse windows as long as the pulse's own. Each gives a *sample*:
its sum of squares, its slope, and the template's output at three lags.

A gated row may have no room for another window, so its samples come from its *flanks*, which are
the bins on either side of the pulse. A line is fitted through both flanks, and the two halves of
what is left stand for two windows. Sums over the pulse's width stand for the template's outputs.
All are scaled so that white noise gives what it would give in a whole rotation.
"""

import math
from typing import TypeAlias

import numpy as np

from monitor.jit import inlined, lean_kernel
from monitor.prefilter import matched_filter
from monitor.prefilter.checks.baseline import GATE_LEVEL, watch_gate_level
from monitor.prefilter.matched_filter import mean
from monitor.prefilter.template import OFF_PULSE_SLOTS, Filters
from monitor.records.arrays import Float32s, Table
from monitor.vetoes.measurements import Window

NOISE = np.dtype(
    [
        ("gain", "f8"),  # Flux is multiplied by the gain, to keep float32 in range.
        ("spike_sigma", "f8"),  # No bin of this noise strays so many sigma.
        ("flat_bins", "i8"),  # Quantised noise never gives so many bins in a row one value.
        ("noise_rows", "i8"),  # This many rows have been learned from.
        ("redness", "f8"),  # This is the variance at the pulse's width, over that of a bin.
        ("recent_redness", "f8"),
        ("slope_variance", "f8"),
        ("ln_rss_variance", "f8"),  # This is for the ratio of two samples' sums of squares.
        ("steady", "f8", (OFF_PULSE_SLOTS * 3,)),  # These mean outputs show any interpulse.
        ("steady_rows", "i8"),
        # Only gated rows use the rest.
        ("pulse_first", "i8"),  # The pulse fills these bins, from the start of its window.
        ("pulse_stop", "i8"),
        ("pooled_bins", "i8"),
        ("pooled_variance", "f8"),
        ("gate_level", GATE_LEVEL),
    ]
)
Noise: TypeAlias = np.void

FEWEST_FLANK_BINS = 8
"""This many bins give the noise of one row to about 30%."""
# A flank reaches half a window, so that a line fits the baseline about as well as in the window.
# Where bins are coarse, it matters more to have this many.
_WANTED_FLANK_BINS = 32
# This many bins give the noise to 6%. Fewer would make the pulses seem to vary more than they do.
_POOLED_BINS = 128
_CHANGE_SIGMA = 3.0
# The estimates remember this many rotations, or the smaller number once the noise plainly changes.
_MEMORY = 512
_SHORT_MEMORY = 16
_PLAIN_CHANGE = 1.6
# Chance puts one window this far above the usual power once in 500 times, and two once in 40,000.
_HUM_POWER = 5.0
# A component with less than this part of the noise's power, in one output of a dozen, is harmless.
_STEADY_POWER = 0.5
# Chance goes beyond this once in 50 million rotations.
_CHANCE_SIGMA = 5.5


@inlined
def measure_noise(
    row: Float32s, window_start: int, filters: Filters, noise: Noise, window: Window
) -> float:
    """Return the variance of one bin with the gain applied, or 0 if it cannot be measured.

    The estimates in `noise` are updated, and what the vetoes need goes into `window`.
    """
    window["humming_windows"] = 0
    if filters.gated:
        return _sample_flanks(row, window_start, filters, noise, window)
    return _sample_windows(row, window_start, filters, noise, window)


@inlined
def _sample_windows(
    row: Float32s, window_start: int, filters: Filters, noise: Noise, window: Window
) -> float:
    bins = len(filters.cells) * filters.cell_bins
    # Where the pulse's window runs over one end of the row, the pulse also shows at the other.
    low = max(0, window_start + bins - len(row))
    high = len(row) + min(0, window_start)
    before, after = math.nan, math.nan
    count = 0
    for slot in range(OFF_PULSE_SLOTS):
        step = slot - OFF_PULSE_SLOTS // 2
        start = window_start + (step + (step >= 0)) * bins
        if not low <= start <= high - bins:
            continue
        rss, level, slope = matched_filter.load(filters, row[start : start + bins], noise["gain"])
        before = level if step == -1 else before
        after = level if step == 0 else after
        if 0 < rss < math.inf:
            sample = filters.off_pulse[count]
            sample["slot"] = slot
            sample["rss"] = rss
            sample["slope"] = slope
            for k in range(3):
                lag = k * filters.lags
                sample["outputs"][k] = matched_filter.match_at(filters, filters.padded, lag)
            count += 1
    if count == 0:
        return 0.0
    return _learn(filters.off_pulse[:count], bins, after - before, noise, window)


@lean_kernel
def _learn(samples: Table, bins: int, level_step: float, noise: Noise, window: Window) -> float:
    """Learn from one row's samples, and return the variance of a bin.

    The baseline rises by `level_step` from just before the pulse to just after it.
    """
    count = len(samples)
    variance = _median_rss(samples) / (bins - 2)
    settled = noise["noise_rows"] >= 8
    noise["noise_rows"] += 1
    rate = 1 / min(noise["noise_rows"], _MEMORY)
    _learn_redness(samples, bins, variance, rate, settled, noise, window)

    i = noise["noise_rows"] % count
    slope = samples[i]["slope"] ** 2 / variance
    noise["slope_variance"] = _follow(noise["slope_variance"], slope, rate, settled)
    if count > 1:
        ln_ratio = math.log(samples[i]["rss"] / samples[(i + 1) % count]["rss"])
        noise["ln_rss_variance"] = _follow(noise["ln_rss_variance"], ln_ratio**2, rate, settled)
    step_sigma = level_step * noise["gain"] / math.sqrt(variance)
    window["level_step"] = step_sigma if math.isfinite(step_sigma) else 0
    window["spike_sigma"] = noise["spike_sigma"]
    window["slope_scatter"] = math.sqrt(max(noise["slope_variance"], 1.0))
    window["chi_squared_factor"] = _chance_factor(max(noise["ln_rss_variance"], 4 / bins))
    return variance


@inlined
def _learn_redness(
    samples: Table,
    bins: int,
    variance: float,
    rate: float,
    settled: bool,
    noise: Noise,
    window: Window,
) -> None:
    """Follow the power of the template's off-pulse outputs, and count the samples that hum."""
    usual = max(noise["redness"], 1.0)
    averaged = min(noise["steady_rows"] + 1, _MEMORY)
    noise["steady_rows"] = averaged
    # An output whose squared mean is higher than this holds another component of the pulse.
    most_steady = usual * max(_STEADY_POWER, 16 / (averaged - 1)) if averaged > 8 else math.inf
    most_rss = variance * bins * max(2.0, math.exp(5 * math.sqrt(noise["ln_rss_variance"])))
    per_sigma = 1 / math.sqrt(variance)
    power = 0.0
    outputs = 0
    humming = 0
    window["hum_is_far"] = False
    for i in range(len(samples)):
        sample = samples[i]
        if sample["rss"] > most_rss:  # A fault in one window says nothing of the pulse's.
            continue
        sample_power = 0.0
        for k in range(3):
            output = sample["outputs"][k] * per_sigma
            place = 3 * sample["slot"] + k
            steady = noise["steady"][place]
            noise["steady"][place] += min(max(output - steady, -20.0), 20.0) / averaged
            if steady**2 < most_steady:
                sample_power += output**2 / 3
                power += min(output**2, 12 * usual) if settled else output**2
                outputs += 1
        if sample_power > _HUM_POWER * usual:
            humming += 1
            window["hum_is_far"] |= abs(sample["slot"] + 0.5 - OFF_PULSE_SLOTS // 2) > 1
    window["humming_windows"] = humming if settled else 0
    if outputs == 0:
        return
    power /= outputs
    if settled and humming >= 2:  # Only hum that goes on for minutes becomes part of the noise.
        noise["redness"] += rate * (min(power, 1.5 * usual) - noise["redness"])
        return
    recent_rate = max(rate, 1 / _SHORT_MEMORY)
    noise["recent_redness"] += recent_rate * (power - noise["recent_redness"])
    ratio = noise["recent_redness"] / usual
    changed = ratio > _PLAIN_CHANGE or (usual > 1.2 and ratio < 1 / _PLAIN_CHANGE)
    noise["redness"] += (recent_rate if changed else rate) * (power - noise["redness"])


@lean_kernel
def noise_factor(noise: Noise) -> float:
    """Return the variance at the pulse's width over that of a bin, or 1 if it may be white."""
    # This is four standard errors of the redness, which takes nine or more outputs from each row.
    chance = max(0.1, 4 * math.sqrt(2 / (9 * min(max(noise["noise_rows"], 1), _MEMORY))))
    excess = noise["redness"] - 1
    return float(1 + min(max(2 * (excess - chance), 0.0), max(excess, 0.0)))


@inlined
def _chance_factor(ln_variance: float) -> float:
    """Return how many times its mean a chi-squared can be, if its logarithm has this variance."""
    return math.exp(_CHANCE_SIGMA * math.sqrt(ln_variance))


@lean_kernel
def _follow(variance: float, square: float, rate: float, clip: bool) -> float:
    return variance + rate * ((min(square, 12 * variance + 1e-6) if clip else square) - variance)


@lean_kernel
def _median_rss(samples: Table) -> float:
    """Return the median sum of squares. There are so few samples that counting beats sorting."""
    lower, upper = 0.0, math.inf
    for i in range(len(samples)):
        rss = samples[i]["rss"]
        below = 0
        for j in range(len(samples)):
            below += samples[j]["rss"] < rss
        if below <= (len(samples) - 1) // 2:
            lower = max(lower, rss)
        if below >= len(samples) // 2:
            upper = min(upper, rss)
    return lower if upper == math.inf else (lower + upper) / 2


@inlined
def flanks_of(nbin: int, pulse_first: int, pulse_stop: int, bins: int) -> tuple[int, int, int, int]:
    """Return the first and the stop of the early flank, and then of the late one."""
    reach = max(bins // 2, _WANTED_FLANK_BINS)
    early = min(max(pulse_first, 0), nbin)
    late = min(max(pulse_stop, 0), nbin)
    return max(early - reach, 0), early, late, min(late + reach, nbin)


@lean_kernel
def _sample_flanks(
    row: Float32s, window_start: int, filters: Filters, noise: Noise, window: Window
) -> float:
    bins = len(filters.cells) * filters.cell_bins
    first, early, late, stop = flanks_of(
        len(row), window_start + noise["pulse_first"], window_start + noise["pulse_stop"], bins
    )
    window["lacks_noise"] = early - first + stop - late < FEWEST_FLANK_BINS
    window["surplus_sigma"] = 0
    count, middle, level, spread, tilt = _fit_line(row, first, early, late, stop)
    if count < FEWEST_FLANK_BINS:
        return 0.0

    samples = filters.off_pulse[:2]
    width = min(max(int(math.sqrt(2) * filters.equivalent_bins), 1), count // 6)
    j = first
    for half in range(2):
        sample = samples[half]
        rss = 0.0
        for third in range(3):
            part = 3 * half + third
            total = 0.0
            moment = 0.0
            for k in range((part + 1) * count // 6 - part * count // 6):
                while early <= j < late or not math.isfinite(row[j]):
                    j = late if early <= j < late else j + 1
                residual = (row[j] - level - tilt * (j - middle)) * noise["gain"]
                rss += residual**2
                if k < width:
                    total += residual
                    moment += j - middle
                j += 1
            # The line has taken up some of the noise of the sum.
            free_bins = width - width**2 / count - moment**2 / spread
            sample["outputs"][third] = total / math.sqrt(free_bins)
        sample["slot"] = OFF_PULSE_SLOTS // 2 - 1 + half
        sample["slope"] = tilt * math.sqrt(spread) * noise["gain"]
        sample["rss"] = rss * (bins - 2) / (count / 2 - 1)
    if not min(samples[0]["rss"], samples[1]["rss"]) > 0:
        return 0.0

    before, after = mean(row[first:early]), mean(row[late:stop])
    window["end_levels"][0] = before if math.isfinite(before) else level
    window["end_levels"][1] = after if math.isfinite(after) else level
    variance = _learn(samples, bins, after - before, noise, window)
    tilt_sigma = samples[0]["slope"] / math.sqrt(variance) / window["slope_scatter"]
    watch_gate_level(noise["gate_level"], level, mean(row[first:stop]), tilt_sigma, window)
    variance = _pooled(variance, count, noise)
    # The window's chi-squared and the pooled variance each scatter less than half of the flanks.
    white = 2 / bins + 2 / noise["pooled_bins"]
    excess = max(noise["ln_rss_variance"] * count / 8, 1)
    window["chi_squared_factor"] = _chance_factor(white * excess)
    return variance


@lean_kernel
def _pooled(variance: float, bins: int, noise: Noise) -> float:
    """Average a variance with those of the last few rows, unless it differs by more than chance."""
    # The cube root of a chi-squared is nearly normal.
    chance = _CHANGE_SIGMA * math.sqrt(2 / (9 * (bins - 2)))
    same = abs((variance / noise["pooled_variance"]) ** (1 / 3) - 1) < chance
    noise["pooled_bins"] = max(min(same * noise["pooled_bins"] + bins, _POOLED_BINS), bins)
    noise["pooled_variance"] += (variance - noise["pooled_variance"]) * bins / noise["pooled_bins"]
    return float(noise["pooled_variance"])


@lean_kernel
def _fit_line(
    row: Float32s, first: int, early: int, late: int, stop: int
) -> tuple[int, float, float, float, float]:
    """Fit a line through the finite bins of the flanks.

    Return their count, mean place, mean flux, sum of squared distances from that place, and slope.
    """
    count = 0
    x = y = xx = xy = 0.0
    for low, high in ((first, early), (late, stop)):
        for j in range(low, high):
            if math.isfinite(row[j]):
                count += 1
                x += j
                y += row[j]
                xx += j * j
                xy += j * float(row[j])
    spread = xx - x * x / count
    return count, x / count, y / count, spread, (xy - x * y / count) / spread
