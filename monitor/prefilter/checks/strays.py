"""Look over the rest of the rotation for a pulse that is missing from its window.

Samples that are lost without a trace bring all later pulses early. The rotation is covered by
windows like the pulse's own, so spaced that their lags meet. A *slot* is the phase of one of them.
"""

import math
from typing import TypeAlias

import numpy as np

from monitor.jit import inlined, lean_kernel
from monitor.prefilter import matched_filter
from monitor.prefilter.checks.joins import join_rows
from monitor.prefilter.template import Filters
from monitor.records.arrays import Float32s
from monitor.records.rotations import SEEN_SNR, Measurement
from monitor.vetoes.compiled import is_stray_pulse, seems_faint
from monitor.vetoes.measurements import Window

_MOST_SLOTS = 32
# A stray pulse vetoes its whole run, so the hours in which the pulsar has set need no search.
_MOST_UNSEEN_ROTATIONS = 32
# What the slots usually hold is learned from the first few rotations that show the pulse, and then
# from so few that the prefilter is not slowed.
_MEMORY = 16
_LEARN_EVERY = 64
# The chi-squared of noise is allowed this far above its mean.
_NOISE_SIGMA = 3.0

STRAYS = np.dtype(
    [
        ("slot_snr", "f8", (_MOST_SLOTS,)),  # These mean S/Ns show any interpulse.
        ("slot_turns", "i8"),  # This many rotations could have been learned from.
        ("sought_pulse", "i8"),  # This is the last rotation whose pulse was missing.
        ("empty_pulse", "i8"),  # This is the last one whose window held nothing else either.
    ]
)
Strays: TypeAlias = np.void


@inlined
def look_for_stray(
    before: Float32s,
    row: Float32s,
    gain: float,
    shown: bool,
    unseen_rotations: int,
    filters: Filters,
    strays: Strays,
    window: Window,
    measurement: Measurement,
) -> None:
    """Set `stray` if this rotation's pulse, or the last one's, is missing but shows out of place.

    `before` is the row before, and is empty if there is none. `gain` makes the noise of a bin 1.
    """
    pulse = measurement["pulse"]
    start = int(measurement["window_start"])
    unvetoed = not measurement["veto"]
    recent = unseen_rotations <= _MOST_UNSEEN_ROTATIONS
    missing = recent and seems_faint(window) and not measurement["wide"]
    empty = missing and unvetoed and measurement["snr"] < SEEN_SNR
    was_missing = strays["sought_pulse"] == pulse - 1
    was_empty = strays["empty_pulse"] == pulse - 1
    if missing:
        strays["sought_pulse"] = pulse
    if empty:
        strays["empty_pulse"] = pulse
    bins = len(filters.joined)
    slots = min(math.ceil(len(row) / (2 * filters.lags * filters.cell_bins)), _MOST_SLOTS)
    if not (missing or was_missing):
        if shown:
            _learn_slots(before, row, start, slots, gain, filters, strays, window)
        return

    # What is left of a pulse that the loss cut, or moved past the last lag, is in its own window.
    measurement["stray"] = missing and unvetoed and measurement["displaced"]
    # A pulse may have moved into the row before its own, which is searched if it has not just been.
    earliest = max(1 - bins, -len(before)) if was_missing else -len(before)
    for step in range(-2 * slots, slots + 1):
        first = start + step * len(row) // slots
        slot = step % slots
        # Beside a window that is not empty there may be an outer part of its own pulse.
        by_empty = (empty and abs(step) == 1) or (was_empty and abs(step + slots) == 1)
        if earliest <= first <= len(row) - bins and (by_empty or 1 < slot < slots - 1):
            _measure_slot(before, row, first, gain, filters, window)
            window["stray_usual_snr"] = strays["slot_snr"][slot]
            if is_stray_pulse(window):
                measurement["stray"] = True
                return


@inlined
def _learn_slots(
    before: Float32s,
    row: Float32s,
    start: int,
    slots: int,
    gain: float,
    filters: Filters,
    strays: Strays,
    window: Window,
) -> None:
    """Learn now and then what each slot holds while the pulse is in its place."""
    strays["slot_turns"] += 1
    if strays["slot_turns"] > _MEMORY and strays["slot_turns"] % _LEARN_EVERY:
        return
    bins = len(filters.joined)
    rate = 1 / min(strays["slot_turns"], _MEMORY)
    for step in range(-2 * slots, slots + 1):
        first = start + step * len(row) // slots
        slot = step % slots
        if slot and max(1 - bins, -len(before)) <= first <= len(row) - bins:
            _measure_slot(before, row, first, gain, filters, window)
            if math.isfinite(window["stray_snr"]):
                # The rise is limited so that one burst of interference cannot blind a slot.
                usual = strays["slot_snr"][slot]
                rise = min(window["stray_snr"] - usual, window["mean_snr"] + usual)
                strays["slot_snr"][slot] += rate * rise


@lean_kernel
def _measure_slot(
    before: Float32s, row: Float32s, first: int, gain: float, filters: Filters, window: Window
) -> None:
    """Measure the window that starts at bin `first`, which is negative in the row before."""
    bins = len(filters.joined)
    if first >= 0:
        flux = row[first : first + bins]
    elif first <= -bins:
        flux = before[len(before) + first : len(before) + first + bins]
    else:
        flux = filters.joined
        join_rows(row, before, first, flux)
    chi_squared, _, _ = matched_filter.load(filters, flux, gain)
    matched_filter.match_all(filters)
    lag, _ = matched_filter.peak_of(filters.by_lag, 0, len(filters.by_lag))
    output = float(filters.by_lag[lag])
    window["stray_strength"] = output
    window["stray_snr"] = output / math.sqrt(window["noise_factor"])
    window["stray_misfit"] = chi_squared - output**2 - bins * window["chi_squared_factor"]
    if output > SEEN_SNR:  # The noise of a whole window hides much, so two sharper tests follow.
        width, _ = matched_filter.best_gaussian(filters, lag)
        other_width = float(filters.by_width[width]) ** 2 - output**2 - _NOISE_SIGMA**2
        close = _close_misfit(flux, filters.shape_start + lag - filters.lags, gain, filters)
        window["stray_misfit"] = max(window["stray_misfit"], other_width, close)


@inlined
def _close_misfit(flux: Float32s, first_cell: int, gain: float, filters: Filters) -> float:
    """Return the chi-squared under the template that neither it, a level nor noise explains."""
    first = first_cell * filters.cell_bins
    low, high = max(first, 0), min(first + len(filters.shape) * filters.cell_bins, len(flux))
    count = high - low
    x_sum = y_sum = xx = xy = yy = 0.0
    for i in range(low, high):
        x = float(filters.shape[(i - first) // filters.cell_bins])
        y = (flux[i] - flux[low]) * gain
        x_sum += x
        y_sum += y
        xx += x * x
        xy += x * y
        yy += y * y
    explained = (xy - x_sum * y_sum / count) ** 2 / (xx - x_sum**2 / count)
    most_noise = count + _NOISE_SIGMA * math.sqrt(2 * count)
    return float(yy - y_sum**2 / count - explained - most_noise)
