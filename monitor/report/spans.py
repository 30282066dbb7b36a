"""The two spans of time whose event rates are compared."""

import math
from dataclasses import dataclass
from typing import Literal

from monitor.errors import InputError
from monitor.records.arrays import DAY_S, Floats
from monitor.report.burst import Burst
from monitor.report.cells import NEAR_GLITCH_S
from monitor.report.clocks import LiveClock, Span
from monitor.report.rates import Contrast, Count, contrast

_LEAST_LIVE_S = 0.1
# The rest of the data must be this long, beside the time near a glitch, to serve as its control.
_LEAST_CONTROL = 0.25


@dataclass(frozen=True)
class Comparison:
    chosen_by: Literal["user", "glitch", "burst", "halves", "settings"]
    names: tuple[str, str]
    counts: tuple[Count, Count]

    @property
    def contrast(self) -> Contrast | None:
        """None for a burst, whose span was fitted to the events: its own p allows for that."""
        return None if self.chosen_by == "burst" else contrast(*self.counts)


def compare_given(clock: LiveClock, event_mjd: Floats, on: Span, off: Span | None) -> Comparison:
    first = _count(clock, event_mjd, [on])
    second = _count(clock, event_mjd, [off]) if off else _rest(clock, event_mjd, first)
    if first.live_s < _LEAST_LIVE_S or second.live_s < _LEAST_LIVE_S:
        where = "in --on" if first.live_s < _LEAST_LIVE_S else "in --off" if off else "outside --on"
        ends = " to ".join(f"{clock.mjd_at(s):.5f}" for s in (0, math.inf))
        extent = f"it runs from MJD {ends}" if clock.live_s[-1] else "these results have none"
        raise InputError(f"there is no live time {where}; {extent}")
    names = (_named(on), _named(off) if off else "the rest")
    return Comparison("user", names, (first, second))


def compare_by_default(
    clock: LiveClock, event_mjd: Floats, glitch_mjds: list[float], burst: Burst | None
) -> Comparison | None:
    """A glitch comes first: it is found in the arrival times, so the events did not choose it."""
    if clock.live_s[-1] < 2 * _LEAST_LIVE_S:
        return None
    if glitch_mjds:
        reach = NEAR_GLITCH_S / DAY_S
        near = _count(clock, event_mjd, [(mjd - reach, mjd + reach) for mjd in glitch_mjds])
        rest = _rest(clock, event_mjd, near)
        if near.live_s > _LEAST_LIVE_S and rest.live_s > _LEAST_CONTROL * near.live_s:
            return Comparison("glitch", ("within an hour of a glitch", "the rest"), (near, rest))
        before = _count(clock, event_mjd, [(0, glitch_mjds[0])])
        after = _rest(clock, event_mjd, before)
        if min(before.live_s, after.live_s) > _LEAST_LIVE_S:
            return Comparison("glitch", ("before the glitch", "after it"), (before, after))
    if burst and burst.significant:
        during = Count(burst.events, max(burst.end.event_s - burst.start.event_s, _LEAST_LIVE_S))
        counts = (during, _rest(clock, event_mjd, during))
        return Comparison("burst", ("in the burst", "the rest"), counts)
    half = _count(clock, event_mjd, [(0, clock.mjd_at(clock.live_s[-1] / 2))])
    names = ("the first half of the live time", "the second half")
    return Comparison("halves", names, (half, _rest(clock, event_mjd, half)))


def _named(span: Span) -> str:
    return f"MJD {span[0]:.12g} to {span[1]:.12g}"


def _count(clock: LiveClock, event_mjd: Floats, spans: list[Span]) -> Count:
    """Time that two spans share is counted once."""
    events, live_s, reached = 0, 0.0, -math.inf
    for start, end in sorted(spans):
        start, reached = max(start, reached), end
        events += int(((start <= event_mjd) & (event_mjd < end)).sum())
        live_s += clock.live_between(start, end)
    return Count(events, live_s)


def _rest(clock: LiveClock, event_mjd: Floats, taken: Count) -> Count:
    return Count(len(event_mjd) - taken.events, float(clock.live_s[-1]) - taken.live_s)
