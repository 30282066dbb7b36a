"""Measure what a window holds besides the pulse: flat runs, spikes, bursts and its baseline.

A new measurement for a veto of one window belongs in `measure_clutter`.
"""

import math

import numpy as np

from monitor.jit import inlined, lean_kernel
from monitor.prefilter.noise import Noise
from monitor.prefilter.template import Filters
from monitor.records.arrays import Float32s
from monitor.vetoes.measurements import Window

_FEWEST_CENTRAL_BINS = 8


@inlined
def measure_clutter(
    flux: Float32s,
    level: float,
    slope: float,
    bin_sigma: float,
    filters: Filters,
    noise: Noise,
    window: Window,
) -> None:
    """Fill in what the pulse leaves unexplained about the line that `matched_filter.load` gave."""
    bins = len(flux)
    gain = noise["gain"]
    per_sigma = gain / bin_sigma
    tilt = slope * math.sqrt(12 / bins**3) / gain
    start = level - tilt * (bins - 1) / 2
    early = bins // 4
    late = bins - early
    low_early, high_early = _extremes(flux[:early], start, tilt)
    low, high = _extremes(flux[early:late], start + tilt * early, tilt)
    low_late, high_late = _extremes(flux[late:], start + tilt * late, tilt)
    window["lowest"] = min(low_early, low, low_late) * per_sigma
    window["highest_beside"] = max(high_early, high_late) * per_sigma
    window["highest"] = max(high * per_sigma, window["highest_beside"])

    most_noise = bins * window["chi_squared_factor"]
    window["misfit"] = window["chi_squared"] - window["strength"] ** 2 - most_noise
    window["ragged"] = window["ragged_bins"] = 0
    if window["misfit"] > 0:
        power, window["ragged_bins"] = _raggedness(flux, per_sigma)
        window["ragged"] = power - bins
    if window["low_ln_bf"]:
        centre_bins = max(int(filters.equivalent_bins), noise["flat_bins"], _FEWEST_CENTRAL_BINS)
        window["central_roughness"] = _central_roughness(flux, centre_bins)
    if not filters.gated:  # A pulse may fill a gate's quarters, so its flanks give these levels.
        _measure_ends(level, slope, gain, filters, window)


@lean_kernel
def find_flat_run(
    flux: Float32s, flat_bins: int, level: float, per_sigma: float, window: Window
) -> None:
    """Describe the first run of `flat_bins` equal values. A window with no noise is all flat."""
    place = _end_of_run(flux, min(flat_bins, len(flux)))
    value = flux[max(place, 0)]
    window["flat"] = place >= 0 or not window["noisy"]
    window["flat_height"] = (value - level) * per_sigma
    if window["flat"]:
        above = 0
        below = 0
        for other in flux:
            above += other > value
            below += other < value
        window["flat_is_zero"] = value == 0
        window["flat_is_extreme"] = (above == 0) != (below == 0)


@lean_kernel
def _end_of_run(flux: Float32s, length: int) -> int:
    """Return where a run of `length` equal values ends, or -1 if there is none."""
    later = flux[1:]
    repeats = np.int32(0)
    for i in range(len(later)):  # This count vectorises, and nearly always rules a run out.
        repeats = np.int32(repeats + (later[i] == flux[i]))
    if repeats >= length - 1:
        run = 1
        for i in range(len(later)):
            run = run + 1 if later[i] == flux[i] else 1
            if run >= length:
                return i
    return -1


@lean_kernel
def _extremes(flux: Float32s, level: float, tilt: float) -> tuple[float, float]:
    """Return how far the flux goes below and above a line from `level` that rises `tilt` a bin."""
    start = np.float32(level)
    step = np.float32(tilt)
    below = np.int32(0)
    above = np.int32(0)
    # Positive floats are ordered as their bits are, and only a maximum of integers vectorises.
    for i in range(len(flux)):
        deviation = np.float32(flux[i] - start - step * np.float32(np.int32(i)))
        above = max(above, deviation.view(np.int32))
        below = max(below, np.float32(-deviation).view(np.int32))
    return -float(np.int32(below).view(np.float32)), float(np.int32(above).view(np.float32))


@lean_kernel
def _raggedness(flux: Float32s, per_sigma: float) -> tuple[float, float]:
    """Return the chi-squared of the changes from bin to bin, and how many bins it is spread over.

    For white noise, both are the number of bins.
    """
    squares = np.float32(0)
    fourths = np.float32(0)
    factor = np.float32(per_sigma / math.sqrt(6))
    middle = flux[1:]
    last = flux[2:]
    for i in range(len(last)):
        square = ((flux[i] - middle[i] + (last[i] - middle[i])) * factor) ** 2
        squares += square
        fourths += square * square
    return float(squares), 3 * float(squares) ** 2 / float(fourths)


@lean_kernel
def _central_roughness(flux: Float32s, bins: int) -> float:
    """Return the roughness of this many bins at the centre, over that of the whole window."""
    first = (len(flux) - bins) // 2
    return _roughness(flux[first : first + bins]) / _roughness(flux) if first >= 1 else 1.0


@lean_kernel
def _roughness(flux: Float32s) -> float:
    """Return the mean size of the flux's second differences."""
    total = 0.0
    for i in range(len(flux) - 2):
        total += abs(flux[i] - 2 * flux[i + 1] + flux[i + 2])
    return total / (len(flux) - 2)


@inlined
def _measure_ends(
    level: float, slope: float, gain: float, filters: Filters, window: Window
) -> None:
    """Give the window's outer quarters their mean flux, by adding the line back to the cells."""
    cells = filters.cells
    quarter = max(len(cells) // 4, 1)
    last_quarter = cells[len(cells) - quarter :]
    early = np.float32(0)
    late = np.float32(0)
    for i in range(quarter):
        early += cells[i]
        late += last_quarter[i]
    tilt = slope * quarter * (filters.ramp[0] + filters.ramp[quarter - 1]) / 2
    scale = 1 / (quarter * gain * math.sqrt(filters.cell_bins))
    window["end_levels"][0] = level + (early + tilt) * scale
    window["end_levels"][1] = level + (late - tilt) * scale
