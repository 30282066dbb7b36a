"""Take each rotation through the prefilter's steps, in one compiled loop.

A *window* is the part of a rotation about the pulse, and is a fifth of it by default. Here `flux`
holds its bins, and the record `window` holds what is measured in them for the vetoes. The loop's
memory is updated rotation by rotation, so that nothing can depend on where a block ends.

A gated row takes the same steps. It has no neighbouring rows, its window stops at its ends, and
its noise comes from fewer bins.
"""

import math
from typing import TypeAlias

import numpy as np

from monitor.jit import inlined, lean_kernel
from monitor.prefilter.checks.baseline import BASELINE, follow_baseline, measure_jumps
from monitor.prefilter.checks.crossing import CROSSING, watch_for_crossing
from monitor.prefilter.checks.joins import JOINS, fill_window
from monitor.prefilter.checks.strays import STRAYS, look_for_stray
from monitor.prefilter.matched_filter import copy
from monitor.prefilter.measure import USUAL_PULSE, lateness, learn_pulse, measure_pulse
from monitor.prefilter.noise import NOISE, measure_noise
from monitor.prefilter.template import Filters
from monitor.records.arrays import Float32s, Floats, Table
from monitor.records.rotations import SEEN_SNR, Measurement
from monitor.vetoes.compiled import veto_of_window

TRACK = np.dtype(
    [
        ("centre", "f8"),  # The pulse is expected at this bin of the row.
        ("drift", "f8"),  # The centre moves by this many bins in a rotation.
        ("zero", "f8"),  # A pulse at this bin has a residual of 0.
        ("pulse", "i8"),  # This is the last rotation that was measured.
        ("seen_pulse", "i8"),  # This is the last rotation in which the pulse showed.
        ("seen_share", "f8"),  # The pulse has shown in this share of the recent rotations.
        ("lock", "i8"),  # This counter and the next are as in MEASUREMENT.
        ("timing_lock", "i8"),
        ("middle_bins", "f8"),  # In a gate, the search gives this value for `Filters.middle_bins`.
        ("at_edge", "i8"),  # A search has found the pulse too near a gate's edge for a window.
    ]
)
Track: TypeAlias = np.void

DUE = np.dtype(
    [
        ("summed", "i8"),  # This many pulses are in `profile_sum`.
        # This is 0 once the template is smooth enough for TOAs. See `template.roughness`.
        ("roughness", "f8"),
        ("kept", "i8"),  # This many rotations are in `kept_rows`.
        ("cramped", "i8"),  # The window has met the end of a gated row.
        ("probe_pulse", "i8"),  # The next self-test takes the first bright pulse from here on.
    ]
)
"""These fields say when the loop must stop for the rare work."""
Due: TypeAlias = np.void

MEMORY = np.dtype(
    [
        ("track", TRACK),
        ("joins", JOINS),
        ("noise", NOISE),
        ("baseline", BASELINE),
        ("usual", USUAL_PULSE),
        ("strays", STRAYS),
        ("crossing", CROSSING),
        ("due", DUE),
    ]
)
"""The memory has a part for each step. Snapshots store the names of the parts' fields."""
Memory: TypeAlias = np.void

NEVER = 2**62
# These gains make a critically damped loop that settles in some 60 rotations. It follows a period
# that is wrong by 2 parts in 10,000, and passes on a fifth of the jitter.
_PHASE_GAIN = 1 / 32
_DRIFT_GAIN = _PHASE_GAIN**2 / 4
# The drift is noisy, so it is not trusted for longer than this without the pulse.
_COAST_ROTATIONS = 256
# A pulse that shows in a smaller share of the recent rotations is lost.
_LOST_SHARE = 0.4
# A pulse is measured wrongly if a gate keeps its window further away, as a part of the window.
_MOST_OVERSHOOT = 0.05
# The vetoes go by what is usual, so the first few pulses are learned from even if they are vetoed.
_FIRST_PULSES = 16
# Even while the pulse shows, whole rotations are searched: once soon, and then at intervals.
_FIRST_SEARCH_PULSES = 512
_SEARCH_EVERY_PULSES = 4096
# The template is checked against the mean of this many pulses. A rough one is checked after far
# fewer, which is enough because each has an S/N of 5 or more.
_PROFILE_PULSES = 1024
_FIRST_PROFILE_PULSES = 64


