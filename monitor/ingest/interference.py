"""Telling the channels that hold interference from those that hold a bright pulsar.

Each rotation is cut into slots, and z is the mean of a slot in one channel, less the channel's
level, over the error that white noise gives it. The pulsar keeps to a few slots, once the sweep
is allowed for, and returns to them; so a channel is judged by the others. What shows across the
band is left to the vetoes, as no mask could remove it.
"""

import numpy as np
from numpy.typing import NDArray

from monitor.records.arrays import Floats, Integers

Flags = NDArray[np.bool_]

# The median of the square of a standard normal variable.
_MEDIAN_SQUARE = 0.455
# Noise alone masks a channel in under exp(-this) of the blocks.
_LN_ODDS = 12.0
# No channel has more say than this in where the pulse lies, and each block's say fades so.
_MOST_VOTE, _VOTES_KEPT = 3.0, 0.75
# On the pulse, a burst must outshine the pulsar by this factor, and the noise by these sigmas.
_BURST_RATIO, _BURST_SIGMA = 10.0, 6.0


def median(values: Floats, axis: int = 0) -> Floats:
    """Of values that hold no NaN. On small arrays a sort is several times faster than np.median."""
    ordered, count = np.sort(values, axis), values.shape[axis]
    return np.asarray(ordered.take((count - 1) // 2, axis) + ordered.take(count // 2, axis)) / 2


class PulsePhase:
    """Follows the slots in which the pulse lies."""

    def __init__(self, slots: int, lag_slots: Integers) -> None:
        self._phase = (np.arange(slots)[:, None] - lag_slots) % slots
        self._votes = np.zeros(slots)

    def on_pulse(self, z: Floats, channels: Flags) -> Flags:
        """Where the pulse is, by slots and these channels. z has rotations as a first axis."""
        phase, slots = self._phase[:, channels], len(self._votes)
        votes = z.clip(-_MOST_VOTE, _MOST_VOTE).sum(axis=0)
        self._votes = _VOTES_KEPT * self._votes + np.bincount(phase.ravel(), votes.ravel(), slots)
        beside = self._votes.take(np.arange(slots) + np.array([[-1], [1]]), mode="wrap")
        peak, reach = int(np.argmax(self._votes + beside.mean(axis=0))), max(1, slots // 8)
        return np.asarray((phase - peak + reach) % slots <= 2 * reach)


def restless(z: Floats, off_pulse: Flags) -> Flags:
    """The channels (columns) whose mean z^2 off the pulse is beyond chance and the band's own.

    For k values, chance exceeds 1 + 2 sqrt(x / k) + 2 x / k with a probability under exp(-x).
    """
    power = z**2
    power /= np.maximum(median(power, 1) / _MEDIAN_SQUARE, 1)[:, None]
    count = np.maximum(off_pulse.sum(axis=0), 1)
    excess = (power * off_pulse).sum(axis=0) / count
    chance = 1 + 2 * np.sqrt(_LN_ODDS / count) + 2 * _LN_ODDS / count
    return np.asarray(excess > chance * max(float(median(excess)), 1))


def bursting(pulses: Floats, usual: Floats, slots: int) -> Flags:
    """The channels in which one pulse (a row: z summed over `slots`) is not the pulsar's."""
    expected = np.maximum(np.maximum(usual, 0), median(pulses, 1)[:, None])
    limit = _BURST_RATIO * expected + _BURST_SIGMA * np.sqrt(slots)
    return np.asarray((np.abs(pulses) > limit).any(axis=0))
