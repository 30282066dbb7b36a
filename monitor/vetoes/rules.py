"""List every reason why a null could not have been seen, and give the rule that finds each.

A rule is a plain function of one record of `measurements`, and the lists at the end of this file
give their order. docs/architecture.md has the steps for adding one.

A pulsar only adds flux, and only about its own phase. There it may do anything: be bright, narrow,
early, wide or double. So an odd shape is a fault only if no pulsar could make it, or if it may be
what made the pulse seem faint.
"""

import math
from collections.abc import Callable
from enum import IntEnum
from typing import Self

from monitor.records.dips import DIP_RARITY
from monitor.records.rotations import EMPTY_SNR, SEEN_SNR
from monitor.vetoes.measurements import Neighbourhood, Side, Window


class Veto(IntEnum):
    """The numbers and the reasons are stored: never change them."""

    NONE = 0, ""
    NOT_A_NUMBER = 1, "NaN or infinite data"
    ZEROED = 2, "zeroed data"
    CONSTANT = 3, "constant data"
    SATURATED = 4, "saturated data"
    SPIKE = 5, "interference: spike"
    BURST = 6, "interference: burst"
    HUM = 7, "interference: hum"
    BASELINE_STEP = 8, "interference: baseline step"
    GAIN_CHANGE = 9, "gain change"
    DISPLACED = 10, "pulse out of place"
    FADE = 11, "source fading"
    SIGNAL_LOST = 12, "signal lost"
    TOO_FAINT = 13, "source too faint"
    NO_NEIGHBOURS = 14, "next to a gap or an end of the data"
    WEAK_PULSE = 15, "within the usual scatter of weak pulses"
    TOO_VARIABLE = 16, "source too faint for how much its pulses vary"
    OBSCURED = 17, "faint pulse in a cluttered window"
    FILLS_ROW = 18, "the pulse fills too much of the row"
    NO_NOISE = 19, "no noise beside the pulse in the gate"
    GATE_EDGE = 20, "the pulse is at or past the edge of the gate"
    # The next four set aside whole visits. `ingest` gives the first two, and `timing` the others.
    DIODE = 21, "set aside: calibration diode"
    OTHER_SOURCE = 22, "set aside: another source"
    WRONG_DATE = 23, "set aside: wrong date"
    WRONG_RATE = 24, "set aside: wrong clock rate"
    # The command `exclude` gives this veto.
    EXCLUDED = 25, "set aside: excluded by hand"
    # Only `network` gives this veto.
    CONTRADICTED = 26, "another dish saw the pulse"

    reason: str

    def __new__(cls, number: int, reason: str = "") -> Self:
        veto = int.__new__(cls, number)
        veto._value_ = number
        veto.reason = reason
        return veto

    @property
    def label(self) -> str:
        return self.name.lower()


SET_ASIDE = (Veto.DIODE, Veto.OTHER_SOURCE, Veto.WRONG_DATE, Veto.WRONG_RATE, Veto.EXCLUDED)

Rule = tuple[Veto, Callable[[Window | Neighbourhood], bool]]


# The first group of rules finds faults that show in the window itself.


def is_past_gate(window: Window) -> bool:
    return bool(window["past_gate"])


def lacks_noise(window: Window) -> bool:
    return bool(window["lacks_noise"])


def is_not_finite(window: Window) -> bool:
    return not window["finite"]


def is_zeroed(window: Window) -> bool:
    return bool(window["flat"] and window["flat_is_zero"])


def is_saturated(window: Window) -> bool:
    """A bright pulse with a clipped top is still a pulse."""
    plain = window["noisy"] and not (window["low_ln_bf"] or window["wide"])
    clipped_pulse = plain and window["flat_height"] > window["peak"] / 2
    return bool(window["flat"] and window["flat_is_extreme"] and not clipped_pulse)


def is_constant(window: Window) -> bool:
    return bool(window["flat"] and not window["flat_is_extreme"])


# An outlying component may be this many times as high as the main one.
_COMPONENT_HEIGHT = 4.0


def has_spike(window: Window) -> bool:
    """A spike points down, or stands well away from the pulse. Any other may be a micropulse."""
    down = window["lowest"] < -(window["spike_sigma"] + window["highest"]) and not window["wide"]
    up = window["highest_beside"] > window["spike_sigma"] + _COMPONENT_HEIGHT * window["peak"]
    return bool(down or up)


