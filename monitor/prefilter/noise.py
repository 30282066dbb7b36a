"""The noise, measured off pulse with the very filter that looks for the pulse."""

import math

import numpy as np

from monitor.jit import inlined, lean_kernel
from monitor.prefilter.matched_filter import Scratch, match_at, to_cells
from monitor.prefilter.template import Filters
from monitor.records.arrays import Float32s, Floats

OFF_PULSE_SLOTS = 18
"""The most windows that fit beside the pulse, on either side, at the shortest window allowed."""

NOISE = np.dtype(
    [
        ("gain", "f8"),  # Flux is multiplied by it, to keep float32 in range.
        ("spike_sigma", "f8"),
        ("flat_bins", "i8"),
        ("noise_rows", "i8"),
        ("redness", "f8"),  # The variance at the pulse's width, over that of a bin.
        ("recent_redness", "f8"),
        ("slope_variance", "f8"),
        ("ln_rss_variance", "f8"),  # Of the ratio of two off-pulse windows.
        ("steady", "f8", (OFF_PULSE_SLOTS * 3,)),  # Off-pulse outputs, to show an interpulse.
        ("steady_rows", "i8"),
    ]
)

SLOT, RSS, SLOPE, OUTPUT = range(4)
"""The columns of `Scratch.off_pulse`."""
# The estimates remember this many rotations, and the fewer when the noise has plainly changed.
_MEMORY = 512
_SHORT_MEMORY = 16
_PLAIN_CHANGE = 1.6
# Chance puts one window this far above the usual power once in 500 times, and two once in 40,000.
_HUM_POWER = 5.0
# Over the power of the noise. A fainter component, in one output of a dozen, changes nothing.
_STEADY_POWER = 0.5
# Chance goes beyond this once in 50 million rotations.
_CHANCE_SIGMA = 5.5


@lean_kernel
def measure_noise(
    row: Float32s, window_start: int, filters: Filters, work: Scratch, state: np.void, seen: np.void
) -> float:
    """Update the estimates from the windows that fit in `row` beside the pulse's own.

    Returns the variance of a bin, or 0 if there is no sound window. The rest goes into `seen`.
    """
    found = work.off_pulse
    seen["humming_windows"] = 0
    before = math.nan
    after = math.nan
    cells = len(filters.ramp)
    lags = len(filters.shape_scale) // 2
    bins = cells * filters.cell_bins
    count = 0
    # Where the pulse's window runs over one end of the row, the pulse also shows at the other.
    low, high = max(0, window_start + bins - len(row)), len(row) + min(0, window_start)
    for slot in range(OFF_PULSE_SLOTS):
        step = slot - OFF_PULSE_SLOTS // 2
        start = window_start + (step + (step >= 0)) * bins
        if low <= start <= high - bins:
            flux = row[start : start + bins]
            out = work.padded[lags : lags + cells]
            rss, level, slope = to_cells(flux, state["gain"], filters, out)
            before, after = level if step == -1 else before, level if step == 0 else after
            if 0 < rss < math.inf:
                found[count, SLOT] = slot
                found[count, RSS] = rss
                found[count, SLOPE] = slope
                for k in range(3):
                    found[count, OUTPUT + k] = match_at(work.padded, filters, k * lags)
                count += 1
    if count == 0:
        return 0.0
    return learn_noise(found[:count], bins, (after - before) * state["gain"], state, seen)


