"""The loop over rotations: place the window, measure it, and follow the pulse.

Its state is updated rotation by rotation, so nothing can depend on where a block ends.
"""

import math
from typing import NamedTuple

import numpy as np

from monitor.jit import inlined, lean_kernel
from monitor.prefilter import stray_pulses, tracking
from monitor.prefilter.baseline import BASELINE, follow_baseline, measure_jumps
from monitor.prefilter.crossing import CROSSING, SECTORS, watch_quarters
from monitor.prefilter.gated_noise import FLANKS, measure_flanks
from monitor.prefilter.matched_filter import Scratch
from monitor.prefilter.measure import USUAL_PULSE, lateness, learn_pulse, measure_pulse
from monitor.prefilter.noise import NOISE, OFF_PULSE_SLOTS, measure_noise
from monitor.prefilter.phase_wrap import JOINS, copy, place_window
from monitor.prefilter.stray_pulses import STRAYS
from monitor.prefilter.template import Filters
from monitor.prefilter.tracking import TRACK
from monitor.records.arrays import Float32s, Floats, Table
from monitor.records.rotations import SEEN_SNR
from monitor.vetoes.compiled import seems_faint, veto_of_window
from monitor.vetoes.measurements import WINDOW

DUE = np.dtype(
    [
        ("summed", "i8"),  # The pulses in `profile_sum`.
        ("roughness", "f8"),  # That of the template, as `template.roughness` gives it.
        ("kept", "i8"),  # The rotations in `kept_rows`.
        ("cramped", "i8"),  # Whether the window has met the end of a gated row.
        ("probe_pulse", "i8"),  # The next self-test takes the first bright pulse from here on.
    ]
)
STATE = np.dtype(
    [
        ("track", TRACK),
        ("joins", JOINS),
        ("noise", NOISE),
        ("flanks", FLANKS),
        ("baseline", BASELINE),
        ("usual", USUAL_PULSE),
        ("strays", STRAYS),
        ("crossing", CROSSING),
        ("due", DUE),
    ]
)
"""Each part is written by the module that defines it, and the last by the loop over rotations."""

# The rules go by what is usual, so the first few pulses are learned from whatever they say.
_FIRST_PULSES = 16
# While the pulse shows, the rest of the rotation is looked over so soon, and then so often.
_FIRST_LOOK = 512
_LOOK_ROTATIONS = 4096
# The template is checked against the mean of so many pulses. The few that replace a rough one
# each have S/N 5 or more, so their mean is not rough.
_PROFILE_PULSES = 1024
_FIRST_PROFILE_PULSES = 64
# A stray pulse vetoes its whole run, so the hours in which the pulsar has set need no search.
_STRAY_ROTATIONS = 32
# A pulse that is further from its window's centre, as a part of the window, is measured amiss.
_MOST_OVERSHOOT = 0.05


class Limits(NamedTuple):
    """The settings, as the kernels take them."""

    threshold_ln_bf: float
    ln_broad_ratio: float
    cyclic: int
    """1 if rows are cyclic, 0 if they are continuous, and -1 if the data must tell."""
    gated: bool


class Workspace(NamedTuple):
    state: Table
    """One record of dtype STATE."""
    window: Table
    """One record of dtype WINDOW, for the rotation in hand."""
    profile_sum: Float32s
    kept_rows: Float32s
    """Whole rotations to search, kept while the pulse is lost, and now and then while it is not."""
    scratch: Scratch


def make_workspace(state: Table, filters: Filters, rows: int, nbin: int) -> Workspace:
    cells = len(filters.ramp)
    lags = len(filters.shape_scale)
    return Workspace(
        state=state,
        window=np.zeros(1, WINDOW),
        profile_sum=np.zeros(cells * filters.cell_bins, np.float32),
        kept_rows=np.empty((rows, nbin), np.float32),
        scratch=Scratch(
            padded=np.zeros(cells + lags - 1, np.float32),
            padded_gaussian=np.zeros(cells + lags - 1, np.float32),
            window=np.zeros(cells * filters.cell_bins, np.float32),
            by_lag=np.zeros(lags, np.float32),
            by_width=np.zeros(len(filters.gaussians), np.float32),
            sectors=np.zeros(SECTORS),
            off_pulse=np.zeros((OFF_PULSE_SLOTS, 6)),
        ),
    )