# A baseline that wanders has heavier tails than a Gaussian, and jitter tilts the window too.
_SLOPE_SIGMA = 7.0
_SLOPE_OF_PULSE = 0.3
# A step of height h gives a slope of at most 0.43 h sqrt(bins). A pulse's wings leave far
# less than that in the next window.
_MOST_SLOPE_OF_STEP = 0.7


def has_step(window: Window) -> bool:
    """The window slopes, and the level on one side of it stays above that on the other."""
    sloping = _excess_slope(window) > 0
    step_slope = _MOST_SLOPE_OF_STEP * window["level_step"] * math.sqrt(window["bins"])
    return bool(sloping and step_slope / window["slope"] > 1)


def _excess_slope(window: Window) -> float:
    allowed = _SLOPE_SIGMA * window["slope_scatter"] + _SLOPE_OF_PULSE * window["strength"]
    return float(max(abs(window["slope"]) - allowed, 0.0))


def has_lost_gain(window: Window) -> bool:
    return bool(window["chi_squared"] < (window["bins"] - 2) / window["chi_squared_factor"])


# Micropulses that the bins do not resolve are ragged too, but each fills only two or three.
_FEWEST_BURST_BINS = 12


def has_noise_burst(window: Window) -> bool:
    spread = window["ragged_bins"] >= _FEWEST_BURST_BINS
    return bool(spread and min(window["ragged"], window["misfit"]) > allowed_misfit(window))


def allowed_misfit(window: Window) -> float:
    """Return the chi-squared that the shape of a pulse of this strength may leave unexplained."""
    return float(_misfit_share(window) * window["strength"] ** 2)


def _misfit_share(window: Window) -> float:
    return float(0.25 + 4 * window["usual_mismatch"])


# A pulse with more than this part of the usual S/N is never counted as a dip.
_PLAIN_RATIO = 0.5


def seems_faint(window: Window) -> bool:
    return bool(window["snr"] < _PLAIN_RATIO * window["mean_snr"])


def is_obscured(window: Window) -> bool:
    """The pulse seems faint, but the window is not empty. Its flux may only lie elsewhere."""
    cluttered = max(window["misfit"], 0.0) + _excess_slope(window) ** 2 > allowed_misfit(window)
    return bool(seems_faint(window) and cluttered)


# Chance lifts the baseline under a null so far about once in 30,000 times.
_SURPLUS_SIGMA = 4.0


def overflows_gate(window: Window) -> bool:
    """A pulse that is wider than the gate only lifts the baseline, and so seems faint."""
    surplus = window["surplus_sigma"] > _SURPLUS_SIGMA
    return bool(surplus and seems_faint(window) and not window["wide"])


JUMP_SIGMA = 5.0
"""A baseline that wanders with Gaussian steps jumps so far under once in a million rotations."""


def has_jumped(window: Window) -> bool:
    """The baseline has moved at both ends of the window, as when a receiver drops out.

    A broad or a bright pulse may lift both. The veto spreads over any run of absent pulses.
    """
    early = window["end_jumps"][0]
    late = window["end_jumps"][1]
    rose = min(early, late) > JUMP_SIGMA and seems_faint(window) and not window["wide"]
    return bool(rose or max(early, late) < -JUMP_SIGMA)


def has_trough(window: Window) -> bool:
    """The flux falls under its baseline where the pulse should be."""
    return bool(window["snr_on_time"] < -(SEEN_SNR + max(window["snr"], 0.0) / 2))


# Less than once in a million times is noise so much smoother than its window.
_SMOOTH_RATIO = 0.02


def is_filled_in(window: Window) -> bool:
    """There is no noise where the pulse should peak, as if a line were drawn over a gap."""
    return bool(window["low_ln_bf"] and window["central_roughness"] < _SMOOTH_RATIO)


def has_hum(window: Window) -> bool:
    """Two off-pulse windows hum. If only the nearest two do, that may be the pulse's wings."""
    wings = not window["hum_is_far"] and (window["wide"] or not window["low_ln_bf"])
    return bool(window["humming_windows"] >= 2 and not wings)


def is_cut_off(window: Window) -> bool:
    return not window["whole"]


# An interpulse or an artefact is seldom so many times as strong as it usually is.
_STRAY_RISE = 3.0


def is_stray_pulse(window: Window) -> bool:
    """What stands elsewhere in the turn is new there, and has the pulse's strength and shape.

    A stray pulse is no fault of this window, so `has_strayed` gives the veto.
    """
    least = max(
        SEEN_SNR, _PLAIN_RATIO * window["mean_snr"], _STRAY_RISE * window["stray_usual_snr"]
    )
    alike = window["stray_misfit"] < _misfit_share(window) * window["stray_strength"] ** 2
    return bool(window["stray_snr"] > least and alike)