@lean_kernel
def scan(
    rows: Float32s,
    last_row: Float32s,
    next_row: Float32s,
    may_wait: bool,
    join: int,
    filters: Filters,
    memories: Table,
    window_records: Table,
    kept_rows: Float32s,
    profile_sum: Float32s,
    table: Table,
    fluxes: Float32s,
) -> int:
    """Fill `table` and `fluxes` until the rows end or rare work falls due, and return how many.

    `last_row` and `next_row` are the rotations on either side, and are empty if they are missing.
    With `may_wait`, the last of `rows` is left unmeasured if its window runs on into the next.
    `memories` and `window_records` each hold one record, of MEMORY and of WINDOW.
    """
    memory = memories[0]
    track = memory["track"]
    noise = memory["noise"]
    usual = memory["usual"]
    window = window_records[0]
    nbin = rows.shape[1]
    bins = fluxes.shape[1]
    for i in range(len(rows)):
        row = rows[i]
        flux = fluxes[i]
        measurement = table[i]
        pulse = measurement["pulse"]

        # 1. Put the window where the pulse is expected, or as near to that as a gate allows.
        wanted_start = _advance(track, pulse, nbin, bins, filters.gated)
        start = min(max(wanted_start, 0), nbin - bins) if filters.gated else wanted_start
        if may_wait and i == len(rows) - 1 and start + bins > nbin:
            return i
        overshoot = abs(wanted_start - start)
        window["past_gate"] = track["at_edge"] or overshoot > max(1, _MOST_OVERSHOOT * bins)

        # 2. Measure the noise beside the window.
        variance = measure_noise(row, wanted_start, filters, noise, window)
        bin_sigma = math.sqrt(variance) / noise["gain"]

        # 3. Copy the window's flux, of which a part may lie in the row before or the row after.
        before = row[:0] if filters.gated else rows[i - 1] if i > 0 else last_row
        after = rows[i + 1] if i + 1 < len(rows) else next_row
        neighbour = before if start < 0 else after
        red_sigma = math.sqrt(variance * max(noise["redness"], 1.0)) / noise["gain"]
        window["whole"] = fill_window(
            row, neighbour, start, join, red_sigma, usual["snr"], filters, memory["joins"], flux
        )

        # 4. Measure the pulse.
        arrival_bin = measure_pulse(flux, variance, filters, noise, usual, window, measurement)
        measurement["window_start"] = start
        measurement["lock"] = track["lock"]
        measurement["timing_lock"] = track["timing_lock"]

        # 5. Apply the vetoes of one window. That is done here so that no fault is learned from.
        is_measured = window["finite"] and window["noisy"]
        if is_measured:
            measure_jumps(memory["baseline"], pulse, bin_sigma, window)
        veto = veto_of_window(window)
        measurement["veto"] = veto

        # 6. Learn from the rotation, and steer the window.
        is_plain = measurement["snr"] >= SEEN_SNR and not measurement["wide"]
        shown = is_plain and not veto
        if shown or (is_plain and usual["seen"] < _FIRST_PULSES):
            learn_pulse(usual, window)
        _steer(track, shown, start + arrival_bin, bins)
        if is_measured:
            follow_baseline(memory["baseline"], pulse, bin_sigma, veto, window)
            watch_for_crossing(filters, variance, usual, window, memory["crossing"], measurement)

        # 7. Give the arrival time. It goes into TOAs only if nothing can have pulled it.
        is_clear = shown and pulse >= memory["crossing"]["clear_pulse"]
        bin_s = measurement["bin_s"]
        if shown:
            measurement["arrival_bin"] = arrival_bin
            measurement["late_sigma"] = lateness(usual, window)
            measurement["residual_s"] = (start + arrival_bin - track["zero"]) * bin_s
        is_template_smooth = memory["due"]["roughness"] == 0
        if is_clear and is_template_smooth:
            measurement["arrival_s"] = (start + arrival_bin + filters.middle_bins) * bin_s

        # 8. If the pulse is missing, look for it in the rest of the rotation.
        if is_measured:
            gain = noise["gain"] / math.sqrt(variance)
            unseen = pulse - track["seen_pulse"]
            strays = memory["strays"]
            look_for_stray(before, row, gain, shown, unseen, filters, strays, window, measurement)

        # 9. Collect what the rare work needs, and stop if any is due.
        due = memory["due"]
        due["cramped"] = overshoot > 0
        if is_clear:
            _add_to_profile(flux, profile_sum, due)
        _keep_for_search(row, kept_rows, memory)
        has_rows = due["kept"] == len(kept_rows)
        if has_rows or has_profile(due) or suits_self_test(memory, measurement):
            return i + 1
    return len(rows)


