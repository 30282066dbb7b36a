"""Place each chunk of a stream: after the last, after a gap, as a repeat, or on a new grid.

A sender gives both a count (`offset`) and a time. The count is trusted while the two roughly
agree, since a clock may jitter and a counter does not.
"""

import math
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import ClassVar

from monitor.records.arrays import Float32s
from monitor.records.chunks import OBSERVATION_GAP_S, Band, FluxChunk, Pulses
from monitor.records.epoch import Epoch
from monitor.records.raw_spectra import Scaled
from monitor.records.sources import Source
from monitor.records.state import Stateful
from monitor.records.stokes import Stokes, npol_of, stokes_of_rows

# A time stamp may stray this far from the count at once, and at this rate across a gap.
_SLACK_S = 0.25
_SLACK_RATE = 2e-4
# Times that differ by less are the same: a float64 MJD resolves 0.6 microseconds.
_SAME_TIME_S = 2e-6
# A folding period may creep as the Earth turns. A faster change is a new ephemeris.
_PERIOD_STEP = 2e-8
_PERIOD_RATE_HZ = 3e-10
# Gated bins that are a fixed part of the period creep with it, by far less than this.
_SAME_BIN = 1e-3
# One message alone cannot move the time further than this, or a single corrupt header could make
# all that follows it look late. It takes a few that agree, and more of them past the limit.
BELIEVED_JUMP_S = 60.0
_WITNESSES = 2
_WITNESSES_PAST_LIMIT = 10
# The data of those messages waits in memory. Rather than lose any, two will do if they hold more
# than this.
_MOST_DOUBTED_BYTES = 96 << 20
# Time stamps count as jittering once their drift has reversed about this often within about so many
# messages, and until it has all but ceased to.
_JITTERING = 6.0
_CALM = 0.1
_STAMP_MEMORY = 256


@dataclass
class _Stamps:
    """This class follows how the sender's times drift from its count."""

    lead_s: float = 0.0
    """While they jitter, the latest time stamp leads the grid by this much."""
    gain_s: float = 0.0
    """The lead last changed by this much."""
    reversals: float = 0.0
    jittering: bool = False

    def update(self, lead_s: float) -> None:
        self.reversals *= 1 - 1 / _STAMP_MEMORY
        if abs(gain_s := lead_s - self.lead_s) > _SAME_TIME_S:
            self.reversals += bool(gain_s * self.gain_s < 0)
            self.gain_s = gain_s
        self.jittering = self.reversals > (_CALM if self.jittering else _JITTERING)
        self.lead_s = lead_s if self.jittering else 0.0


@dataclass(frozen=True)
class Grid:
    """A grid gives the time that each offset stands for."""

    start: Epoch
    offset: int
    """The sample or rotation at this offset begins at `start`."""
    step_s: float
    nbin: int
    """The number of bins is 0 for samples that are not folded."""
    segment: int
    band: Band | None = None
    observation: int = 0
    gated_tsamp_s: float | None = None
    npol: int = 1
    label: str = field(default="", compare=False)

    @property
    def source(self) -> Source:
        return Source(self.label, self.step_s if self.nbin else None)

    def time_of(self, offset: int) -> Epoch:
        return self.start.after((offset - self.offset) * self.step_s)


@dataclass(frozen=True)
class Placed:
    """These samples or rotations have their place on a grid, and are all new."""

    grid: Grid
    offset: int
    flux: Float32s | Scaled
    stokes: Stokes | None = None


