"""Level the bandpass and choose the channels to use, block by block.

    y_c = (x_c - level_c) / (noise_c * channels in use) + carried_c

Level and noise are medians over the slots of some rotations, so the pulse moves neither. The sum
of y keeps the pulsar's flux when channels are masked, and the noise rises for the vetoes to see.
`carried` makes up for each change of level, so nothing is filtered out and no step is put in.
"""

import math
from typing import NamedTuple

import numpy as np

from monitor.ingest.filterbank.delays import Plan
from monitor.ingest.filterbank.medians import column_medians, median
from monitor.ingest.filterbank.rfi import mark_bursting, mark_restless, on_pulse
from monitor.ingest.filterbank.statistics import Slots
from monitor.jit import kernel, lean_kernel
from monitor.records.arrays import Flags, Float32s, Floats, Integers, Table

_MEMORY_BLOCKS = 32
# Interference tends to return, so a channel stays masked for this many blocks.
_HELD_BLOCKS = 8
# The whole band's gain follows by no more than this in a block: a sudden change must stay in sight.
_MOST_LN_GAIN_STEP = 0.02
# A channel has changed if its ln noise moves this much more than the band's, beyond chance.
_LN_NOISE_JUMP = 0.3
# A block is dropped if its mask would leave less than this share of the usual S/N, as it could pass
# for a null.
_LEAST_SNR_KEPT = 0.7
# A pulsar with less than this summed z cannot be told from noise.
_LEAST_SIGNAL = 2.0
# The carried baseline is reset beyond this many times a channel's noise, as it would cost float32
# its precision.
_MOST_CARRIED = 100.0

_HISTORY = np.dtype(
    [
        ("blocks", "i8"),
        ("usual_count", "f8"),  # So many channels are usually in use.
        ("levelled", "?"),  # The latest levelling is fit to use.
    ]
)
WEIGHT, LEVEL, CARRIED = range(3)
"""A levelling has these rows, for y = weight (x - level) + carried. A weight of 0 masks."""


class Bandpass(NamedTuple):
    """A bandpass holds what is known of the band. From `level` on, each array is by channel."""

    automatic: bool
    edges: Integers
    phases: Integers
    votes: Floats
    history: Table
    levelling: Float32s
    level: Floats
    noise: Floats
    carried: Floats
    held: Floats
    signal: Floats
    """This is the usual z of a pulse, reduced for any time that the channel was masked."""
    allowed: Flags


def new_bandpass(plan: Plan) -> Bandpass:
    nchan = len(plan.allowed)
    phases = (np.arange(plan.slots)[:, None] - plan.lag_slots) % plan.slots
    return Bandpass(
        automatic=plan.automatic,
        edges=plan.edges,
        phases=phases,
        votes=np.zeros(plan.slots),
        history=np.zeros(1, _HISTORY),
        levelling=np.zeros((3, nchan), np.float32),
        level=np.full(nchan, np.nan),
        noise=np.full(nchan, np.nan),
        carried=np.zeros(nchan),
        held=np.zeros(nchan),
        signal=np.zeros(nchan),
        allowed=plan.allowed,
    )


@kernel
def level_blocks(band: Bandpass, slots: Slots, whole: Flags, lost: Flags, out: Float32s) -> int:
    """Fill `out` with each block's levelling, which is renewed if enough slots are `whole`.

    Mark the slots that are `lost`, and return their number. A block without a levelling loses all
    of its slots.
    """
    history = band.history[0]
    rows = len(band.edges) - 1
    nchan = len(band.allowed)
    for block in range(len(out)):
        part = slice(block * rows, (block + 1) * rows)
        own = Slots(slots.mean[part], slots.deviation[part])
        present = whole[part]
        marks = lost[part]
        used, alive = _usable(_sound(band, own, present), present)
        if 4 * _count(used) >= 3 * len(band.votes):
            history["levelled"] = _level_by(band, own, used, alive)
        for row in range(rows):
            marks[row] = (present[row] and not used[row]) or not history["levelled"]
        for term in range(3):
            for c in range(nchan):
                out[block, term, c] = band.levelling[term, c]
    return _count(lost)


@kernel
def _usable(sound: Flags, whole: Flags) -> tuple[Flags, Flags]:
    """Return flags for the slots and for the channels that can be used.

    A slot needs over half as many sound channels as the best one has. A channel must be sound in
    all such slots.
    """
    rows, nchan = sound.shape
    counts = np.empty(rows, np.int64)
    fullest = 0
    for row in range(rows):
        counts[row] = _count(sound[row]) * whole[row]
        fullest = max(fullest, counts[row])
    used = np.empty(rows, np.bool_)
    alive = np.empty(nchan, np.bool_)
    alive[:] = True
    for row in range(rows):
        used[row] = 2 * counts[row] > fullest
        for c in range(nchan if used[row] else 0):
            alive[c] &= sound[row, c]
    return used, alive


@kernel
def _sound(band: Bandpass, slots: Slots, whole: Flags) -> Flags:
    """Flag the sound data by slot and channel. Flat data is a dropout, unless it is saturated."""
    rows, nchan = slots.mean.shape
    high = np.empty(nchan, np.float32)
    sound = np.empty((rows, nchan), np.bool_)
    for c in range(nchan):
        high[c] = band.level[c] + band.noise[c] / 2
        if math.isnan(high[c]) and band.allowed[c]:
            total = 0.0
            for row in range(rows):
                total += slots.mean[row, c] if whole[row] else 0.0
            high[c] = total / _count(whole)
    for row in range(rows):
        for c in range(nchan):
            deviation = slots.deviation[row, c]
            saturated = slots.mean[row, c] > high[c]
            sound[row, c] = (deviation < math.inf) & ((deviation > 0) | saturated) & band.allowed[c]
    return sound


