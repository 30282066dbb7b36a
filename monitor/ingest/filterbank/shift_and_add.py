"""Sum spectra along the dispersion sweep.

The sum vectorises along time, so the spectra are first transposed. The transposition moves 4-byte
words, each of which holds a float or the integers of several channels, so rows are padded to whole
words.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor.ingest.filterbank.bandpass import CARRIED, LEVEL, WEIGHT
from monitor.ingest.filterbank.transpose import transpose
from monitor.jit import inlined, itemsize, kernel, lean_kernel
from monitor.jit.shuffle import SIDE, Words
from monitor.records.arrays import Float32s, Integers, aligned
from monitor.records.raw_spectra import Bits, Scaling

# A tile of so many spectra is transposed together. A strip of it, which is one cache line wide,
# stays in the second-level cache.
_TILE = 8192


class _Channel(NamedTuple):
    """This is one channel of a tile, whose value t goes to the sum t + shift."""

    words: Words
    shift: int
    low_bit: np.uint32
    mask: np.uint32
    weight: np.float32
    level: np.float32
    carried: np.float32


def room_to_transpose() -> Words:
    """Return room for a transposed strip.

    Its rows are padded, since rows a power of two apart would compete for one place in the cache.
    """
    return aligned((SIDE, _TILE + SIDE), np.uint32)


@kernel
def add_shifted(
    spectra: NDArray[Any],
    bits: Bits,
    scaling: Scaling,
    spans: Integers,
    shifts: Integers,
    levellings: Float32s,
    transposed: Words,
    sums: Float32s,
) -> None:
    """Level each channel, and add it to the sums at its own shift:

        sums[t - spans[0] + shifts[c]] += weight[c] (flux[t, c] - level[c]) + carried[c]

    Each levelling holds for the t from one of `spans` to the next.
    """
    words = spectra.view(np.uint32)
    per_word = 32 // bits.each
    stretch = 0
    terms = np.empty((3, len(shifts)), np.float32)
    first = spans[0]
    for block in range(len(levellings)):
        while first < spans[block + 1]:
            while scaling.edges[stretch + 1] <= first:
                stretch += 1
            stop = min(spans[block + 1], scaling.edges[stretch + 1], first + _TILE)
            _unscale(levellings[block], scaling.scales[stretch], scaling.offsets[stretch], terms)
            for word in range(0, words.shape[1], SIDE):
                transpose(words[first:stop], word, min(SIDE, words.shape[1] - word), transposed)
                strip = range(word * per_word, min((word + SIDE) * per_word, len(shifts)))
                out = sums[first - spans[0] :]
                _add_strip(spectra, bits, transposed, stop - first, strip, shifts, terms, out)
            first = stop


@lean_kernel
def _unscale(levelling: Float32s, scales: Float32s, offsets: Float32s, terms: Float32s) -> None:
    """Fill `terms` with a levelling that does to stored values what `levelling` does to flux."""
    for c in range(len(scales)):
        weight = levelling[WEIGHT, c]
        below = offsets[c] - levelling[LEVEL, c]
        level = -below / scales[c]
        terms[WEIGHT, c] = 0
        terms[LEVEL, c] = 0
        terms[CARRIED, c] = levelling[CARRIED, c]
        if weight != 0 and math.isfinite(level):
            terms[WEIGHT, c] = weight * scales[c]
            terms[LEVEL, c] = level
        elif weight != 0:
            terms[CARRIED, c] += weight * below


@lean_kernel
def _add_strip(
    spectra: NDArray[Any],
    bits: Bits,
    transposed: Words,
    count: int,
    strip: range,
    shifts: Integers,
    terms: Float32s,
    sums: Float32s,
) -> None:
    """Add a strip's channels to the sums.

    Four channels share one pass over the sums that they all reach, and each then adds its own ends.
    """

    def channel(c: int) -> _Channel:
        bit = (c - strip.start) * bits.each ^ (8 - bits.each if bits.high_first else 0)
        mask = (1 << bits.each) - 1 if terms[WEIGHT, c] else 0  # A masked channel may hold NaN.
        place = transposed[bit >> 5, :count], shifts[c], np.uint32(bit & 31), np.uint32(mask)
        return _Channel(*place, terms[WEIGHT, c], terms[LEVEL, c], terms[CARRIED, c])

    for first in range(strip.start, strip.stop, 4):
        group = range(first, min(first + 4, strip.stop))
        low = 0
        high = len(sums)
        for c in group:
            low, high = max(low, shifts[c]), min(high, shifts[c] + count)
        high = low + max(high - low, 0) // SIDE * SIDE if len(group) == 4 else low
        if low < high:
            four = channel(first), channel(first + 1), channel(first + 2), channel(first + 3)
            _add_four(spectra, four, low, sums[low:high])
        for c in group:
            one = channel(c)
            _add_one(spectra, one, one.words[: low - one.shift], sums[one.shift :])
            _add_one(spectra, one, one.words[high - one.shift :], sums[high:])


@inlined
def _add_four(spectra: NDArray[Any], four: tuple[_Channel, ...], low: int, out: Float32s) -> None:
    a, b, c, d = four
    from_a = a.words[low - a.shift :]
    from_b = b.words[low - b.shift :]
    from_c = c.words[low - c.shift :]
    from_d = d.words[low - d.shift :]
    carried = a.carried + b.carried + c.carried + d.carried
    for t in range(len(out)):
        out[t] += (
            carried
            + _levelled(spectra, a, from_a[t])
            + _levelled(spectra, b, from_b[t])
            + _levelled(spectra, c, from_c[t])
            + _levelled(spectra, d, from_d[t])
        )


@inlined
def _add_one(spectra: NDArray[Any], channel: _Channel, words: Words, out: Float32s) -> None:
    for t in range(len(words)):
        out[t] += channel.carried + _levelled(spectra, channel, words[t])


@inlined
def _levelled(spectra: NDArray[Any], channel: _Channel, word: np.uint32) -> np.float32:
    """Return the levelled value in a word. The type of `spectra` says how to read the word."""
    if itemsize(spectra) == 1:
        value = np.float32(spectra.dtype.type(word >> (channel.low_bit & 31) & channel.mask))
    else:
        value = np.uint32(word & channel.mask).view(np.float32)
    return np.float32(channel.weight * (value - channel.level))