class Timeline(Stateful):
    """The timeline places chunks, and holds back a jump in time until later chunks confirm it.

    With no limit on a jump, as for files, each one forward is believed at once.
    """

    SAVED: ClassVar = {"grid": "_grid", "next": "_next", "shift": "_shift", "stamps": "_stamps"}
    ADDED_LATER = ("stamps",)
    _grid: Grid | None = None
    _stamps: _Stamps

    def __init__(self, max_jump_s: float) -> None:
        self.dropped: Counter[str] = Counter()
        """Dropped chunks are counted by their reason: `repeat`, `late` or `time_jump`."""
        self._max_jump_s = max_jump_s
        self._next = 0
        self._shift = 0
        """Adding this to one of the sender's offsets gives the grid's."""
        self._gaps: deque[range] = deque(maxlen=256)
        self._stamps = _Stamps()
        self._doubted: list[FluxChunk] = []
        self._stale_until: Epoch | None = None
        """The last chunk ended at this time, if it held nothing new."""

    def admit(self, chunk: FluxChunk) -> Iterator[Placed]:
        if self._grid is None:
            yield self._begin(chunk, 0, 0)
            return
        offset = self._offset_of(chunk)
        jump_s = self._jump_s(chunk)
        if offset is not None and offset + len(chunk.flux) <= self._next:
            self._drop(chunk, "late" if any(offset in gap for gap in self._gaps) else "repeat")
            return
        if self._doubted and not _follows(self._doubted[-1], chunk):
            self.dropped["time_jump"] += len(self._doubted)
            self._doubted.clear()
        if self._doubted or (abs(jump_s) > BELIEVED_JUMP_S and (offset is None or jump_s > 0)):
            self._doubted.append(chunk)
            if len(self._doubted) >= self._witnesses():
                yield from self._believe()
        else:
            yield from self._place(chunk, offset, believed=False)

    def flush(self) -> Iterator[Placed]:
        """Believe a jump that is within the limit, as nothing came to contradict it."""
        if self._doubted and self._plausible():
            yield from self._believe()

    def break_segment(self) -> None:
        """Say that what follows is folded differently."""
        if self._grid is not None:
            self._grid = replace(self._grid, segment=self._grid.segment + 1)

    def _drop(self, chunk: FluxChunk, reason: str) -> None:
        self.dropped[reason] += 1
        self._stale_until = chunk.start.after(len(chunk.flux) * chunk.step_s)

    def _counts_on(self, chunk: FluxChunk) -> bool:
        """Return whether a chunk is next by its offset, and is not old data being sent again."""
        stale = self._stale_until
        resent = stale is not None and abs(chunk.start.seconds_since(stale)) <= _SLACK_S
        return chunk.offset + self._shift == self._next and not resent

    def _witnesses(self) -> int:
        if not self._plausible():
            held_bytes = sum(c.flux.nbytes * npol_of(c.stokes) for c in self._doubted)
            return _WITNESSES if held_bytes > _MOST_DOUBTED_BYTES else _WITNESSES_PAST_LIMIT
        return 1 if self._max_jump_s == math.inf else _WITNESSES

    def _plausible(self) -> bool:
        return 0 < self._jump_s(self._doubted[0]) <= self._max_jump_s

    def _believe(self) -> Iterator[Placed]:
        chunks = self._doubted
        self._doubted = []
        for chunk in chunks:
            yield from self._place(chunk, self._offset_of(chunk), believed=chunk is chunks[0])

    def _jump_s(self, chunk: FluxChunk) -> float:
        assert self._grid is not None
        return chunk.start.seconds_since(self._grid.time_of(self._next))

    def _offset_of(self, chunk: FluxChunk) -> int | None:
        """Return where a chunk starts on the present grid, or None if it does not lie on it."""
        grid = self._grid
        assert grid is not None
        elapsed_s = chunk.start.seconds_since(grid.start)
        creep = _PERIOD_STEP + _PERIOD_RATE_HZ * abs(elapsed_s) if grid.nbin else 0.0
        form = _nbin(chunk), chunk.band, npol_of(chunk.stokes)
        alike = form == (grid.nbin, grid.band, grid.npol)
        alike = alike and math.isclose(
            _gate(chunk) or 0, grid.gated_tsamp_s or 0, rel_tol=_SAME_BIN
        )
        alike = alike and not _is_new_source(chunk, grid)
        if not alike or abs(chunk.step_s / grid.step_s - 1) > creep:
            return None
        counted = chunk.offset + self._shift
        timed = grid.offset + elapsed_s / grid.step_s
        if timed * grid.step_s < -BELIEVED_JUMP_S:
            return None  # A chunk from before the grid began is no repeat.
        slack = _SLACK_S / grid.step_s + _SLACK_RATE * abs(counted - self._next)
        recounting = counted < self._next < timed + 0.5
        if abs(timed - counted) <= slack and not recounting:
            return counted
        # A restarted sender counts afresh, but its times may well lie on the same grid.
        on_grid = abs(timed - round(timed)) * grid.step_s <= _SAME_TIME_S
        clock_set_back = self._counts_on(chunk) and timed < counted
        return round(timed) if on_grid and not clock_set_back else None

    def _place(self, chunk: FluxChunk, offset: int | None, believed: bool) -> Iterator[Placed]:
        grid = self._grid
        assert grid is not None
        if believed and abs(self._jump_s(chunk)) > OBSERVATION_GAP_S:
            yield self._begin(chunk, grid.segment + 1, grid.observation + 1)
            return
        if offset is not None:
            seen = max(0, self._next - offset)
        elif believed or self._counts_on(chunk):
            seen = 0
        else:
            seen = max(0, math.ceil(-self._jump_s(chunk) / chunk.step_s - 0.5))
        if seen >= len(chunk.flux):
            self._drop(chunk, "late")
            return
        self._stale_until = None
        if offset is None:
            observation = grid.observation + _is_new_source(chunk, grid)
            yield self._begin(chunk, grid.segment + 1, observation, seen)
        else:
            if grid.nbin:  # Samples must stay evenly spaced.
                grid = self._following(grid, chunk, offset)
            if chunk.source != grid.label:
                grid = replace(grid, label=chunk.source)
            if offset > self._next:
                self._gaps.append(range(self._next, offset))
            self._grid, self._shift = grid, offset - chunk.offset
            self._next = offset + len(chunk.flux)
            yield Placed(grid, offset + seen, chunk.flux[seen:], stokes_of_rows(chunk.stokes, seen))

    @property
    def band(self) -> Band | None:
        return self._grid.band if self._grid else None

    @property
    def jittering(self) -> bool:
        return self._stamps.jittering

    def _following(self, grid: Grid, chunk: FluxChunk, offset: int) -> Grid:
        """Return the grid for folded rotations, which keep the sender's times unless they jitter.

        A sender that folds by an ephemeris leaves the count ever further behind, or ahead. Times
        that were rounded, or read from a clock, go back and forth, and would spoil the TOAs.
        """
        start = grid.time_of(offset)
        self._stamps.update(lead_s := chunk.start.seconds_since(start))
        if abs(lead_s) > _SAME_TIME_S and not self.jittering:
            start = chunk.start
        if chunk.step_s == grid.step_s and start == grid.time_of(offset):
            return grid
        return replace(grid, start=start, offset=offset, step_s=chunk.step_s)

    def _begin(self, chunk: FluxChunk, segment: int, observation: int, seen: int = 0) -> Placed:
        start = chunk.start.after(seen * chunk.step_s)
        self._grid = replace(grid_of(chunk), start=start, segment=segment, observation=observation)
        self._shift = -chunk.offset - seen
        self._next = len(chunk.flux) - seen
        self._gaps.clear()
        self._stamps.lead_s = 0.0
        return Placed(self._grid, 0, chunk.flux[seen:], stokes_of_rows(chunk.stokes, seen))