# The second group finds faults that show when a rotation is compared with its neighbours. They
# apply alike to every rotation, bright or faint, so that live time and events are vetoed together.

GUARD_ROTATIONS = 2
"""A fault in a window vetoes this many rotations on each side, where it may be too weak to show."""
UNGUARDED = (Veto.NO_NEIGHBOURS.value, Veto.OBSCURED.value)
"""These vetoes of a window need not mean a fault, so they touch no other rotation."""
UNFITTED = tuple(
    veto.value for veto in (Veto.SIGNAL_LOST, Veto.FILLS_ROW, Veto.NO_NOISE, Veto.GATE_EDGE)
)
"""With these vetoes no pulse is being followed, so there is no candidate to fit."""
UNTIMED = tuple(
    veto.value
    for veto in (
        *(Veto.NOT_A_NUMBER, Veto.ZEROED, Veto.CONSTANT, Veto.SATURATED, Veto.SPIKE),
        *(Veto.BURST, Veto.HUM, Veto.BASELINE_STEP, Veto.GAIN_CHANGE),
    )
)
"""These faults may move the pulse's arrival time, so the rotation goes into no TOA."""
RECOVERY_ROTATIONS = 8
"""The veto of a long run lasts until this many rotations in a row have shown the pulse."""
# This many absent pulses, with at most a lone pulse on each side, are no run of nulls. A lone pulse
# may be another pulsar's, on its way through the window.
_STRANDED_ROTATIONS = 4
# The sum over a run stands this far above the noise if the pulse is faint, and not gone.
_REMNANT_SIGMA = 4.5
# In a fade, ln S/N falls by at least this much.
_LN_FADE = 0.4
# From twice the S/N at which a pulse is seen, it is not the noise that hides a null.
_CLEAR_SNR = 2 * SEEN_SNR


def is_in_long_run(near: Neighbourhood) -> bool:
    before, after = near["before"], near["after"]
    if not near["absent"]:
        return bool(max(before["absent"], after["absent"]) > near["lost_rotations"])
    others = before["absent"] + after["absent"]
    is_stranded = others >= _STRANDED_ROTATIONS and max(before["pulses"], after["pulses"]) <= 1
    return bool(others >= near["lost_rotations"] or is_stranded)


def has_lost_signal(near: Neighbourhood) -> bool:
    before, after = near["before"], near["after"]
    remnant = before["absent_snr"] + after["absent_snr"]
    return is_in_long_run(near) and remnant <= _REMNANT_SIGMA * math.sqrt(
        before["absent"] + after["absent"]
    )


def has_faded_away(near: Neighbourhood) -> bool:
    return bool(is_in_long_run(near) and near["typical_snr"] > SEEN_SNR)


# A pulse that was found anew is not trusted at once: it might be interference that was found.
_SETTLING_ROTATIONS = 32


def is_out_of_place(near: Neighbourhood) -> bool:
    """One pulse may come early or late. When most on a side do, it is the clock or the folding."""
    moved = _has_moved(near["before"]) or _has_moved(near["after"])
    moved = moved or has_strayed(near) or has_stepped(near)
    unsettled = moved or near["locked_rotations"] < _SETTLING_ROTATIONS
    return bool(unsettled and not is_too_faint(near))


def _has_moved(side: Side) -> bool:
    return bool(side["displaced"] > max(side["pulses"] / 2, 2))


def has_strayed(near: Neighbourhood) -> bool:
    """A pulse that was missing from its place showed elsewhere in the turn, here or close by."""
    return bool(near["stray"] or near["before"]["stray"] or near["after"]["stray"])


# A step must be this many standard errors. Among fewer pulses, an odd one could pass for a step.
_STEP_SIGMA = 5.0
_FEWEST_STEP_PULSES = 3


def has_stepped(near: Neighbourhood) -> bool:
    """Samples that were lost with the pulse among them move the later pulses by as much."""
    before, after = near["before"], near["after"]
    if min(before["pulses"], after["pulses"]) < _FEWEST_STEP_PULSES:
        return False
    variance = 1 / before["pulses"] + 1 / after["pulses"]
    return bool((after["late_sigma"] - before["late_sigma"]) ** 2 > _STEP_SIGMA**2 * variance)


def lacks_neighbours(near: Neighbourhood) -> bool:
    return bool(near["before"]["pulses"] == 0 or near["after"]["pulses"] == 0)


