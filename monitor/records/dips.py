"""Define the ladder of depths at which faint pulses are counted.

A pulse's rarity is the chance that an ordinary pulse is so faint. One that reaches the first rung
is a *dip*, and counts at every rung that it reaches.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from monitor.records.arrays import Flags, Floats, Integers, Table

RARITIES = (3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 3e-7, 1e-8)
"""The rungs go by half decades to 5 sigma, and then to one that the model hardly ever reaches."""
DIP_RARITY = RARITIES[0]

# How much of a real tail lies beyond a rung depends on the noise beside the pulses, so counts are
# kept by ranges of S/N, equally wide in 1 / (median S/N). The last range holds all S/N under 6.5.
# The numbers of the ranges are stored.
SNR_RANGE_WIDTH = 0.005
SNR_RANGES = 32
UNSORTED = SNR_RANGES
"""This stands for the S/N range of data whose depths were not measured, as in store format 1."""

_ADJACENT_ROTATIONS = 20


class Sensitivity(NamedTuple):
    """The sensitivity says what could have been seen. Each field is a mean over some live time."""

    usual_snr: float
    ln_scatter: float
    event_ratio: float
    """A pulse with a lower flux ratio is an event. This is 0 where only dips can be counted."""
    event_rarity: float
    """An ordinary pulse is an event with this probability."""

    def __str__(self) -> str:
        if self.event_ratio < 0.005:
            return "Even a null is seldom an event here, but an excess of dips would be seen."
        return f"An event is a pulse dimmed to {self.event_ratio:.0%} of its usual flux, or less."


def rungs_reached(rarity: float) -> int:
    return sum(rarity <= rung for rung in RARITIES)


def snr_range_of(usual_snr: ArrayLike) -> Integers:
    """Return the number of the range that holds each S/N, or UNSORTED if the S/N is not known."""
    snr = np.asarray(usual_snr, np.float64)
    ranges = np.minimum(1 / SNR_RANGE_WIDTH / np.fmax(snr, 1), SNR_RANGES - 1)
    return np.where(snr > 0, ranges, UNSORTED).astype(np.int64)


def are_adjacent(
    rotations: int | Integers, live_s: float | Floats, period_s: float | Floats
) -> bool | Flags:
    """Return whether two faint pulses count as one, because no live rotation lies between them.

    `rotations` and `live_s` run from the end of the first to the end of the second.
    """
    return (rotations == 1) | ((rotations <= _ADJACENT_ROTATIONS) & (live_s / period_s < 1.5))


def first_of_each_run(faint: Table) -> Table:
    """Return the first row of each run of adjacent pulses.

    The table needs the columns `pulse`, `live_s` and `period_s`.
    """
    first = np.ones(len(faint), bool)
    steps = np.diff(faint["pulse"]), np.diff(faint["live_s"]), faint["period_s"][1:]
    first[1:] = np.logical_not(are_adjacent(*steps))
    return faint[first]
