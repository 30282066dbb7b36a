"""Every kind of ephemeris is reduced to segments, each giving the phase over an hour or so.

    phase(t) = turn + sum_k c_k T_k(x),    x = (t - middle) / half

in turns, with Chebyshev polynomials T_k. The whole turns are kept apart as an integer, since a
float64 of 1e10 turns resolves only 2e-6. Past either end, the period stays as it was there.
Consecutive segments make a `Piecewise` spin, which is defined at all times.
"""

import hashlib
import math
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from decimal import Decimal, InvalidOperation
from itertools import pairwise

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebval

from monitor.errors import InputError
from monitor.records.arrays import Floats
from monitor.records.epoch import LAST_MJD, Epoch
from monitor.records.sites import BARYCENTRE_NAMES
from monitor.settings.schema import LONGEST_PERIOD_S, SHORTEST_PERIOD_S

MOST_COEFFICIENTS = 64
MOST_DOPPLER = 5e-3
"""No orbit changes a period by more than this fraction."""
_ROUNDING = 1e-17

# Segments this near to each other are taken to meet, because a polyco's times are rounded.
_MEETING_S = 1.0
# Where two segments meet, a smaller step than these hides in a bright pulsar's jitter for hours.
_STEP_TURNS = 1e-4
_STEP_IN_PERIOD = 3e-9


class Segment:
    def __init__(self, middle: Epoch, half_s: float, turn: int, series: Sequence[float]) -> None:
        if not (0 < middle.mjd < LAST_MJD and 0 < half_s < 1e8):
            raise InputError("the time that a segment spans makes no sense")
        self.middle = middle
        self.half_s = half_s
        self.turn = turn
        self.start = middle.after(-half_s)
        self.end = middle.after(half_s)
        self._series = np.array([*series, 0.0, 0.0])[: max(2, len(series))]
        self._slope_hz = chebder(self._series) / half_s
        self._mean_hz = float(self._slope_hz[0])
        if not 1 / LONGEST_PERIOD_S <= self._mean_hz <= 1 / SHORTEST_PERIOD_S:
            raise InputError(f"it gives a spin of {self._mean_hz:.6g} Hz, which makes no sense")
        wander = float(np.abs(self._slope_hz[1:]).sum()) / self._mean_hz
        if not wander < MOST_DOPPLER:
            raise InputError("its period changes wildly within a segment, so a number is damaged")
        self.period_s = 1 / self._mean_hz
        self._edge_hz = chebval(-1.0, self._slope_hz), chebval(1.0, self._slope_hz)
        # Each step of `times_s` multiplies its error by `wander` at most.
        self._steps = math.ceil(math.log(_ROUNDING) / math.log(max(wander, _ROUNDING)))

    def phase(self, time: Epoch) -> float:
        """Return the phase at a time, in turns since `turn`."""
        return float(self._phases(np.float64(time.seconds_since(self.middle))))

    def frequency_hz(self, time: Epoch) -> float:
        x = time.seconds_since(self.middle) / self.half_s
        return float(chebval(min(max(x, -1.0), 1.0), self._slope_hz))

    def times_s(self, phases: Floats) -> Floats:
        """Return the time at which each phase is reached, in seconds since `middle`."""
        times_s = (phases - self._series[0]) * self.period_s
        for _ in range(self._steps):
            times_s += (phases - self._phases(times_s)) * self.period_s
        return np.asarray(times_s)

    def _phases(self, times_s: Floats | np.float64) -> Floats:
        before_s = np.minimum(times_s + self.half_s, 0.0)
        after_s = np.maximum(times_s - self.half_s, 0.0)
        within = chebval((times_s - before_s - after_s) / self.half_s, self._series)
        return np.asarray(within + before_s * self._edge_hz[0] + after_s * self._edge_hz[1])


def parse_decimal(word: str) -> Decimal:
    """Parse a number and keep all its digits. Fortran writes an exponent with D."""
    try:
        number = Decimal(word.upper().replace("D", "E"))
        if number.is_finite() and number.adjusted() < 20:
            return number
    except InvalidOperation:
        pass
    raise InputError(f"{word!r:.40} stands where a number should")


class Piecewise:
    """A piecewise spin joins segments, and counts turns on from the first segment's numbers."""

    def __init__(self, segments: Iterable[Segment], site: str, source: str) -> None:
        """Join the segments. `source` is the text that they came from, which gives the identity."""
        self.identity = hashlib.sha256(" ".join([site, *source.split()]).encode()).hexdigest()[:16]
        self.barycentric = site.lower() in BARYCENTRE_NAMES
        self.segments = _needed(segments)
        first = self.segments[0]
        self.period_s = first.period_s
        self.start = first.start
        self.end = self.segments[-1].end
        if any(abs(each.period_s / self.period_s - 1) > MOST_DOPPLER for each in self.segments):
            raise InputError("its segments have different periods; keep those of one pulsar")
        self.breaks = [self.start.after(-_MEETING_S)]
        """The phase is not smooth at these times, in order: steps, gaps and the two ends."""
        self._covered = [False, True]
        """Each flag says whether segments cover the time before a break, or after the last one."""
        self._zeros = [first.turn]
        """Each segment has a phase of 0 at the turn with this number."""
        self._first_turns: list[int] = []
        """Each segment after the first takes over at the turn with this number."""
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
        parts = [np.empty(0)]
        turn = first_turn
        end = first_turn + count
        while turn < end:
            index = bisect_right(self._first_turns, turn)
            segment = self.segments[index]
            zero = self._zeros[index]
            stop = min([end, *self._first_turns[index : index + 1]])
            phases = np.arange(turn - zero, stop - zero, dtype=np.float64)
            parts.append(segment.times_s(phases) + segment.middle.seconds_since(since))
            turn = stop
        return np.concatenate(parts)


def _needed(segments: Iterable[Segment]) -> list[Segment]:
    """Return the segments in time order, without those that lie within another.

    Of two with the same span, the later one in the file is kept.
    """
    kept: list[Segment] = []
    for each in sorted(segments, key=lambda s: (-s.start.as_mjd(), s.half_s))[::-1]:
        if not kept or each.end.seconds_since(kept[-1].end) > _MEETING_S:
            kept.append(each)
    return kept
