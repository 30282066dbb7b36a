"""Work out what makes an event, given the ordinary pulses of the moment."""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from monitor.confirm import energy as ordinary
from monitor.confirm.energy import Energy
from monitor.confirm.rarity import DIP_SIGMA, amplitude_at, depth_sigma, rarity_of
from monitor.jit import lean_kernel
from monitor.records.rotations import EMPTY_SNR, Measurement
from monitor.settings.schema import ConfirmSettings, ModelSettings

# A low ln B makes an event only where ordinary pulses have one this seldom. Where they have it more
# often, it still does in an empty rotation, if ordinary pulses give those so seldom.
_RARE = 1e-3
# In a fade ln B is low for want of S/N. So the pulse must also lie as deep as one with a low ln B
# does at the typical S/N, to within this.
_FADE_LEEWAY_SIGMA = 0.5
# The S/N at which a pulse has a given ln B scatters by 0.4. Further above it, a low ln B only
# shows that the window has too few bins.
_LN_BF_REACH_SNR = 1.5
# Noise lifts a null to this amplitude, or higher, one time in 15.
_NULL_SNR = 1.5
# The limits are worked out anew after so many rotations, or such a change of the median.
_LIFE_ROTATIONS = 64
_LIFE_CHANGE = 0.05

LIMITS = np.dtype(
    [
        ("limits_pulse", "i8"),
        ("limits_snr", "f8"),
        ("null_rarity", "f8"),
        ("low_snr", "f8"),  # A low ln B makes an event only under this amplitude.
        ("low_sigma", "f8"),  # A low ln B makes an event only from this depth on.
        ("event_ratio", "f8"),
        ("event_rarity", "f8"),
    ]
)
Limits: TypeAlias = np.void
"""This record of dtype LIMITS holds the thresholds for an event that now apply."""

# The thresholds on ln B are given for the paper's data, whose window has this many bins.
_PAPER_WINDOW_BINS = 1632


class Criteria(NamedTuple):
    """The criteria are the settings, in a form that the kernels can use."""

    lost_rotations: int
    min_snr: float
    standout_sigma: float
    threshold_snr: float
    """At this S/N, ln B meets its threshold."""
    every_pulse: bool


def criteria_of(settings: ConfirmSettings, model: ModelSettings) -> Criteria:
    return Criteria(
        settings.lost_rotations,
        settings.min_snr,
        max(settings.standout_sigma, DIP_SIGMA) if settings.standout_sigma else math.inf,
        snr_with(model.threshold_ln_bf),
        settings.every_pulse,
    )


@lean_kernel
def update_limits(row: Measurement, energy: Energy, criteria: Criteria, limits: Limits) -> None:
    """Work out the limits again, if they are old or the median has moved."""
    pulse = row["pulse"]
    median = ordinary.median_of(energy)
    scatter = energy["ln_scatter"]
    steady = abs(median - limits["limits_snr"]) < _LIFE_CHANGE * median
    if steady and pulse < limits["limits_pulse"] + _LIFE_ROTATIONS:
        return
    degrees = ordinary.degrees_of(energy)
    limits["limits_pulse"] = pulse
    limits["limits_snr"] = median
    limits["null_rarity"] = rarity_of(depth_sigma(_NULL_SNR, median, scatter, degrees))
    limits["low_snr"] = 0
    limits["low_sigma"] = np.inf

    event_sigma = criteria.standout_sigma
    threshold = criteria.threshold_snr
    empty = min(EMPTY_SNR, criteria.threshold_snr)
    # A gate lowers the ln B of every pulse. An event's must be one that would be low in a whole
    # rotation too.
    threshold *= 1 - row["lost_percent"] / 100
    for snr, reach in ((threshold, 0.0 if row["lost_percent"] else _LN_BF_REACH_SNR), (empty, 0.0)):
        if snr > 0 and rarity_of(depth_sigma(snr, median, scatter)) <= _RARE:
            typical = depth_sigma(snr, energy["typical_snr"], scatter, degrees)
            least = max(typical - _FADE_LEEWAY_SIGMA, DIP_SIGMA)
            limits["low_snr"] = snr + reach
            limits["low_sigma"] = least
            event_sigma = min(event_sigma, max(depth_sigma(snr, median, scatter, degrees), least))
            break
    limits["event_ratio"] = amplitude_at(event_sigma, median, scatter, degrees) / median
    limits["event_rarity"] = rarity_of(event_sigma)


def snr_with(ln_bf: float) -> float:
    """Return the S/N that gives this ln B, by ln B = 0.44 S/N^2 - 15.

    That is a fit to simulated Vela, under the default model. Near ln B = 1 it holds to 0.5 in S/N,
    from 256 bins up.
    """
    return math.sqrt(max(ln_bf + 15, 0) / 0.44)


def rise_of_noise(window_bins: int) -> float:
    """Return how much higher ln B of pure noise is, for want of bins, than in the paper's data.

    The formula is a fit to simulated Vela, under the default model.
    """
    return 1.33 * math.log(max(_PAPER_WINDOW_BINS / window_bins, 1))
