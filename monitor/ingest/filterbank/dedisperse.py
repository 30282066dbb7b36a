"""Dedisperse a stream incoherently, to the time of arrival in the highest channel:

    flux[t] = sum over channels c of y[t + delay_c, c]

with y the levelled data and each delay rounded to a sample. The work is done in blocks that are
fixed in the stream, so it does not depend on the chunks. Folded rotations are one continuous
series too: the low channels of a pulse lie in a later row, and not at the start of its own.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from monitor.ingest.filterbank.bandpass import level_blocks, new_bandpass
from monitor.ingest.filterbank.buffer import BlockBuffer, suits_kernels
from monitor.ingest.filterbank.delays import Plan
from monitor.ingest.filterbank.faraday import derotation, levellings_of_plane
from monitor.ingest.filterbank.shift_and_add import add_shifted, room_to_transpose
from monitor.ingest.filterbank.statistics import measure_slots
from monitor.ingest.timeline import Grid, Placed
from monitor.records.arrays import Flags, Float32s, Integers, detached, runs_of
from monitor.records.raw_spectra import Scaled, as_scaled


class Dedisperser:
    """A dedisperser serves one segment. A sample comes out only if all of its sweep came in.

    Samples are counted from the segment's start, and a sum by the sample that completes it. The
    first plane is the total intensity, and any others are the polarisation.
    """

    def __init__(self, plan: Plan, first: Placed, rm: float = 0.0) -> None:
        self._edges = plan.edges
        self._length = int(plan.edges[-1])
        self._nchan = len(plan.delays)
        self._row = first.grid.nbin or 1
        """One step of an offset is this many samples: a folded rotation's bins, or else 1."""
        self._sweep = -(-int(plan.delays.max()) // self._row) * self._row
        self._shifts = self._sweep - plan.delays
        self._grids = deque([(first.offset, first.grid)])
        """Each grid holds from its offset on, since folded rotations keep their own times."""
        npol = first.grid.npol
        self._block = [BlockBuffer(plan.edges) for _ in range(npol)]
        self._bandpass = new_bandpass(plan)
        self._derotation = derotation(plan.mhz, rm, npol - 1)
        self._transposed = room_to_transpose()
        self._start = 0
        """The current block starts at this sample."""
        self._done = 0
        """The samples before this one have been dedispersed."""
        self._next = 0
        """The samples from this one on have not arrived."""
        self._ready: list[Float32s] = []
        self._begun = np.zeros((npol, self._sweep), np.float32)
        """These partial sums wait for the rest of their sweep."""
        self._spoiled = [(0, self._sweep)]
        """Each pair is the start and stop of a run of sums that lack a sample."""

    @property
    def segment(self) -> int:
        return self._grids[-1][1].segment

    def break_segment(self) -> None:
        """Move the waiting samples to the next segment, so they are folded with what follows."""
        self._grids = deque((at, replace(g, segment=g.segment + 1)) for at, g in self._grids)

    def feed(self, placed: Placed) -> Iterator[Placed]:
        if placed.grid != self._grids[-1][1]:
            self._grids.append((placed.offset, placed.grid))
        stokes = () if placed.stokes is None else placed.stokes
        planes = [as_scaled(placed.flux), *map(as_scaled, stokes)]
        sample = placed.offset * self._row
        length = len(planes[0])
        if sample >= self._start + self._length:
            yield from self.flush()
            self._begin_block(sample - sample % self._length)
        if sample > self._next:
            self._spoil(self._next, sample)
        fed = 0
        in_place = all(suits_kernels(plane.values) for plane in planes)
        while fed < length:
            place = sample + fed - self._start
            blocks = (length - fed) // self._length if in_place and not place else 0
            stop = min(fed + max(blocks, 1) * self._length - place, length)
            parts = [plane[fed:stop] for plane in planes]
            fed = stop
            self._next = sample + stop
            if blocks:
                self._dedisperse(parts, np.ones(blocks * (len(self._edges) - 1), np.bool_))
                self._start = self._next
            else:
                for gathered, part in zip(self._block, parts, strict=True):
                    gathered.put(place, part)
                if self._next == self._start + self._length:
                    self._dedisperse_block()
                    self._begin_block(self._next)
        yield from self._pop_ready()

    def flush(self) -> Iterator[Placed]:
        """Dedisperse as much of the current block as has arrived."""
        if self._done < self._next:
            self._dedisperse_block()
        yield from self._pop_ready()

    def _begin_block(self, start: int) -> None:
        self._start = self._done = start
        for gathered in self._block:
            gathered.clear()

    def _dedisperse_block(self) -> None:
        planes, wholes = zip(*(gathered.contents() for gathered in self._block), strict=True)
        self._dedisperse(planes, wholes[0])

    def _dedisperse(self, planes: Sequence[Scaled], whole: Flags) -> None:
        """Dedisperse one block or several from `_start` on. `whole` marks the complete slots."""
        spectra, *stokes = planes
        starts = np.arange(0, len(spectra) + 1, self._length)
        edges = (starts[:, None] + self._edges[:-1]).ravel()[: len(whole) + 1]
        slots = measure_slots(spectra, edges)

        lost = np.empty_like(whole)
        levellings = np.empty((len(starts) - 1, 3, self._nchan), np.float32)
        if level_blocks(self._bandpass, slots, whole, lost, levellings):
            for run in runs_of(lost):
                first, stop = (self._start + edges[run]).clip(self._done, self._next).tolist()
                if first < stop:
                    self._spoil(first, stop)

        count = self._next - self._done
        sums = np.zeros((len(planes), self._sweep + count), np.float32)
        sums[:, : self._sweep] = self._begun
        starts[0] = self._done - self._start
        starts[-1] = self._next - self._start
        self._add(spectra, starts, levellings, sums[0])
        for plane, shares in zip(stokes, self._derotation.swapaxes(0, 1), strict=True):
            means = measure_slots(plane, edges).mean
            for index, own in levellings_of_plane(means, whole, levellings, shares):
                self._add(plane, starts, own, sums[1 + index])
        self._ready.append(detached(sums[:, :count]))
        self._done = self._next
        self._begun = sums[:, count:]

    def _add(self, plane: Scaled, starts: Integers, levellings: Float32s, sums: Float32s) -> None:
        stored = plane.values, plane.bits, plane.scaling
        add_shifted(*stored, starts, self._shifts, levellings, self._transposed, sums)

    def _spoil(self, first: int, stop: int) -> None:
        """Mark every sum that needs one of these missing samples."""
        if self._spoiled and self._spoiled[-1][0] <= first <= self._spoiled[-1][1]:
            first, earlier_stop = self._spoiled.pop()
            stop = max(stop, earlier_stop - self._sweep)
        self._spoiled.append((first, stop + self._sweep))

    def _pop_ready(self) -> Iterator[Placed]:
        """Yield the finished sums, leaving out those that lack a sample."""
        if not self._ready:
            return
        planes = np.concatenate(self._ready, axis=1)
        self._ready = []
        count = planes.shape[1]
        first_sum = self._done - count
        offset = (first_sum - self._sweep) // self._row
        runs = [[0, count // self._row]]
        if self._spoiled:
            sound = np.ones(count, np.bool_)
            for first, stop in self._spoiled:
                sound[max(first - first_sum, 0) : max(stop - first_sum, 0)] = False
            self._spoiled = [run for run in self._spoiled if run[1] > self._done]
            runs = runs_of(np.asarray(sound.reshape(-1, self._row).all(axis=1)))
        planes = planes.reshape(len(planes), -1, self._row) if self._row > 1 else planes
        for low, high in runs:
            yield from self._on_their_grids(offset + low, planes[:, low:high])
        while len(self._grids) > 1 and self._grids[1][0] <= offset:
            self._grids.popleft()

    def _on_their_grids(self, offset: int, planes: Float32s) -> Iterator[Placed]:
        starts: list[tuple[int, Grid]] = [(max(at - offset, 0), grid) for at, grid in self._grids]
        stops = [first for first, _ in starts[1:]] + [planes.shape[1]]
        for (first, grid), stop in zip(starts, stops, strict=True):
            if (part := planes[:, first:stop]).size:
                yield Placed(grid, offset + first, part[0], part[1:] if len(part) > 1 else None)