@lean_kernel
def _advance(track: Track, pulse: int, nbin: int, bins: int, gated: bool) -> int:
    """Move on to this rotation, and return the bin at which its window should start."""
    coasting = min(pulse, track["seen_pulse"] + _COAST_ROTATIONS) - track["pulse"]
    track["centre"] += track["drift"] * max(coasting, 0)
    track["pulse"] = pulse
    # The margin keeps a pulse at the very end of a row from changing rows back and forth.
    if not (gated or -bins / 8 <= track["centre"] < nbin + bins / 8):
        turns = math.floor(track["centre"] / nbin)
        track["centre"] -= turns * nbin
        track["zero"] -= turns * nbin
    return int(math.floor(track["centre"] + 0.5) - bins // 2)


@lean_kernel
def _steer(track: Track, shown: bool, arrival_bin: float, bins: int) -> None:
    """Move the expected place of the pulse towards this arrival, if the pulse has shown."""
    track["seen_share"] += (shown - track["seen_share"]) / 16
    if shown:
        error = min(max(arrival_bin - track["centre"], -0.1 * bins), 0.1 * bins)
        track["centre"] += _PHASE_GAIN * error
        track["drift"] += _DRIFT_GAIN * error
        track["seen_pulse"] = track["pulse"]


@lean_kernel
def _add_to_profile(flux: Float32s, profile_sum: Float32s, due: Due) -> None:
    # Taking off the first bin keeps a large baseline from using up the digits of a float32.
    pivot = flux[0]
    for j in range(len(flux)):
        profile_sum[j] += flux[j] - pivot
    due["summed"] += 1


@inlined
def _keep_for_search(row: Float32s, kept_rows: Float32s, memory: Memory) -> None:
    """Keep consecutive rows while the pulse is lost or cramped, or a routine search is near."""
    due = memory["due"]
    since_routine = (memory["usual"]["seen"] - _FIRST_SEARCH_PULSES) % _SEARCH_EVERY_PULSES
    if since_routine <= len(kept_rows) or due["cramped"] or is_lost(memory["track"]):
        copy(row, kept_rows[due["kept"]])
        due["kept"] += 1
    else:
        due["kept"] = 0


@inlined
def is_lost(track: Track) -> bool:
    """Return whether to search for the pulse. The veto SIGNAL_LOST has a rule of its own."""
    return bool(track["seen_share"] < _LOST_SHARE)


@inlined
def has_profile(due: Due) -> bool:
    """Return whether enough pulses have been summed to check the template."""
    return bool(due["summed"] == (_FIRST_PROFILE_PULSES if due["roughness"] else _PROFILE_PULSES))


@inlined
def suits_self_test(memory: Memory, measurement: Measurement) -> bool:
    """Return whether a self-test is due, and this pulse is timed and no fainter than usual."""
    is_due = measurement["pulse"] >= memory["due"]["probe_pulse"]
    is_timed = not math.isnan(measurement["residual_s"])
    return bool(is_due and is_timed and measurement["snr"] >= memory["usual"]["snr"])


@lean_kernel
def label_rows(
    table: Table, first_pulse: int, mjd: Floats, period_s: float, bin_s: float, segment: int
) -> None:
    """Number and date the rows of a new table. Until it is measured, its ln B may be low."""
    for i in range(len(table)):
        row = table[i]
        row["pulse"] = first_pulse + i
        row["mjd"] = mjd[i]
        row["segment"] = segment
        row["period_s"] = period_s
        row["bin_s"] = bin_s
        row["low_ln_bf"] = True
        row["snr"] = row["amplitude"] = row["residual_s"] = row["width_s"] = math.nan
        row["arrival_s"] = row["linear_fraction"] = math.nan
