"""Segments on end, as one `Spin` that is defined at all times."""

import hashlib
import math
from bisect import bisect_right
from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from monitor.ephemeris.segment import MOST_DOPPLER, Segment
from monitor.errors import InputError
from monitor.records.arrays import Floats
from monitor.records.epoch import Epoch
from monitor.records.sites import BARYCENTRE_NAMES

# Segments this near to each other meet: a polyco's times are rounded.
_MEETING_S = 1.0
# Where two segments meet, less than this hides in a bright pulsar's jitter for hours.
_STEP_TURNS, _STEP_IN_PERIOD = 1e-4, 3e-9


class Piecewise:
    """Turns are numbered as the first segment has them, and counted on from there."""

    def __init__(self, segments: Iterable[Segment], site: str, source: str) -> None:
        """`source` is the text that the segments came from."""
        self.identity = hashlib.sha256(" ".join([site, *source.split()]).encode()).hexdigest()[:16]
        self.barycentric = site.lower() in BARYCENTRE_NAMES
        self.segments = _needed(segments)
        first = self.segments[0]
        self.period_s, self.start, self.end = first.period_s, first.start, self.segments[-1].end
        if any(abs(each.period_s / self.period_s - 1) > MOST_DOPPLER for each in self.segments):
            raise InputError("its segments have different periods; keep those of one pulsar")
        self.breaks = [self.start.after(-_MEETING_S)]
        """The times, in order, at which the phase is not smooth: steps, gaps and the two ends."""
        self._covered = [False, True]
        """Before each break, and after the last."""
        self._zeros = [first.turn]
        """For each segment, the number of the turn at which its phase is 0."""
        self._first_turns: list[int] = []
        """For each segment but the first."""
        self._joins_s: list[float] = []
        for earlier, later in pairwise(self.segments):
            self._join(earlier, later)
        self._break(self.end.after(_MEETING_S), covered=False)
        self._breaks_s = [time.seconds_since(self.start) for time in self.breaks]

    def _join(self, earlier: Segment, later: Segment) -> None:
        overlap_s = earlier.end.seconds_since(later.start)
        time = later.start.after(max(overlap_s, 0) / 2)
        step = earlier.phase(time) - later.phase(time)
        self._zeros.append(self._zeros[-1] + round(step))
        self._first_turns.append(self._zeros[-1] + math.ceil(later.phase(time)))
        self._joins_s.append(time.seconds_since(self.start))
        bend = later.frequency_hz(time) / earlier.frequency_hz(time) - 1
        if overlap_s < -_MEETING_S:
            self._break(earlier.end, covered=False)
            self._break(time, covered=True)
        elif abs(math.remainder(step, 1)) > _STEP_TURNS or abs(bend) > _STEP_IN_PERIOD:
            self._break(time, covered=True)

    def _break(self, time: Epoch, covered: bool) -> None:
        self.breaks.append(time)
        self._covered.append(covered)

    def breaks_before(self, time: Epoch) -> int:
        return bisect_right(self._breaks_s, time.seconds_since(self.start))

    def covers(self, time: Epoch) -> bool:
        return self._covered[self.breaks_before(time)]

    def covered_s(self, start: Epoch, duration_s: float) -> float:
        from_s = start.seconds_since(self.start)
        spans_s = np.diff(np.clip(self._breaks_s, from_s, from_s + duration_s))
        return float(spans_s @ self._covered[1:-1])

    def segment_at(self, time: Epoch) -> Segment:
        return self.segments[self._index_at(time)]

    def _index_at(self, time: Epoch) -> int:
        return bisect_right(self._joins_s, time.seconds_since(self.start))

    def turn_at(self, time: Epoch) -> int:
        index = self._index_at(time)
        return self._zeros[index] + math.floor(self.segments[index].phase(time))

    def starts_s(self, first_turn: int, count: int, since: Epoch) -> Floats:
        parts, turn, end = [np.empty(0)], first_turn, first_turn + count
        while turn < end:
            index = bisect_right(self._first_turns, turn)
            segment, zero = self.segments[index], self._zeros[index]
            stop = min([end, *self._first_turns[index : index + 1]])
            phases = np.arange(turn - zero, stop - zero, dtype=np.float64)
            parts.append(segment.times_s(phases) + segment.middle.seconds_since(since))
            turn = stop
        return np.concatenate(parts)


def _needed(segments: Iterable[Segment]) -> list[Segment]:
    """In time order, less those that lie within another. Of two alike, the later in the file."""
    kept: list[Segment] = []
    for each in sorted(segments, key=lambda s: (-s.start.as_mjd(), s.half_s))[::-1]:
        if not kept or each.end.seconds_since(kept[-1].end) > _MEETING_S:
            kept.append(each)
    return kept
