"""How far the baseline under the pulse has jumped since the last rotation.

A receiver that drops out takes the pulse with it, and leaves a window that is flat and noisy, as a
null does. Only its level tells the two apart. That is measured at each *end* of the window, and

    jump = (change of level - the part that the pulse explains) / usual scatter of such changes

A change from one rotation to the next is small however far the baseline wanders. The pulse moves
the level through its wings, or because the backend takes out each row's mean, so the change is
regressed on that of the pulse's strength.
"""

import math

import numpy as np

from monitor.jit import inlined
from monitor.vetoes.compiled import has_jumped, seems_faint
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

BASELINE = np.dtype(
    [
        ("compared_pulse", "i8"),  # The last rotation that was looked at.
        ("reference_pulse", "i8"),  # The rotation that the next is compared with,
        ("reference_levels", "f8", (2,)),  # the flux at its ends,
        ("reference_strength", "f8"),  # its pulse's strength, in units of flux,
        ("reference_is_plain", "i8"),  # and whether it had an ordinary pulse.
        # The changes between ordinary pulses, in sigma of one bin.
        ("level_changes", "i8"),
        ("level_change_variances", "f8", (2,)),
        ("level_pulse_covariances", "f8", (2,)),
        ("pulse_change_variance", "f8"),
    ]
)


@inlined
def measure_jumps(state: np.void, pulse: int, bin_sigma: float, seen: np.void) -> None:
    """Fill in `end_jumps`. `bin_sigma` is the noise of a bin, in units of flux."""
    seen["end_jumps"][0] = seen["end_jumps"][1] = 0
    if pulse <= state["compared_pulse"] or state["level_changes"] < _FEWEST_CHANGES:
        return
    pulse_change = seen["strength"] - state["reference_strength"] / bin_sigma
    shape_variance = (_SHAPE_SCATTER * seen["usual_snr"]) ** 2
    flux_variance = max(state["pulse_change_variance"] - shape_variance, _NOISE_VARIANCE)
    # Across a gap the baseline may walk at random, and the regression has an error of its own.
    widening = pulse - state["reference_pulse"]
    widening += pulse_change**2 / (flux_variance * min(state["level_changes"], _MEMORY))
    for end in range(2):
        change = (seen["end_levels"][end] - state["reference_levels"][end]) / bin_sigma
        coupling = state["level_pulse_covariances"][end] / flux_variance
        coupled = _COUPLING_MARGIN * coupling * pulse_change
        explained = min(max(change, min(coupled, 0.0)), max(coupled, 0.0))
        scatter = math.sqrt(widening * _level_variance(state, end, seen))
        seen["end_jumps"][end] = (change - explained) / scatter


@inlined
def follow_baseline(state: np.void, pulse: int, bin_sigma: float, veto: int, seen: np.void) -> None:
    """Learn from a rotation that has been judged, and make it the reference if it is fit to be."""
    jumped = veto == Veto.BASELINE_STEP.value and has_jumped(seen)
    was_reference = state["compared_pulse"] == state["reference_pulse"]
    state["compared_pulse"] = pulse
    state["reference_pulse"] = min(state["reference_pulse"], pulse - 1)  # The count may restart.
    if not jumped and (veto or seen["wide"]):
        return
    is_plain = not seems_faint(seen)
    if is_plain and state["reference_is_plain"] and pulse == state["reference_pulse"] + 1:
        _learn(state, bin_sigma, seen)
    # An odd pulse may have lifted an end, or a fall may have begun in the window. The next tells.
    is_odd = max(abs(seen["end_jumps"][0]), abs(seen["end_jumps"][1])) > JUMP_SIGMA
    if is_odd and was_reference and not jumped:
        return
    state["reference_pulse"] = pulse
    state["reference_strength"] = seen["strength"] * bin_sigma
    state["reference_is_plain"] = is_plain
    for end in range(2):
        state["reference_levels"][end] = seen["end_levels"][end]


@inlined
def _learn(state: np.void, bin_sigma: float, seen: np.void) -> None:
    state["level_changes"] += 1
    rate = 1 / min(state["level_changes"], _MEMORY)
    pulse_variance = state["pulse_change_variance"]
    pulse_change = seen["strength"] - state["reference_strength"] / bin_sigma
    pulse_change = _clipped(pulse_change, max(pulse_variance, _NOISE_VARIANCE))
    state["pulse_change_variance"] += rate * (pulse_change**2 - pulse_variance)
    variances = state["level_change_variances"]
    covariances = state["level_pulse_covariances"]
    for end in range(2):
        change = (seen["end_levels"][end] - state["reference_levels"][end]) / bin_sigma
        change = _clipped(change, _level_variance(state, end, seen))
        variances[end] += rate * (change**2 - variances[end])
        covariances[end] += rate * (change * pulse_change - covariances[end])


@inlined
def _level_variance(state: np.void, end: int, seen: np.void) -> float:
    """Return the variance of a change, which is at least what white noise gives two quarters."""
    return float(max(state["level_change_variances"][end], 8 / seen["bins"]))


@inlined
def _clipped(change: float, variance: float) -> float:
    if change**2 <= _MOST_VARIANCES * variance:
        return change
    return math.copysign(math.sqrt(_MOST_VARIANCES * variance), change)