@inlined
def learn_noise(found: Floats, bins: int, step: float, state: np.void, seen: np.void) -> float:
    """Take in the off-pulse windows of one row, whose level rises by `step` across the pulse."""
    count = len(found)
    variance = _median(found[:, RSS]) / (bins - 2)
    settled = state["noise_rows"] >= 8
    state["noise_rows"] += 1
    rate = 1 / min(state["noise_rows"], _MEMORY)
    usual = max(state["redness"], 1.0)
    state["steady_rows"] = averaged = min(state["steady_rows"] + 1, _MEMORY)
    # An output whose mean stands out by this much, squared, holds another part of the pulse.
    most_steady = usual * max(_STEADY_POWER, 16 / (averaged - 1)) if averaged > 8 else math.inf
    steady_rate = 1 / averaged
    per_sigma = 1 / math.sqrt(variance)
    power = 0.0
    outputs = 0
    humming = 0
    near = True
    most_rss = variance * bins * max(2.0, math.exp(5 * math.sqrt(state["ln_rss_variance"])))
    for i in range(count):
        if found[i, RSS] > most_rss:  # A fault in one window says nothing of the pulse's.
            continue
        window_power = 0.0
        for k in range(3):
            output = found[i, OUTPUT + k] * per_sigma
            place = 3 * int(found[i, SLOT]) + k
            steady = state["steady"][place]
            state["steady"][place] += steady_rate * min(max(output - steady, -20.0), 20.0)
            if steady**2 < most_steady:
                window_power += output**2 / 3
                power += min(output**2, 12 * usual) if settled else output**2
                outputs += 1
        if window_power > _HUM_POWER * usual:
            humming += 1
            near &= abs(found[i, SLOT] + 0.5 - OFF_PULSE_SLOTS // 2) < 1
    hum = settled and humming >= 2
    if outputs > 0:
        power /= outputs
        if hum:  # Only hum that goes on for minutes becomes part of the noise.
            state["redness"] += rate * (min(power, 1.5 * usual) - state["redness"])
        else:
            recent_rate = max(rate, 1 / _SHORT_MEMORY)
            state["recent_redness"] += recent_rate * (power - state["recent_redness"])
            ratio = state["recent_redness"] / usual
            changed = ratio > _PLAIN_CHANGE or (usual > 1.2 and ratio < 1 / _PLAIN_CHANGE)
            state["redness"] += (recent_rate if changed else rate) * (power - state["redness"])

    i = state["noise_rows"] % count
    slope = found[i, SLOPE] ** 2 / variance
    state["slope_variance"] = _follow(state["slope_variance"], slope, rate, settled)
    if count > 1:
        ln_ratio = math.log(found[i, RSS] / found[(i + 1) % count, RSS])
        state["ln_rss_variance"] = _follow(state["ln_rss_variance"], ln_ratio**2, rate, settled)
    seen["humming_windows"] = humming if settled else 0
    seen["hum_is_far"] = not near
    seen["spike_sigma"] = state["spike_sigma"]
    seen["slope_scatter"] = math.sqrt(max(state["slope_variance"], 1.0))
    seen["chi_squared_factor"] = chance_factor(max(state["ln_rss_variance"], 4 / bins))
    seen["level_step"] = step * per_sigma if math.isfinite(step) else 0
    return variance


@inlined
def chance_factor(ln_variance: float) -> float:
    """A chi-squared whose logarithm has this variance is never so many times its mean."""
    return math.exp(_CHANCE_SIGMA * math.sqrt(ln_variance))


@lean_kernel
def noise_factor(state: np.void) -> float:
    """The variance at the pulse's width over that of a bin: exactly 1 if the noise may be white."""
    # Four standard errors of the estimate, which takes nine or more numbers from each rotation.
    chance = max(0.1, 4 * math.sqrt(2 / (9 * min(max(state["noise_rows"], 1), _MEMORY))))
    excess = state["redness"] - 1
    return float(1 + min(max(2 * (excess - chance), 0.0), max(excess, 0.0)))


@lean_kernel
def _follow(variance: float, square: float, rate: float, clip: bool) -> float:
    return variance + rate * ((min(square, 12 * variance + 1e-6) if clip else square) - variance)


@lean_kernel
def _median(values: Floats) -> float:
    """Of a handful of values, by counting."""
    lower, upper = 0.0, math.inf
    for value in values:
        below = 0
        for other in values:
            below += other < value
        if below <= (len(values) - 1) // 2:
            lower = max(lower, value)
        if below >= len(values) // 2:
            upper = min(upper, value)
    return lower if upper == math.inf else (lower + upper) / 2