@lean_kernel
def label_rows(
    table: Table, first_pulse: int, mjd: Floats, period_s: float, bin_s: float, segment: int
) -> None:
    """Until it is measured, a rotation is faint and has no S/N."""
    for i in range(len(table)):
        row = table[i]
        row["pulse"], row["mjd"], row["segment"] = first_pulse + i, mjd[i], segment
        row["period_s"] = period_s
        row["bin_s"] = bin_s
        row["faint"] = True
        row["snr"] = row["amplitude"] = row["residual_s"] = row["width_s"] = math.nan
        row["arrival_s"] = row["linear_fraction"] = math.nan


@lean_kernel
def scan(
    before: Float32s,
    rows: Float32s,
    after: Float32s,
    first: int,
    more: bool,
    filters: Filters,
    limits: Limits,
    work: Workspace,
    table: Table,
    windows: Float32s,
) -> int:
    """Measure `rows` from `first` on, until they end or other work falls due; return where.

    `before` and `after` are the rotations either side of `rows`, or empty where they are missing.
    If `more` rows may follow, the last is left unmeasured where its window runs on into them.
    """
    state = work.state[0]
    nbin = rows.shape[1]
    bins = windows.shape[1]
    track = state["track"]
    noise = state["noise"]
    usual = state["usual"]
    seen = work.window[0]
    seen["gated"] = limits.gated
    for i in range(first, len(rows)):
        row = rows[i]
        window = windows[i]
        out = table[i]
        start = tracking.advance(track, out["pulse"], nbin, bins, limits.gated)
        previous = rows[i - 1] if i > 0 else before
        overshoot = 0
        if limits.gated:
            # The window stops at the end of the gate, until a search has given a shorter one.
            previous = row[:0]
            overshoot = min(start, 0) + max(start + bins - nbin, 0)
            flanks = state["flanks"]
            most = max(1, _MOST_OVERSHOOT * bins)
            seen["past_gate"] = flanks["at_edge"] or abs(overshoot) > most
            variance = measure_flanks(row, start, filters, work.scratch, flanks, noise, seen)
            start -= overshoot
        elif more and i == len(rows) - 1 and start + bins > nbin:
            return i
        else:
            variance = measure_noise(row, start, filters, work.scratch, noise, seen)
        neighbour = previous if start < 0 else rows[i + 1] if i + 1 < len(rows) else after
        sigma = math.sqrt(variance * max(noise["redness"], 1.0)) / noise["gain"]
        seen["whole"] = place_window(
            row,
            neighbour,
            start,
            sigma,
            usual["snr"],
            limits.cyclic,
            filters,
            state["joins"],
            window,
        )
        arrival = bins // 2 + measure_pulse(
            window,
            variance,
            filters,
            limits.threshold_ln_bf,
            limits.ln_broad_ratio,
            work.scratch,
            noise,
            usual,
            seen,
            out,
        )
        out["lock"] = track["lock"]
        out["window_start"] = start
        out["timing_lock"] = track["timing_lock"]
        out["ln_noise"] = 0.5 * math.log(max(variance, 1e-30)) - math.log(noise["gain"])
        out["ln_noise_tolerance"] = 0.12 + math.sqrt(noise["ln_rss_variance"])

        # Nothing is learned from a fault, so the rules are asked here and not afterwards.
        out["veto"] = veto = _judge_window(state, out["pulse"], variance, seen)
        plain = out["snr"] >= SEEN_SNR and not out["wide"]
        shown = plain and not veto
        if shown or (plain and usual["seen"] < _FIRST_PULSES):
            learn_pulse(usual, seen)
        tracking.follow(track, shown, start + arrival, bins)
        # A pulse that reaches the outer quarters of its window would hide what else is there.
        narrow = 8 * math.exp(usual["ln_beta"]) < len(filters.ramp)
        if narrow and seen["finite"] and seen["noisy"]:
            sigma = math.sqrt(variance * filters.cell_bins)
            watch_quarters(filters, work.scratch, sigma, seen["peak"], state["crossing"], out)
        clear = shown and out["pulse"] >= state["crossing"]["clear_pulse"]
        if shown:
            out["arrival_bin"], out["late_sigma"] = arrival, lateness(usual, seen)
            out["residual_s"] = (start + arrival - track["zero"]) * out["bin_s"]
        if clear and not state["due"]["roughness"]:
            out["arrival_s"] = (start + arrival + filters.middle_bins) * out["bin_s"]
        if seen["finite"] and seen["noisy"]:
            gain = noise["gain"] / math.sqrt(variance)
            _look_elsewhere(previous, row, shown, gain, filters, work, out)
        if _gather(row, window, clear, overshoot != 0, work) or wants_injection(state, out):
            return i + 1
    return len(rows)


