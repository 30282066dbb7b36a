"""Tell the channels that hold interference from those that hold a bright pulsar.

Each rotation is cut into slots, and z is the mean of a slot in one channel, less the channel's
level, over the error that white noise gives it. The pulsar keeps to a few slots, once the sweep
is allowed for, and returns to them; so a channel is tested on the other slots. What shows across
the band is left to the vetoes, as no mask could remove it.
"""

import math

import numpy as np

from monitor.ingest.filterbank.medians import median
from monitor.jit import inlined, kernel
from monitor.records.arrays import Flags, Float32s, Floats, Integers

# This is the median of the square of a standard normal variable.
_MEDIAN_SQUARE = 0.455
# z is clipped to this, so that its square still fits float32.
_MOST_Z = 1e12
# Noise alone masks a channel in under exp(-this) of the blocks.
_LN_ODDS = 12.0
# Each channel votes for where the pulse lies with its z, clipped to this. The votes fade by a
# factor in each block.
_MOST_VOTE = 3.0
_VOTES_KEPT = 0.75
_VOTE_SIGMA = 5.0
# On the pulse, a burst must outshine the pulsar by this factor, and the noise by these sigmas.
_BURST_RATIO = 10.0
_BURST_SIGMA = 6.0


@kernel
def on_pulse(z: Float32s, living: int, phases: Integers, votes: Floats) -> Flags:
    """Return flags for where the pulse lies, as an array of a rotation's slots by channels.

    `phases` has that shape too, and gives the slot of the highest channel that holds the same part
    of the pulse. `votes` for each of those are kept from block to block.
    """
    slots, nchan = phases.shape
    for slot in range(slots):
        votes[slot] *= _VOTES_KEPT
    cast = np.empty(nchan, np.float32)
    for slot in range(slots):
        cast[:] = 0
        for row in range(slot, len(z), slots):
            for c in range(nchan):
                cast[c] += _within(z[row, c], np.float32(_MOST_VOTE))
        for c in range(nchan):
            votes[np.uint64(phases[slot, c])] += cast[c]

    peak = 0
    highest = -math.inf
    quartile = -math.inf
    for slot in range(slots):
        smooth = votes[slot] + (votes[slot - 1] + votes[(slot + 1) % slots]) / 2
        below = 0
        if smooth > highest:
            peak = slot
            highest = smooth
        for other in votes:
            below += other < votes[slot]
        if below <= slots // 4:
            quartile = max(quartile, votes[slot])
    # Wings and an interpulse show as slots that the whole band votes for.
    bright = quartile + _VOTE_SIGMA * math.sqrt(len(z) * living / slots / (1 - _VOTES_KEPT**2))
    reach = max(1, slots // 8)
    lit = np.empty(slots, np.bool_)
    for slot in range(slots):
        near_peak = (slot - peak + reach) % slots <= 2 * reach
        lit[slot] = (
            near_peak or max(votes[slot - 1], votes[slot], votes[(slot + 1) % slots]) > bright
        )
    on = np.empty((slots, nchan), np.bool_)
    for slot in range(slots):
        for c in range(nchan):
            on[slot, c] = lit[np.uint64(phases[slot, c])]
    return on


@kernel
def mark_restless(
    z: Float32s, used: Flags, on: Flags, step: Float32s, alive: Flags, suspect: Flags
) -> None:
    """Mark as suspect the channels whose mean z^2 off the pulse is beyond chance and the band's.

    The `step` in level since the last block counts as one more slot. For k values, chance exceeds
    1 + 2 sqrt(x / k) + 2 x / k with a probability under exp(-x).
    """
    nchan = len(alive)
    power = np.empty(nchan, np.float32)
    excess = np.zeros(nchan, np.float32)
    count = np.zeros(nchan, np.float32)
    nowhere = np.zeros(nchan, np.bool_)
    for row in range(len(z) + 1):
        if row < len(z) and not used[row]:
            continue
        values, left_out = (z[row], on[row % len(on)]) if row < len(z) else (step, nowhere)
        for c in range(nchan):
            power[c] = _within(values[c], np.float32(_MOST_Z)) ** 2
        share = np.float32(_MEDIAN_SQUARE / median(power, alive, _MEDIAN_SQUARE))
        for c in range(nchan):
            excess[c] += np.float32(0) if left_out[c] else power[c] * share
            count[c] += np.float32(not left_out[c])
    for c in range(nchan):
        excess[c] /= count[c]
    usual = median(excess, alive, 1.0)
    for c in range(nchan):
        chance = 1 + 2 * math.sqrt(_LN_ODDS / count[c]) + 2 * _LN_ODDS / count[c]
        suspect[c] |= alive[c] & (excess[c] > chance * usual)


@kernel
def mark_bursting(
    pulse: Float32s, usual: Floats, slots: float, alive: Flags, suspect: Flags
) -> None:
    """Mark as suspect the channels in which one pulse is too strong to be the pulsar's.

    `pulse` is each channel's z, summed over so many `slots`.
    """
    nchan = len(alive)
    chance = _BURST_SIGMA * math.sqrt(slots)
    any_lit = False
    # A giant pulse is as much brighter in each of the channels that scintillation favours.
    lit = np.empty(nchan, np.bool_)
    ratio = np.empty(nchan, np.float32)
    for c in range(nchan):
        lit[c] = alive[c] & (usual[c] > chance)
        ratio[c] = pulse[c] / usual[c]
        any_lit |= lit[c]
    brightness = median(ratio, lit, 1.0) if any_lit else 1.0
    common = median(pulse, alive, 0.0)
    for c in range(nchan):
        expected = max(usual[c] * brightness, common)
        suspect[c] |= alive[c] & (abs(pulse[c]) > _BURST_RATIO * expected + chance)


@inlined
def _within(value: np.float32, most: np.float32) -> np.float32:
    value = value if value < most else most
    return value if value > -most else -most
