"""Levelling the bandpass, and choosing the channels that count, block by block.

    y_c = (x_c - level_c) / (noise_c * channels in use) + carried_c

Level and noise are medians over the slots of some rotations, so the pulse moves neither. The sum
of y keeps the pulsar's flux when channels are masked, and the noise rises for the vetoes to see.
`carried` makes up for each change of level, so nothing is filtered out and no step is put in.
"""

import math
from typing import NamedTuple

import numpy as np

from monitor.ingest.interference import Flags, PulsePhase, bursting, median, restless
from monitor.records.arrays import Float32s, Floats, Integers

_MEMORY_BLOCKS = 32
# Interference tends to return, so a channel stays masked for this many blocks.
_HELD_BLOCKS = 8
# The whole band's gain follows by no more than this in a block: a sudden change must stay in sight.
_MOST_LN_GAIN_STEP = 0.02
# A channel whose noise leaves the band's by this, and by chance besides, has changed.
_LN_NOISE_JUMP = 0.3
# A block whose mask would leave less of the usual S/N is lost, as it could pass for a null.
_LEAST_SNR_KEPT = 0.7
# A pulsar with less than this summed z cannot be told from noise.
_LEAST_SIGNAL = 2.0
# In units of a channel's noise. A larger baseline would cost float32 its precision.
_MOST_CARRIED = 100.0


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
        # Single precision sorts twice as fast, and a standard deviation fits where the flux did.
        noise = median(np.sqrt(slots.variance[used]).astype(np.float32))
        alive = alive & (noise > 0)
        if not alive.any():
            return None
        noise, mean = noise[alive], slots.mean[used].compress(alive, axis=1).astype(np.float32)
        level = median(mean)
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
        common = float(median(change[known])) if known.any() else 0.0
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
        pulse[alive] = median(pulses)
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