@kernel
def _level_by(band: Bandpass, slots: Slots, used: Flags, alive: Flags) -> bool:
    """Renew the levelling from one block's slots, and return whether it is fit to use."""
    noise = column_medians(slots.deviation, used)
    level = column_medians(slots.mean, used)
    nchan = len(alive)
    samples = 0.0
    out = band.levelling
    for c in range(nchan):
        alive[c] &= noise[c] > 0
    if not _count(alive):
        return False
    for row in range(len(used)):
        samples += used[row] * (band.edges[row + 1] - band.edges[row])
    suspect = _follow_noise(band, noise, alive, samples)

    root_samples = np.float32(math.sqrt(band.edges[-1] / len(used)))
    per_error = np.zeros(nchan, np.float32)
    step = np.zeros(nchan, np.float32)
    for c in range(nchan):
        out[LEVEL, c] = 0
        if alive[c]:
            out[LEVEL, c] = level[c] if math.isnan(band.level[c]) else band.level[c]
            band.level[c] = level[c]
            per_error[c] = root_samples / noise[c]
            step[c] = (level[c] - out[LEVEL, c]) * per_error[c]
    z = np.empty_like(slots.mean)
    for row in range(len(used)):
        for c in range(nchan):
            value = (slots.mean[row, c] - level[c]) * per_error[c]
            z[row, c] = value if used[row] & alive[c] else np.float32(0)
    pulse = _inspect(band, z, used, step, alive, suspect)

    live = np.empty(nchan, np.bool_)
    carried = 0.0
    for c in range(nchan):
        band.held[c] = _HELD_BLOCKS if band.automatic and suspect[c] else max(band.held[c] - 1, 0)
        live[c] = alive[c] and band.held[c] == 0
        carried += band.carried[c]
    if not _keeps_the_pulsar(band, live, pulse):
        return False
    count = _count(live)
    for c in range(nchan):
        weight = 1 / (band.noise[c] * count) if live[c] else 0.0
        band.carried[c] = 0 if abs(carried) > _MOST_CARRIED else band.carried[c]
        out[WEIGHT, c] = weight
        out[CARRIED, c] = band.carried[c]
        band.carried[c] += weight * (band.level[c] - out[LEVEL, c]) if live[c] else 0.0
    return True


@kernel
def _follow_noise(band: Bandpass, noise: Float32s, alive: Flags, samples: float) -> Flags:
    """Move the usual noise towards this block's, and flag the channels where it has jumped."""
    nchan = len(alive)
    change = np.empty(nchan, np.float32)
    known = np.empty(nchan, np.bool_)
    for c in range(nchan):
        change[c] = math.log(noise[c] / band.noise[c]) if alive[c] else math.nan
        known[c] = math.isfinite(change[c])
    common = median(change, known, -math.inf) if _count(known) else 0.0
    rate = 1 / min(band.history[0]["blocks"] + 1, _MEMORY_BLOCKS)
    step = min(max(rate * common, -_MOST_LN_GAIN_STEP), _MOST_LN_GAIN_STEP)
    jumped = np.empty(nchan, np.bool_)
    most = _LN_NOISE_JUMP + 4 / math.sqrt(samples)
    for c in range(nchan):
        jumped[c] = abs(change[c] - common) > most
        left = (1 - rate) * (change[c] - common) if known[c] and not jumped[c] else 0.0
        if alive[c]:
            band.noise[c] = noise[c] * math.exp(step - common - left)
    return jumped


@kernel
def _inspect(
    band: Bandpass, z: Float32s, used: Flags, step: Float32s, alive: Flags, suspect: Flags
) -> Float32s:
    """Mark the channels that look like interference, and return each channel's typical pulse."""
    on = on_pulse(z, _count(alive), band.phases, band.votes)
    slots, nchan = on.shape
    pulses = np.zeros((len(z) // slots, nchan), np.float32)
    seen = np.zeros(len(z), np.bool_)
    for row in range(len(z)):
        summed = pulses[row // slots]
        here = on[row % slots]
        seen[row // slots] |= used[row]
        for c in range(nchan):
            summed[c] += z[row, c] if here[c] else np.float32(0)
    pulse = column_medians(pulses, seen)
    usual = np.empty(nchan)
    width = 0.0
    for c in range(nchan):
        usual[c] = max(band.signal[c], pulse[c])
    for slot in range(slots):
        width += on[slot, 0]
    mark_restless(z, used, on, step, alive, suspect)
    for rotation in range(len(pulses)):
        if seen[rotation]:
            mark_bursting(pulses[rotation], usual, width, alive, suspect)
    return pulse


@lean_kernel
def _keeps_the_pulsar(band: Bandpass, live: Flags, pulse: Float32s) -> bool:
    """Update the usual signal, and return whether the `live` channels keep enough of the S/N.

    S/N goes as the sum of the channels' signals over the root of their number.
    """
    history = band.history[0]
    count = _count(live)
    usual = 0.0
    kept = 0.0
    history["blocks"] += 1
    rate = 1 / min(history["blocks"], _MEMORY_BLOCKS)
    for c in range(len(live)):
        usual += band.signal[c]
        kept += band.signal[c] * live[c]
        band.signal[c] += rate * (pulse[c] * live[c] - band.signal[c])
    usual /= math.sqrt(max(history["usual_count"], 1))
    kept /= math.sqrt(max(count, 1))
    history["usual_count"] += rate * (count - history["usual_count"])
    return count > 0 and bool(usual < _LEAST_SIGNAL or kept >= _LEAST_SNR_KEPT * usual)


@lean_kernel
def _count(flags: Flags) -> int:
    count = 0
    for i in range(len(flags)):
        count += flags[i]
    return count
