"""Telling the channels that hold interference from those that hold a bright pulsar.

Each rotation is cut into slots, and z is the mean of a slot in one channel, less the channel's
level, over the error that white noise gives it. The pulsar keeps to a few slots, once the sweep
is allowed for, and returns to them; so a channel is judged by the others. What shows across the
band is left to the vetoes, as no mask could remove it.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.records.arrays import Float32s, Floats, Integers

Flags = NDArray[np.bool_]

# The median of the square of a standard normal variable.
_MEDIAN_SQUARE = 0.455
# Its square still fits float32.
_MOST_Z = 1e12
# Noise alone masks a channel in under exp(-this) of the blocks.
_LN_ODDS = 12.0
# No channel has more say than this in where the pulse lies, and each block's say fades so.
_MOST_VOTE, _VOTES_KEPT = 3.0, 0.75
_VOTE_SIGMA = 5.0
# On the pulse, a burst must outshine the pulsar by this factor, and the noise by these sigmas.
_BURST_RATIO, _BURST_SIGMA = 10.0, 6.0


def median(values: Float32s, axis: int = 0) -> Float32s:
    """On small arrays a sort is several times faster than np.median."""
    ordered, count = np.sort(values, axis), values.shape[axis]
    return np.asarray((ordered.take((count - 1) // 2, axis) + ordered.take(count // 2, axis)) / 2)


class PulsePhase:
    """Follows the slots in which the pulse lies."""

    def __init__(self, slots: int, lag_slots: Integers) -> None:
        self._phase = (np.arange(slots)[:, None] - lag_slots) % slots
        self._votes = np.zeros(slots)

    def on_pulse(self, z: Float32s, channels: Flags) -> Flags:
        """Where the pulse is, by slots and these channels. z has rotations as a first axis."""
        phase, slots = self._phase.compress(channels, axis=1), len(self._votes)
        votes = z.clip(-_MOST_VOTE, _MOST_VOTE).sum(axis=0)
        self._votes = _VOTES_KEPT * self._votes + np.bincount(phase.ravel(), votes.ravel(), slots)
        peak = int(np.argmax(self._votes + _beside(self._votes).mean(axis=0)))
        reach = max(1, slots // 8)
        near_peak = (np.arange(slots) - peak + reach) % slots <= 2 * reach
        # Wings and an interpulse show as slots that the whole band votes for.
        error = np.sqrt(z.size / slots / (1 - _VOTES_KEPT**2))
        bright = self._votes > np.sort(self._votes)[slots // 4] + _VOTE_SIGMA * error
        return np.asarray(near_peak | bright | _beside(bright).any(axis=0)).take(phase)


def _beside(by_slot: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(by_slot[(np.arange(len(by_slot)) + np.array([[-1], [1]])) % len(by_slot)])


def restless(z: Float32s, off_pulse: Flags) -> Flags:
    """The channels (columns) whose mean z^2 off the pulse is beyond chance and the band's own.

    For k values, chance exceeds 1 + 2 sqrt(x / k) + 2 x / k with a probability under exp(-x).
    """
    power = z.clip(-_MOST_Z, _MOST_Z) ** 2
    power /= np.maximum(median(power, 1) / _MEDIAN_SQUARE, 1)[:, None]
    count = np.maximum(off_pulse.sum(axis=0), 1)
    excess = (power * off_pulse).sum(axis=0) / count
    chance = 1 + 2 * np.sqrt(_LN_ODDS / count) + 2 * _LN_ODDS / count
    return np.asarray(excess > chance * max(float(median(excess)), 1))


def bursting(pulses: Float32s, usual: Floats, slots: int) -> Flags:
    """The channels in which one pulse (a row: z summed over `slots`) is not the pulsar's."""
    # A giant pulse is as much brighter in each of the channels that scintillation favours.
    lit = usual > _BURST_SIGMA * np.sqrt(slots)
    brightness = median(pulses[:, lit] / usual[lit], 1).clip(1)[:, None] if lit.any() else 1
    expected = np.maximum(np.maximum(usual, 0) * brightness, median(pulses, 1)[:, None])
    limit = _BURST_RATIO * expected + _BURST_SIGMA * np.sqrt(slots)
    return np.asarray((np.abs(pulses) > limit).any(axis=0))
