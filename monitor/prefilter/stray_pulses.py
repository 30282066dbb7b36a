"""Looking over the rest of the turn for a pulse that is missing from its window.

Samples that are lost without a trace bring all later pulses early. The turn is covered by windows
like the pulse's own, so spaced that their lags meet; a *slot* is the phase of one of them.
"""

import math

import numpy as np

from monitor.jit import inlined, lean_kernel
from monitor.prefilter.matched_filter import Scratch, match_all, peak_of, to_cells
from monitor.prefilter.measure import best_gaussian
from monitor.prefilter.phase_wrap import join_rows
from monitor.prefilter.template import Filters
from monitor.records.arrays import Float32s
from monitor.records.rotations import SEEN_SNR
from monitor.vetoes.compiled import is_stray_pulse

_MOST_SLOTS = 32
# What the slots hold beside a sound pulse is learned from the first few turns, and then from one
# in so many, which is too few to slow the prefilter.
_MEMORY = 16
_LEARN_EVERY = 64
# The chi-squared of noise is allowed so far above its mean.
_NOISE_SIGMA = 3.0

STRAYS = np.dtype(
    [
        (
            "slot_snr",
            "f8",
            (_MOST_SLOTS,),
        ),  # The mean of the best S/N in each, as of an interpulse.
        ("slot_turns", "i8"),  # The turns that were offered to learn it from.
        ("sought_pulse", "i8"),  # The last rotation whose pulse was missing,
        ("empty_pulse", "i8"),  # and the last whose window held nothing else either.
    ]
)


@lean_kernel
def find_stray(
    previous: Float32s,
    row: Float32s,
    pulse: int,
    start: int,
    missing: bool,
    empty: bool,
    gain: float,
    filters: Filters,
    work: Scratch,
    state: np.void,
    seen: np.void,
) -> bool:
    """Whether this rotation's pulse, if it is `missing`, or the last one's shows out of place.

    A pulse may have moved into the row before its own or the row after, so those are searched too.
    `previous` is empty if there is none. `gain` brings the noise of a bin to 1.
    """
    sought = was_missing(state, pulse - 1)
    was_empty = state["empty_pulse"] == pulse - 1
    if missing:
        state["sought_pulse"] = pulse
    if empty:
        state["empty_pulse"] = pulse
    bins = len(work.window)
    slots = _slots(len(row), filters)
    earliest = max(1 - bins, -len(previous)) if sought else -len(previous)
    for step in range(-2 * slots, slots + 1):
        first = start + step * len(row) // slots
        slot = step % slots
        # Next to a window that is not empty may be the flank, or an outer part, of its own pulse.
        by_empty = (empty and abs(step) == 1) or (was_empty and abs(step + slots) == 1)
        if earliest <= first <= len(row) - bins and (by_empty or 1 < slot < slots - 1):
            _measure_slot(previous, row, first, gain, filters, work, seen)
            seen["stray_usual_snr"] = state["slot_snr"][slot]
            if is_stray_pulse(seen):
                return True
    return False


@inlined
def was_missing(state: np.void, pulse: int) -> bool:
    return bool(state["sought_pulse"] == pulse)


@inlined
def is_due_to_learn(state: np.void) -> bool:
    """Offer a turn whose pulse is in its place."""
    state["slot_turns"] += 1
    return bool(state["slot_turns"] <= _MEMORY or state["slot_turns"] % _LEARN_EVERY == 0)


@lean_kernel
def learn_slots(
    previous: Float32s,
    row: Float32s,
    start: int,
    gain: float,
    filters: Filters,
    work: Scratch,
    state: np.void,
    seen: np.void,
) -> None:
    bins = len(work.window)
    slots = _slots(len(row), filters)
    rate = 1 / min(state["slot_turns"], _MEMORY)
    for step in range(-2 * slots, slots + 1):
        first = start + step * len(row) // slots
        slot = step % slots
        if max(1 - bins, -len(previous)) <= first <= len(row) - bins and slot:
            _measure_slot(previous, row, first, gain, filters, work, seen)
            usual = state["slot_snr"][slot]
            if math.isfinite(seen["stray_snr"]):  # One burst of interference must not blind a slot.
                rise = min(seen["stray_snr"] - usual, seen["usual_snr"] + usual)
                state["slot_snr"][slot] += rate * rise


@inlined
def _slots(nbin: int, filters: Filters) -> int:
    reach_bins = (len(filters.shape_scale) - 1) * filters.cell_bins
    return min(math.ceil(nbin / reach_bins), _MOST_SLOTS)


@lean_kernel
def _measure_slot(
    previous: Float32s,
    row: Float32s,
    first: int,
    gain: float,
    filters: Filters,
    work: Scratch,
    seen: np.void,
) -> None:
    """The window that starts at bin `first` of the row, which is negative in the previous one."""
    bins = len(work.window)
    lags = len(filters.shape_scale) // 2
    if first >= 0:
        flux = row[first : first + bins]
    elif first <= -bins:
        flux = previous[len(previous) + first : len(previous) + first + bins]
    else:
        flux = work.window
        join_rows(row, previous, first, flux)
    cells = work.padded[lags : lags + len(filters.ramp)]
    chi_squared, _, _ = to_cells(flux, gain, filters, cells)
    match_all(work.padded, filters, work.by_lag)
    best, _ = peak_of(work.by_lag, 0, len(work.by_lag))
    seen["stray_strength"] = output = float(work.by_lag[best])
    seen["stray_snr"] = output / math.sqrt(seen["noise_factor"])
    seen["stray_misfit"] = chi_squared - output**2 - bins * seen["chi_squared_factor"]
    if output > SEEN_SNR:  # The noise of a whole window hides much, so two sharper tests follow.
        width, _ = best_gaussian(cells, best, filters, work)
        other_width = float(work.by_width[width]) ** 2 - output**2 - _NOISE_SIGMA**2
        close = _close_misfit(flux, filters.shape_start + best - lags, gain, filters)
        seen["stray_misfit"] = max(seen["stray_misfit"], other_width, close)


@lean_kernel
def _close_misfit(flux: Float32s, first_cell: int, gain: float, filters: Filters) -> float:
    """The chi-squared under the template that neither it, a level nor the noise explains."""
    cell_bins = filters.cell_bins
    first = first_cell * filters.cell_bins
    low, high = max(first, 0), min(first + len(filters.shape) * cell_bins, len(flux))
    count = high - low
    x_sum = 0.0
    y_sum = 0.0
    xx = 0.0
    xy = 0.0
    yy = 0.0
    for i in range(low, high):
        x, y = float(filters.shape[(i - first) // cell_bins]), (flux[i] - flux[low]) * gain
        x_sum = x_sum + x
        y_sum = y_sum + y
        xx = xx + x * x
        xy = xy + x * y
        yy = yy + y * y
    explained = (xy - x_sum * y_sum / count) ** 2 / (xx - x_sum**2 / count)
    most_noise = count + _NOISE_SIGMA * math.sqrt(2 * count)
    return float(yy - y_sum**2 / count - explained - most_noise)
