"""Streaming incoherent dedispersion, to the time of arrival in the highest channel:

    flux[t] = sum over channels c of y[t + delay_c, c]

with y the levelled data and each delay rounded to a sample. The work is done in blocks that are
fixed in the stream, so it does not depend on the chunks. Folded rotations are one continuous
series too: the low channels of a pulse lie in a later row, and not at the start of its own.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.ingest.bandpass import Bandpass, Slots
from monitor.ingest.interference import Flags
from monitor.ingest.sweep import Plan
from monitor.ingest.timeline import Grid, Placed
from monitor.jit import kernel
from monitor.records.arrays import Float32s, Floats, Integers

# Spectra that are dedispersed together, while they lie in the fastest cache.
_TILE = 128


class Dedisperser:
    """Takes one segment. A sample comes out only if all of its sweep came in."""

    def __init__(self, plan: Plan, first: Placed) -> None:
        self._edges, self._length = plan.edges, int(plan.edges[-1])
        self._bandpass = Bandpass(plan.allowed, plan.automatic, plan.slots, plan.lag_slots)
        self._row = first.grid.nbin or 1
        """Samples from one offset to the next."""
        self._sweep = -(-int(plan.delays.max()) // self._row) * self._row
        self._shifts = self._sweep - plan.delays
        self._grids = deque([(first.offset, first.grid)])
        """Each with the offset from which it holds, since folded rotations keep their own times."""
        self._nchan = len(plan.delays)
        dtype = first.flux.dtype if first.flux.itemsize == 1 else np.dtype(np.float32)
        padding = -self._nchan % (4 // dtype.itemsize)
        self._spectra = np.zeros((self._length, self._nchan + padding), dtype)
        self._present = np.zeros(self._length, np.bool_)
        self._start = self._done = self._filled = 0
        """The block's first sample; and, within it, how far it is dedispersed and filled."""
        self._sums = np.zeros(self._sweep, np.float32)
        self._spoiled = np.ones(self._sweep, np.bool_)
        """Both are of the samples whose sweep has begun and not ended."""

    @property
    def segment(self) -> int:
        return self._grids[-1][1].segment

    def break_segment(self) -> None:
        """What waits here will be folded as what follows it."""
        self._grids = deque((at, replace(g, segment=g.segment + 1)) for at, g in self._grids)

    def feed(self, placed: Placed) -> Iterator[Placed]:
        if placed.grid != self._grids[-1][1]:
            self._grids.append((placed.offset, placed.grid))
        if placed.flux.dtype != self._spectra.dtype:
            self._spectra = self._spectra.astype(np.float32, copy=False)
        spectra, sample = placed.flux.reshape(-1, self._nchan), placed.offset * self._row
        while len(spectra):
            if sample >= self._start + self._length:
                yield from self._close_block(sample - sample % self._length)
            first = sample - self._start
            part, spectra = spectra[: self._length - first], spectra[self._length - first :]
            self._filled, sample = first + len(part), sample + len(part)
            self._spectra[first : self._filled, : self._nchan] = part
            self._present[first : self._filled] = True
            if self._filled == self._length:
                yield from self._close_block(sample)

    def flush(self) -> Iterator[Placed]:
        """Dedisperse what there is of the block."""
        first, stop = self._done, self._filled
        if first == stop:
            return
        shape = (len(self._edges) - 1, self._nchan)
        slots = Slots(np.empty(shape), np.empty(shape), np.diff(self._edges))
        measure_slots(self._spectra, self._edges, slots.mean, slots.variance)
        whole = np.logical_and.reduceat(self._present, self._edges[:-1])
        levelling, blank = self._bandpass.update(slots, whole)

        count = stop - first
        sums = np.concatenate([self._sums, np.zeros(count, np.float32)])
        spoiled = np.concatenate([self._spoiled, np.zeros(count, np.bool_)])
        if levelling is None:
            spoiled[:] = True
        else:
            add_shifted(self._spectra[first:stop], self._shifts, *levelling, sums)
            for low, high in runs_of((~self._present | blank.repeat(slots.samples))[first:stop]):
                spoiled[low : high + self._sweep] = True
        self._done, self._sums, self._spoiled = stop, sums[count:], spoiled[count:]
        offset = (self._start + first - self._sweep) // self._row
        flux = sums[:count].reshape(-1, self._row) if self._row > 1 else sums[:count]
        sound = np.asarray(~spoiled[:count].reshape(-1, self._row).any(axis=1))
        for low, high in runs_of(sound):
            yield from self._on_their_grids(offset + low, flux[low:high])
        while len(self._grids) > 1 and self._grids[1][0] <= offset:
            self._grids.popleft()

    def _close_block(self, next_start: int) -> Iterator[Placed]:
        yield from self.flush()
        if next_start > self._start + self._filled:
            self._spoiled[:] = True
        self._start, self._done, self._filled, self._present[:] = next_start, 0, 0, False

    def _on_their_grids(self, offset: int, flux: Float32s) -> Iterator[Placed]:
        starts: list[tuple[int, Grid]] = [(max(at - offset, 0), grid) for at, grid in self._grids]
        stops = [first for first, _ in starts[1:]] + [len(flux)]
        for (first, grid), stop in zip(starts, stops, strict=True):
            if len(part := flux[first:stop]):
                yield Placed(grid, offset + first, part)


