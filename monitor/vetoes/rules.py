"""Every reason why a null could not have been seen, and the rule that tells each.

To add a veto, give it a number and a reason, write its rule, and put the rule in a list at the
end of this file. A rule is a plain function of one record, which numba must be able to compile.
"""

import math
from collections.abc import Callable
from enum import IntEnum
from typing import Self

import numpy as np

from monitor.records.rotations import SEEN_SNR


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

    reason: str

    def __new__(cls, number: int, reason: str = "") -> Self:
        veto = int.__new__(cls, number)
        veto._value_, veto.reason = number, reason
        return veto

    @property
    def label(self) -> str:
        return self.name.lower()


Rule = tuple[Veto, Callable[[np.void], bool]]


def is_not_finite(window: np.void) -> bool:
    return not window["finite"]


def is_zeroed(window: np.void) -> bool:
    return bool(window["flat"] and window["flat_is_zero"])


def is_saturated(window: np.void) -> bool:
    clipped_pulse = window["noisy"] and window["flat_height"] > window["peak"] / 2
    clipped_pulse = clipped_pulse and not (window["faint"] or window["wide"])
    return bool(window["flat"] and window["flat_is_extreme"] and not clipped_pulse)


def is_constant(window: np.void) -> bool:
    return bool(window["flat"] and not window["flat_is_extreme"])


def has_spike(window: np.void) -> bool:
    spike, peak = window["spike_sigma"], window["peak"]
    return bool(window["lowest"] < -(spike + peak) or window["highest"] > spike + 4 * peak)


def has_step(window: np.void) -> bool:
    slope = min(abs(window["slope"]), abs(window["slope"] - window["usual_slope"]))
    sloping = slope > 7 * window["slope_scatter"] + 0.3 * window["strength"]
    return bool(
        sloping and (has_burst(window) or not (window["wide"] and window["end_step"] < 0.75))
    )


def has_lost_gain(window: np.void) -> bool:
    return bool(window["chi_squared"] < (window["bins"] - 2) / _chance_factor(window))


def has_burst(window: np.void) -> bool:
    explained = window["strength"] ** 2
    allowed = (
        window["bins"] * _chance_factor(window) + (0.25 + 4 * window["usual_mismatch"]) * explained
    )
    return bool(
        window["chi_squared"] - explained > allowed
        or window["snr_on_time"] < -SEEN_SNR
        or (window["wide"] and window["snr_under_hump"] > 0.5 * window["usual_snr"])
    )


def _chance_factor(window: np.void) -> float:
    return math.exp(5.5 * window["ln_chi_squared_scatter"])


def is_filled_in(window: np.void) -> bool:
    return bool(window["faint"] and window["central_roughness"] < 0.02)


def is_out_of_place(window: np.void) -> bool:
    return bool(window["outside_prior"] and window["faint"])


def has_hum(window: np.void) -> bool:
    return bool(window["humming_windows"] >= 2 and (window["hum_is_far"] or not window["wide"]))


def is_cut_off(window: np.void) -> bool:
    return not window["whole"]


WINDOW_RULES: tuple[Rule, ...] = (
    (Veto.NOT_A_NUMBER, is_not_finite),
    (Veto.ZEROED, is_zeroed),
    (Veto.SATURATED, is_saturated),
    (Veto.CONSTANT, is_constant),
    (Veto.SPIKE, has_spike),
    (Veto.BASELINE_STEP, has_step),
    (Veto.GAIN_CHANGE, has_lost_gain),
    (Veto.BURST, has_burst),
    (Veto.CONSTANT, is_filled_in),
    (Veto.DISPLACED, is_out_of_place),
    (Veto.HUM, has_hum),
    (Veto.NO_NEIGHBOURS, is_cut_off),
)
