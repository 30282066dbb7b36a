"""Measure how far the baseline under the pulse has jumped since the last rotation.

A receiver that drops out takes the pulse with it, and leaves a window that is flat and noisy, as a
null does. Only its level tells the two apart. That is measured at each *end* of the window, and

    jump = (change of level - the part that the pulse explains) / usual scatter of such changes

A change from one rotation to the next is small however far the baseline wanders. The pulse moves
the level through its wings, or because the backend takes out each row's mean, so the change is
regressed on that of the pulse's strength.
"""

import math
from typing import TypeAlias

import numpy as np

from monitor.jit import inlined, lean_kernel
from monitor.vetoes.compiled import has_jumped, seems_faint
from monitor.vetoes.measurements import Window
from monitor.vetoes.rules import JUMP_SIGMA, Veto

_MEMORY = 512
_FEWEST_CHANGES = 8
# No change counts for more than this many times the variance, so a rare fault is not learned.
_MOST_VARIANCES = 12.0
# The strength follows the pulse's flux only roughly, which makes the regression too shallow.
_COUPLING_MARGIN = 2.0
# Noise alone gives this variance to the difference of two strengths.
_NOISE_VARIANCE = 2.0
# The strength may change by this part of itself with the pulse's shape and place, and not its flux.
_SHAPE_SCATTER = 0.03
# A gate's baseline may wander, so its level is compared with that of only the last few rotations.
_LEVEL_MEMORY = 8
_SCATTER_MEMORY = 256
# A broad pulse replaces a usual one, so it may lift the whole row by only this part of the flanks.
_LEAST_SHARE = 0.25
# A step in the baseline is one jump, and a broad pulse is two. More in so few rows are hum.
_GATE_JUMP_SIGMA = 5.0
_HUM_JUMPS = 3
_JUMP_ROWS = 6

BASELINE = np.dtype(
    [
        ("compared_pulse", "i8"),  # This is the last rotation that was looked at.
        # The next rotation is compared with this reference. Levels and strength are in flux.
        ("reference_pulse", "i8"),
        ("reference_levels", "f8", (2,)),
        ("reference_strength", "f8"),
        ("reference_is_plain", "i8"),  # The reference had an ordinary pulse.
        # The rest describe the changes between ordinary pulses, in sigma of one bin.
        ("level_changes", "i8"),
        ("level_change_variances", "f8", (2,)),
        ("level_pulse_covariances", "f8", (2,)),
        ("pulse_change_variance", "f8"),
    ]
)
Baseline: TypeAlias = np.void

GATE_LEVEL = np.dtype(
    [
        ("level_rows", "i8"),
        ("flank_level", "f8"),
        ("flank_level_variance", "f8"),
        ("row_level", "f8"),
        ("last_flank_level", "f8"),
        ("jumps", "i8"),  # Each bit says whether one of the last few rows jumped.
    ]
)
GateLevel: TypeAlias = np.void


@inlined
def measure_jumps(baseline: Baseline, pulse: int, bin_sigma: float, window: Window) -> None:
    """Fill in `end_jumps`. `bin_sigma` is the noise of a bin, in units of flux."""
    window["end_jumps"][0] = window["end_jumps"][1] = 0
    if pulse <= baseline["compared_pulse"] or baseline["level_changes"] < _FEWEST_CHANGES:
        return
    pulse_change = window["strength"] - baseline["reference_strength"] / bin_sigma
    shape_variance = (_SHAPE_SCATTER * window["mean_snr"]) ** 2
    flux_variance = max(baseline["pulse_change_variance"] - shape_variance, _NOISE_VARIANCE)
    # Across a gap the baseline may walk at random, and the regression has an error of its own.
    widening = pulse - baseline["reference_pulse"]
    widening += pulse_change**2 / (flux_variance * min(baseline["level_changes"], _MEMORY))
    for end in range(2):
        change = (window["end_levels"][end] - baseline["reference_levels"][end]) / bin_sigma
        coupling = baseline["level_pulse_covariances"][end] / flux_variance
        coupled = _COUPLING_MARGIN * coupling * pulse_change
        explained = min(max(change, min(coupled, 0.0)), max(coupled, 0.0))
        scatter = math.sqrt(widening * _level_variance(baseline, end, window))
        window["end_jumps"][end] = (change - explained) / scatter