def has_other_noise(near: Neighbourhood) -> bool:
    """The noise differs from the neighbours', and not because of the pulse.

    The wings of a broad or a bright pulse add to the noise that is measured beside it.
    """
    rise_before = near["ln_noise"] - near["before"]["ln_noise"]
    rise_after = near["ln_noise"] - near["after"]["ln_noise"]
    wings = near["wide"] or (
        min(rise_before, rise_after) > 0 and near["amplitude"] > near["usual_snr"]
    )
    return bool(max(abs(rise_before), abs(rise_after)) > near["ln_noise_tolerance"] and not wings)


# A fall must stand out by this many standard errors: on one side, or in the nearest few on both.
_SIDE_SIGMA = 4.5
_SHOULDER_SIGMA = 3.5
SHOULDER_PULSES = 3


def is_fading(near: Neighbourhood) -> bool:
    """The median lags behind a quick fade, and a brief one may show only by its shoulders."""
    before, after = near["before"], near["after"]
    shoulders = (before["shoulder_snr"] + after["shoulder_snr"]) / 2
    both = max(before["shoulder_snr"], after["shoulder_snr"]) < near["usual_snr"] * math.exp(
        -_LN_FADE / 2
    )
    return bool(
        _has_fallen(near, before["snr"], _SIDE_SIGMA / math.sqrt(before["pulses"]))
        or _has_fallen(near, after["snr"], _SIDE_SIGMA / math.sqrt(after["pulses"]))
        or (both and _has_fallen(near, shoulders, _SHOULDER_SIGMA / math.sqrt(2 * SHOULDER_PULSES)))
        or (is_dimmed(near) and (is_blind(near) or near["usual_snr"] < _CLEAR_SNR))
    )


def _has_fallen(near: Neighbourhood, snr: float, spreads: float) -> bool:
    usual = near["usual_snr"]
    return bool(
        snr < usual * math.exp(-_LN_FADE) and snr < usual * math.exp(-spreads * near["ln_spread"])
    )


def is_dimmed(near: Neighbourhood) -> bool:
    return bool(near["usual_snr"] < near["typical_snr"] * math.exp(-_LN_FADE))


def is_blind(near: Neighbourhood) -> bool:
    """Even a full null is ordinary here, or the settings ask for more S/N."""
    return bool(near["null_rarity"] > DIP_RARITY or near["usual_snr"] < near["min_snr"])


def is_too_faint(near: Neighbourhood) -> bool:
    return bool(is_blind(near) and near["usual_snr"] < max(_CLEAR_SNR, near["min_snr"]))


def may_be_weak_pulse(near: Neighbourhood) -> bool:
    """The rotation looks like a null, but is too common to be an event. It is still a dip."""
    return bool(near["amplitude"] < EMPTY_SNR and not near["may_be_event"])


# The first rule that applies names the veto. The lists are tried in this order, and a neighbour's
# veto spreads to a rotation before NEIGHBOUR_RULES are tried.
WINDOW_RULES: tuple[Rule, ...] = (
    (Veto.GATE_EDGE, is_past_gate),
    (Veto.NO_NOISE, lacks_noise),
    (Veto.NOT_A_NUMBER, is_not_finite),
    (Veto.ZEROED, is_zeroed),
    (Veto.SATURATED, is_saturated),
    (Veto.CONSTANT, is_constant),
    (Veto.SPIKE, has_spike),
    (Veto.BASELINE_STEP, has_step),
    (Veto.GAIN_CHANGE, has_lost_gain),
    (Veto.HUM, has_hum),
    (Veto.BURST, has_noise_burst),
    (Veto.BURST, has_trough),
    (Veto.OBSCURED, is_obscured),
    (Veto.OBSCURED, overflows_gate),
    (Veto.CONSTANT, is_filled_in),
    (Veto.BASELINE_STEP, has_jumped),
    (Veto.NO_NEIGHBOURS, is_cut_off),
)
RUN_RULES: tuple[Rule, ...] = (
    (Veto.SIGNAL_LOST, has_lost_signal),
    (Veto.FADE, has_faded_away),
    (Veto.TOO_FAINT, is_in_long_run),
)
NEIGHBOUR_RULES: tuple[Rule, ...] = (
    (Veto.DISPLACED, is_out_of_place),
    (Veto.NO_NEIGHBOURS, lacks_neighbours),
    (Veto.GAIN_CHANGE, has_other_noise),
    (Veto.FADE, is_fading),
    (Veto.TOO_FAINT, is_too_faint),
    (Veto.TOO_VARIABLE, is_blind),
    (Veto.WEAK_PULSE, may_be_weak_pulse),
)