def grid_of(chunk: FluxChunk) -> Grid:
    """Return the grid that has offset 0 at the start of a chunk."""
    return Grid(
        start=chunk.start,
        offset=0,
        step_s=chunk.step_s,
        nbin=_nbin(chunk),
        segment=0,
        band=chunk.band,
        gated_tsamp_s=_gate(chunk),
        npol=npol_of(chunk.stokes),
        label=chunk.source,
    )


def _nbin(chunk: FluxChunk) -> int:
    return chunk.flux.shape[1] if isinstance(chunk, Pulses) else 0


def _gate(chunk: FluxChunk) -> float | None:
    return chunk.tsamp_s if isinstance(chunk, Pulses) else None


def _is_new_source(chunk: FluxChunk, grid: Grid) -> bool:
    """Return whether a chunk is of another source, for which nothing learned so far may be used."""
    period_s = chunk.period_s if isinstance(chunk, Pulses) else None
    if chunk.source == grid.label and chunk.step_s == grid.step_s:
        return False
    return not Source(chunk.source, period_s).is_like(grid.source)


def _follows(earlier: FluxChunk, later: FluxChunk) -> bool:
    apart_s = later.start.seconds_since(earlier.start)
    return 0 < apart_s <= len(earlier.flux) * earlier.step_s + BELIEVED_JUMP_S