def runs_of(flags: Flags) -> list[list[int]]:
    """The first and the stop of each run of true values."""
    padded = np.concatenate([[False], flags, [False]])
    edges = np.flatnonzero(padded[1:] != padded[:-1])
    return list(edges.reshape(-1, 2).tolist())


@kernel
def measure_slots(spectra: NDArray[Any], edges: Integers, mean: Floats, variance: Floats) -> None:
    """Of each channel, from each edge to the next. The variance of equal values is exactly 0."""
    nchan = mean.shape[1]
    origin, total, squares = np.empty(nchan), np.empty(nchan), np.empty(nchan)
    for slot in range(len(edges) - 1):
        count = edges[slot + 1] - edges[slot]
        for c in range(nchan):
            origin[c], total[c], squares[c] = spectra[edges[slot], c], 0.0, 0.0
        fours_end = edges[slot + 1] - count % 4
        for t in range(edges[slot], fours_end, 4):  # Four spectra to each pass over the sums.
            first, second, third, fourth = (
                spectra[t],
                spectra[t + 1],
                spectra[t + 2],
                spectra[t + 3],
            )
            for c in range(nchan):
                w, x = first[c] - origin[c], second[c] - origin[c]
                y, z = third[c] - origin[c], fourth[c] - origin[c]
                total[c] += w + x + y + z
                squares[c] += w * w + x * x + y * y + z * z
        for t in range(fours_end, edges[slot + 1]):
            spectrum = spectra[t]
            for c in range(nchan):
                value = spectrum[c] - origin[c]
                total[c] += value
                squares[c] += value * value
        for c in range(nchan):
            mean[slot, c] = origin[c] + total[c] / count
            variance[slot, c] = (squares[c] - total[c] ** 2 / count) / (count - 1)


@kernel
def add_shifted(
    spectra: NDArray[Any],
    shifts: Integers,
    weight: Float32s,
    level: Float32s,
    carried: Float32s,
    sums: Float32s,
) -> None:
    """sums[t + shifts[c]] += weight[c] * (spectra[t, c] - level[c]) + carried[c].

    The sums vectorise along time, so each tile is first transposed. That is the dear part, and it
    moves 4-byte words, each of which holds four channels of bytes; so rows are padded to words.
    """
    nchan, words = len(shifts), spectra.view(np.uint32)
    turned = np.empty((words.shape[1], _TILE), np.uint32)
    floats = turned.view(np.float32)
    for first in range(0, len(words), _TILE):
        tile = words[first : first + _TILE]
        for t in range(len(tile)):
            for word in range(words.shape[1]):
                turned[word, t] = tile[t, word]
        for c in range(nchan):
            out, scale, centre, base = sums[first + shifts[c] :], weight[c], level[c], carried[c]
            if scale == 0:  # A masked channel may hold NaN.
                for t in range(len(tile)):
                    out[t] += base
            elif spectra.itemsize == 1:
                row, low_bit = turned[c // 4], np.uint32(8 * (c % 4))
                for t in range(len(tile)):
                    value = np.float32(spectra.dtype.type(row[t] >> low_bit))
                    out[t] += scale * (value - centre) + base
            else:
                values = floats[c]
                for t in range(len(tile)):
                    out[t] += scale * (values[t] - centre) + base