@lean_kernel
def _judge_window(state: np.void, pulse: int, variance: float, seen: np.void) -> int:
    """Return the window's veto, once its baseline has been compared with the last one's."""
    bin_sigma = math.sqrt(variance) / state["noise"]["gain"]
    is_measured = seen["finite"] and seen["noisy"]
    if is_measured:
        measure_jumps(state["baseline"], pulse, bin_sigma, seen)
    veto = veto_of_window(seen)
    if is_measured:
        follow_baseline(state["baseline"], pulse, bin_sigma, veto, seen)
    return veto


@inlined
def _look_elsewhere(
    previous: Float32s,
    row: Float32s,
    shown: bool,
    gain: float,
    filters: Filters,
    work: Workspace,
    out: np.void,
) -> None:
    """Search the turn about a missing pulse, and learn now and then what else a turn holds."""
    state = work.state[0]
    seen = work.window[0]
    slots = state["strays"]
    pulse = out["pulse"]
    start = int(out["window_start"])
    recent = pulse - state["track"]["seen_pulse"] <= _STRAY_ROTATIONS
    missing = recent and seems_faint(seen) and not out["wide"]
    empty = missing and out["snr"] < SEEN_SNR and not out["veto"]
    if missing or stray_pulses.was_missing(slots, pulse - 1):
        out["stray"] = stray_pulses.find_stray(
            previous, row, pulse, start, missing, empty, gain, filters, work.scratch, slots, seen
        )
        # What is left of a pulse that the loss cut, or moved past the last lag, is in the window.
        out["stray"] |= missing and out["displaced"] and not out["veto"]
    elif shown and stray_pulses.is_due_to_learn(slots):
        stray_pulses.learn_slots(previous, row, start, gain, filters, work.scratch, slots, seen)


@lean_kernel
def _gather(row: Float32s, window: Float32s, clear: bool, cramped: bool, work: Workspace) -> bool:
    """Keep what the next check of the template and the next search need; say if either is due."""
    state = work.state[0]
    due = state["due"]
    if clear:
        profile = work.profile_sum
        pivot = window[0]
        for j in range(len(window)):
            profile[j] += window[j] - pivot
        due["summed"] += 1
    looking = (state["usual"]["seen"] - _FIRST_LOOK) % _LOOK_ROTATIONS <= len(work.kept_rows)
    due["cramped"] = cramped
    if looking or cramped or tracking.is_lost(state["track"]):
        copy(row, work.kept_rows[due["kept"]])
        due["kept"] += 1
    else:
        due["kept"] = 0
    return bool(due["kept"] == len(work.kept_rows) or has_profile(due))


@inlined
def has_profile(due: np.void) -> bool:
    """Return whether enough pulses have been summed to check the template."""
    return bool(due["summed"] == (_FIRST_PROFILE_PULSES if due["roughness"] else _PROFILE_PULSES))


@inlined
def wants_injection(state: np.void, row: np.void) -> bool:
    """A self-test takes a sound pulse that is no fainter than the usual one."""
    due = row["pulse"] >= state["due"]["probe_pulse"]
    timed = not math.isnan(row["residual_s"])
    return bool(due and timed and row["snr"] >= state["usual"]["snr"])
