"""The noise of a gated row, measured in its *flanks*: the bins either side of the pulse.

No other window may fit in such a row. So a line is fitted through both flanks, and the two halves
of what is left stand for two off-pulse windows. Sums over the pulse's width, or over as much as
fits, stand for the filter's outputs. All are scaled so that white noise gives what it gives there.
"""

import math

import numpy as np

from monitor.jit import inlined, lean_kernel
from monitor.prefilter.matched_filter import Scratch, dot, mean
from monitor.prefilter.noise import (
    OFF_PULSE_SLOTS,
    OUTPUT,
    RSS,
    SLOPE,
    SLOT,
    chance_factor,
    learn_noise,
)
from monitor.prefilter.template import Filters
from monitor.records.arrays import Float32s

FEWEST_FLANK_BINS = 8
"""They give the noise of one row to about 30%."""
# A flank reaches half a window, so that a line fits the baseline about as well as in the window.
# Where bins are coarse, it is more important to have this many.
_WANTED_BINS = 32
# So many give the noise to 6%. Fewer would make the pulses seem to vary more than they do.
_POOLED_BINS = 128
_CHANGE_SIGMA = 3.0
# The baseline may wander, so its level is compared with that of the last few rotations.
_LEVEL_MEMORY = 8
_SCATTER_MEMORY = 256
# Of the baseline's rise. A broad pulse adds less to the row, as it takes the place of a usual one.
_LEAST_SHARE = 0.25
# A step in the baseline is one jump, and a broad pulse two. More in so few rows are hum.
_JUMP_SIGMA = 5.0
_HUM_JUMPS = 3
_JUMP_ROWS = 6

FLANKS = np.dtype(
    [
        ("pulse_first", "i8"),  # The bins that the pulse fills, from the start of its window.
        ("pulse_stop", "i8"),
        ("middle_bins", "f8"),  # As the search gave it.
        ("at_edge", "i8"),  # Whether a later one found the pulse with no room for a window.
        ("pooled_bins", "i8"),
        ("pooled_variance", "f8"),
        ("level_rows", "i8"),
        ("flank_level", "f8"),
        ("flank_level_variance", "f8"),
        ("row_level", "f8"),
        ("last_flank_level", "f8"),
        ("jumps", "i8"),  # A bit for each of the last few rows.
    ]
)