@inlined
def follow_baseline(
    baseline: Baseline, pulse: int, bin_sigma: float, veto: int, window: Window
) -> None:
    """Learn from a rotation whose veto is known, and make it the reference if it is fit to be."""
    jumped = veto == Veto.BASELINE_STEP.value and has_jumped(window)
    was_reference = baseline["compared_pulse"] == baseline["reference_pulse"]
    baseline["compared_pulse"] = pulse
    # The count of rotations may have started again.
    baseline["reference_pulse"] = min(baseline["reference_pulse"], pulse - 1)
    if not jumped and (veto or window["wide"]):
        return
    is_plain = not seems_faint(window)
    if is_plain and baseline["reference_is_plain"] and pulse == baseline["reference_pulse"] + 1:
        _learn(baseline, bin_sigma, window)
    # An odd pulse may have lifted an end, or a fall may have begun. The next rotation shows which.
    is_odd = max(abs(window["end_jumps"][0]), abs(window["end_jumps"][1])) > JUMP_SIGMA
    if is_odd and was_reference and not jumped:
        return
    baseline["reference_pulse"] = pulse
    baseline["reference_strength"] = window["strength"] * bin_sigma
    baseline["reference_is_plain"] = is_plain
    for end in range(2):
        baseline["reference_levels"][end] = window["end_levels"][end]


@inlined
def _learn(baseline: Baseline, bin_sigma: float, window: Window) -> None:
    baseline["level_changes"] += 1
    rate = 1 / min(baseline["level_changes"], _MEMORY)
    pulse_variance = baseline["pulse_change_variance"]
    pulse_change = window["strength"] - baseline["reference_strength"] / bin_sigma
    pulse_change = _clipped(pulse_change, max(pulse_variance, _NOISE_VARIANCE))
    baseline["pulse_change_variance"] += rate * (pulse_change**2 - pulse_variance)
    variances = baseline["level_change_variances"]
    covariances = baseline["level_pulse_covariances"]
    for end in range(2):
        change = (window["end_levels"][end] - baseline["reference_levels"][end]) / bin_sigma
        change = _clipped(change, _level_variance(baseline, end, window))
        variances[end] += rate * (change**2 - variances[end])
        covariances[end] += rate * (change * pulse_change - covariances[end])


@inlined
def _level_variance(baseline: Baseline, end: int, window: Window) -> float:
    """Return the variance of a change, which is at least what white noise gives two quarters."""
    return float(max(baseline["level_change_variances"][end], 8 / window["bins"]))


@inlined
def _clipped(change: float, variance: float) -> float:
    if change**2 <= _MOST_VARIANCES * variance:
        return change
    return math.copysign(math.sqrt(_MOST_VARIANCES * variance), change)


@lean_kernel
def watch_gate_level(
    usual: GateLevel, flanks: float, whole: float, tilt_sigma: float, window: Window
) -> None:
    """Compare the mean flux of a gated row's flanks, and of the whole, with the last few rows'.

    Anything that is slower than the gate, as hum or a broad pulse may be, only moves its baseline.
    """
    if not math.isfinite(whole):
        return
    usual["level_rows"] += 1
    rows = usual["level_rows"]
    scatter = math.sqrt(usual["flank_level_variance"])
    rise = flanks - usual["flank_level"]
    most = math.inf
    if rows > _LEVEL_MEMORY and scatter > 0:
        most = _MOST_VARIANCES * scatter**2
        # Where a backend takes out each row's mean, the flanks alone rise under every null.
        window["surplus_sigma"] = min(rise, (whole - usual["row_level"]) / _LEAST_SHARE) / scatter
        jump_sigma = max(abs(flanks - usual["last_flank_level"]) / scatter, abs(tilt_sigma))
        usual["jumps"] = (2 * usual["jumps"] + (jump_sigma > _GATE_JUMP_SIGMA)) % 2**_JUMP_ROWS
        jumps = 0
        for back in range(_JUMP_ROWS):
            jumps += (usual["jumps"] >> back) & 1
        if jumps >= _HUM_JUMPS:
            window["humming_windows"] = 2
            window["hum_is_far"] = True
            # Only hum that goes on for minutes becomes part of the scatter.
            most = 1.5 * scatter**2
    usual["last_flank_level"] = flanks
    usual["flank_level"] += rise / min(rows, _LEVEL_MEMORY)
    usual["row_level"] += (whole - usual["row_level"]) / min(rows, _LEVEL_MEMORY)
    if rows > 1:
        rate = 1 / min(rows - 1, _SCATTER_MEMORY)
        usual["flank_level_variance"] += rate * (min(rise**2, most) - scatter**2)
