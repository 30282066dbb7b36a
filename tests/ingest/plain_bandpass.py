"""The bandpass and the search for interference in plain NumPy: the twin of their kernels."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor.ingest.filterbank.bandpass import (
    _HELD_BLOCKS,
    _LEAST_SIGNAL,
    _LEAST_SNR_KEPT,
    _LN_NOISE_JUMP,
    _MEMORY_BLOCKS,
    _MOST_CARRIED,
    _MOST_LN_GAIN_STEP,
)
from monitor.ingest.filterbank.rfi import (
    _BURST_RATIO,
    _BURST_SIGMA,
    _LN_ODDS,
    _MEDIAN_SQUARE,
    _MOST_VOTE,
    _MOST_Z,
    _VOTE_SIGMA,
    _VOTES_KEPT,
)
from monitor.records.arrays import Flags, Float32s, Floats, Integers


class Slots(NamedTuple):
    """The statistics of a block: by slots and channels, or by slots."""

    mean: Floats
    variance: Floats
    samples: Integers


class Levelling(NamedTuple):
    """For each channel: y = weight * (x - level) + carried. A weight of 0 masks it."""

    weight: Float32s
    level: Float32s
    carried: Float32s


class Bandpass:
    def __init__(self, allowed: Flags, automatic: bool, slots: int, lag_slots: Integers) -> None:
        self._allowed, self._automatic, self._slots = allowed, automatic, slots
        self._phase = PulsePhase(slots, lag_slots)
        self._level, self._noise = np.full((2, len(allowed)), np.nan)
        self._carried, self._held = np.zeros((2, len(allowed)))
        self._signal = np.zeros(len(allowed))
        """The usual z of a pulse in each channel, as far as that has been in use."""
        self._usual_count, self._blocks = 0.0, 0
        self._levelling: Levelling | None = None

    def update(self, slots: Slots, whole: Flags) -> tuple[Levelling | None, Flags]:
        """From the `whole` slots, give the block's levelling, if any, and its blank slots."""
        # Flat data is a dropout, unless a pulse has saturated it.
        high = self._level + self._noise / 2
        if whole.any() and (unknown := np.isnan(high)).any():
            with np.errstate(all="ignore"):
                high[unknown] = slots.mean[:, unknown][whole].mean(axis=0)
        saturated = slots.mean > high
        sound = np.isfinite(slots.variance) & ((slots.variance > 0) | saturated) & self._allowed
        count = sound.sum(axis=1) * whole
        blank = whole & (2 * count <= count.max())
        used = whole & ~blank
        if 4 * used.sum() >= 3 * self._slots:
            with np.errstate(all="ignore"):  # Channels that are dead, or wild.
                self._levelling = self._level_by(slots, used, sound[used].all(axis=0))
        return self._levelling, blank

    def _level_by(self, slots: Slots, used: Flags, alive: Flags) -> Levelling | None:
        noise = np.median(np.sqrt(slots.variance[used]).astype(np.float32), 0)
        alive = alive & (noise > 0)
        if not alive.any():
            return None
        noise, mean = noise[alive], slots.mean[used].compress(alive, axis=1).astype(np.float32)
        level = np.median(mean, 0)
        before = np.where(np.isnan(self._level[alive]), level, self._level[alive])
        self._level[alive] = level
        jumped = self._follow_noise(noise, alive, int(slots.samples[used].sum()))

        per_error = math.sqrt(slots.samples.mean()) / noise
        z = np.zeros((len(used), len(noise)), np.float32)
        z[used] = (mean - level) * per_error
        suspect, pulse = self._inspect(
            z, ((level - before) * per_error).astype(np.float32), used, alive
        )
        self._held -= self._held > 0
        if self._automatic:
            self._held[np.flatnonzero(alive)[suspect | jumped]] = _HELD_BLOCKS
        live = alive & (self._held == 0)
        if not self._keeps_the_pulsar(live, pulse):
            return None

        weight, pivot = np.zeros((2, len(live)))
        weight[live], pivot[alive] = 1 / (self._noise[live] * live.sum()), before
        if abs(self._carried.sum()) > _MOST_CARRIED:
            self._carried[:] = 0
        levelling = Levelling(*np.array([weight, pivot, self._carried], np.float32))
        self._carried[alive] += weight[alive] * (level - before)
        return levelling

    def _follow_noise(self, noise: Float32s, alive: Flags, samples: int) -> Flags:
        """Move the usual noise towards this block's, and say where it has jumped."""
        change = np.log(noise / self._noise[alive])
        known = np.isfinite(change)
        common = float(np.median(change[known])) if known.any() else 0.0
        jumped = np.abs(change - common) > _LN_NOISE_JUMP + 4 / math.sqrt(samples)
        rate = 1 / min(self._blocks + 1, _MEMORY_BLOCKS)
        step = min(max(rate * common, -_MOST_LN_GAIN_STEP), _MOST_LN_GAIN_STEP)
        left = np.where(known & ~jumped, (1 - rate) * (change - common), 0)
        self._noise[alive] = noise * np.exp(step - common - left)
        return np.asarray(jumped)

    def _inspect(
        self, z: Float32s, step: Float32s, used: Flags, alive: Flags
    ) -> tuple[Flags, Floats]:
        """Which of the living channels look like interference, and each channel's typical pulse."""
        by_rotation = z.reshape(-1, self._slots, z.shape[1])
        on = self._phase.on_pulse(by_rotation, alive)
        seen = used.reshape(-1, self._slots).any(axis=1)
        pulses = (by_rotation[seen] * on).sum(axis=1)
        pulse = np.zeros(len(alive))
        pulse[alive] = np.median(pulses, 0)
        off = ~np.tile(on, (len(by_rotation), 1))[used]
        suspect = restless(np.vstack([z[used], step]), np.vstack([off, np.ones_like(off[0])]))
        usual = np.maximum(self._signal, pulse)[alive]
        return suspect | bursting(pulses, usual, int(on[:, 0].sum())), pulse

    def _keeps_the_pulsar(self, live: Flags, pulse: Floats) -> bool:
        """S/N goes as the sum of the channels' signals over the root of their number."""
        count = int(live.sum())
        usual = self._signal.sum() / math.sqrt(max(self._usual_count, 1))
        kept = self._signal[live].sum() / math.sqrt(max(count, 1))
        self._blocks += 1
        rate = 1 / min(self._blocks, _MEMORY_BLOCKS)
        self._signal += rate * (pulse * live - self._signal)
        self._usual_count += rate * (count - self._usual_count)
        return count > 0 and bool(usual < _LEAST_SIGNAL or kept >= _LEAST_SNR_KEPT * usual)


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
    power /= np.maximum(np.median(power, 1) / _MEDIAN_SQUARE, 1)[:, None]
    count = np.maximum(off_pulse.sum(axis=0), 1)
    excess = (power * off_pulse).sum(axis=0) / count
    chance = 1 + 2 * np.sqrt(_LN_ODDS / count) + 2 * _LN_ODDS / count
    return np.asarray(excess > chance * max(float(np.median(excess)), 1))


def bursting(pulses: Float32s, usual: Floats, slots: int) -> Flags:
    """The channels in which one pulse (a row: z summed over `slots`) is not the pulsar's."""
    # A giant pulse is as much brighter in each of the channels that scintillation favours.
    lit = usual > _BURST_SIGMA * np.sqrt(slots)
    brightness = np.median(pulses[:, lit] / usual[lit], 1).clip(1)[:, None] if lit.any() else 1
    expected = np.maximum(np.maximum(usual, 0) * brightness, np.median(pulses, 1)[:, None])
    limit = _BURST_RATIO * expected + _BURST_SIGMA * np.sqrt(slots)
    return np.asarray((np.abs(pulses) > limit).any(axis=0))