@inlined
def flanks_of(nbin: int, pulse_first: int, pulse_stop: int, bins: int) -> tuple[int, int, int, int]:
    """The first and the stop of the early flank and of the late one, for a window of `bins`."""
    reach = max(bins // 2, _WANTED_BINS)
    early = min(max(pulse_first, 0), nbin)
    late = min(max(pulse_stop, 0), nbin)
    return max(early - reach, 0), early, late, min(late + reach, nbin)


@lean_kernel
def measure_flanks(
    row: Float32s,
    window_start: int,
    filters: Filters,
    work: Scratch,
    state: np.void,
    noise: np.void,
    seen: np.void,
) -> float:
    """As `measure_noise` does for a whole rotation."""
    bins = len(work.window)
    gain = noise["gain"]
    found = work.off_pulse
    first, early, late, stop = flanks_of(
        len(row), window_start + state["pulse_first"], window_start + state["pulse_stop"], bins
    )
    seen["lacks_noise"] = early - first + stop - late < FEWEST_FLANK_BINS
    seen["surplus_sigma"] = 0
    seen["humming_windows"] = 0
    count, middle, level, spread, tilt = _fit_line(row, first, early, late, stop)
    if count < FEWEST_FLANK_BINS:
        return 0.0

    for half in range(2):
        found[half, SLOT] = OFF_PULSE_SLOTS // 2 - 1 + half
        found[half, RSS] = 0
        found[half, SLOPE] = tilt * math.sqrt(spread) * gain
    width = int(math.sqrt(2) * dot(filters.shape, filters.shape) * filters.cell_bins)
    width = min(max(width, 1), count // 6)
    j = first
    for part in range(6):
        total = 0.0
        moment = 0.0
        half = part // 3
        for k in range((part + 1) * count // 6 - part * count // 6):
            while early <= j < late or not math.isfinite(row[j]):
                j = late if early <= j < late else j + 1
            left = (row[j] - level - tilt * (j - middle)) * gain
            found[half, RSS] += left**2
            if k < width:
                total = total + left
                moment = moment + j - middle
            j += 1
        # The line has taken up some of the noise of the sum.
        found[half, OUTPUT + part % 3] = total / math.sqrt(
            width - width**2 / count - moment**2 / spread
        )
    for half in range(2):
        found[half, RSS] *= (bins - 2) / (count / 2 - 1)
    if not min(found[0, RSS], found[1, RSS]) > 0:
        return 0.0

    before, after = mean(row[first:early]), mean(row[late:stop])
    seen["end_levels"][0] = before if math.isfinite(before) else level
    seen["end_levels"][1] = after if math.isfinite(after) else level
    variance = learn_noise(found[:2], bins, (after - before) * gain, noise, seen)
    tilt_sigma = found[0, SLOPE] / math.sqrt(variance) / seen["slope_scatter"]
    _watch_level(level, mean(row[first:stop]), tilt_sigma, state, seen)
    variance = _pooled(variance, count, state)
    # The window's chi-squared and the pooled variance each scatter less than half of the flanks.
    white = 2 / bins + 2 / state["pooled_bins"]
    seen["chi_squared_factor"] = chance_factor(white * max(noise["ln_rss_variance"] * count / 8, 1))
    return variance


@lean_kernel
def _pooled(variance: float, bins: int, state: np.void) -> float:
    """A mean with the last few rows, unless this one differs by more than its few bins explain."""
    # The cube root of a chi-squared is nearly normal.
    chance = _CHANGE_SIGMA * math.sqrt(2 / (9 * (bins - 2)))
    same = abs((variance / state["pooled_variance"]) ** (1 / 3) - 1) < chance
    state["pooled_bins"] = max(min(same * state["pooled_bins"] + bins, _POOLED_BINS), bins)
    state["pooled_variance"] += (variance - state["pooled_variance"]) * bins / state["pooled_bins"]
    return float(state["pooled_variance"])


@lean_kernel
def _fit_line(
    row: Float32s, first: int, early: int, late: int, stop: int
) -> tuple[int, float, float, float, float]:
    """The finite bins of the flanks: their count, mean place and flux, sum (place^2), and slope."""
    count = 0
    x = 0.0
    y = 0.0
    xx = 0.0
    xy = 0.0
    for low, high in ((first, early), (late, stop)):
        for j in range(low, high):
            if math.isfinite(row[j]):
                count = count + 1
                x = x + j
                y = y + row[j]
                xx = xx + j * j
                xy = xy + j * float(row[j])
    spread = xx - x * x / count
    return count, x / count, y / count, spread, (xy - x * y / count) / spread


@lean_kernel
def _watch_level(
    flank: float, whole: float, tilt_sigma: float, state: np.void, seen: np.void
) -> None:
    """What is slower than the gate, as mains hum or a broad pulse may be, moves its baseline."""
    if not math.isfinite(whole):
        return
    state["level_rows"] += 1
    rows = state["level_rows"]
    scatter = math.sqrt(state["flank_level_variance"])
    rise = flank - state["flank_level"]
    most = 12 * scatter**2
    if rows > _LEVEL_MEMORY and scatter > 0:
        # Where a backend takes out each row's mean, the flanks alone rise under every null.
        seen["surplus_sigma"] = min(rise, (whole - state["row_level"]) / _LEAST_SHARE) / scatter
        jump_sigma = max(abs(flank - state["last_flank_level"]) / scatter, abs(tilt_sigma))
        state["jumps"] = (2 * state["jumps"] + (jump_sigma > _JUMP_SIGMA)) % 2**_JUMP_ROWS
        jumps = 0
        for back in range(_JUMP_ROWS):
            jumps += (state["jumps"] >> back) & 1
        if jumps >= _HUM_JUMPS:  # Only hum that goes on for minutes becomes part of the scatter.
            seen["humming_windows"] = 2
            seen["hum_is_far"] = True
            most = 1.5 * scatter**2
    else:
        most = math.inf
    state["last_flank_level"] = flank
    state["flank_level"] += rise / min(rows, _LEVEL_MEMORY)
    state["row_level"] += (whole - state["row_level"]) / min(rows, _LEVEL_MEMORY)
    if rows > 1:
        rate = 1 / min(rows - 1, _SCATTER_MEMORY)
        state["flank_level_variance"] += rate * (min(rise**2, most) - scatter**2)
