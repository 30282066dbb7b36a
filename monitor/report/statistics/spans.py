"""Choose two spans of time, and compare their faint pulses."""

import math
from dataclasses import dataclass
from typing import Literal

from monitor.errors import InputError
from monitor.records.arrays import DAY_S, Table
from monitor.report.data.time_axes import NEAR_GLITCH_S, LiveClock, Span, Stretch, during
from monitor.report.statistics.burst import Burst
from monitor.report.statistics.excess import Excess, excess_of
from monitor.report.statistics.rates import Contrast, Count, contrast

_LEAST_LIVE_S = 0.1
# To serve as a control, the rest of the data must last this share of the time near a glitch.
_LEAST_CONTROL = 0.25
# This margin takes in the events at a burst's two ends, and is less than any pulsar's period.
_MARGIN_S = 1e-4


@dataclass(frozen=True)
class Spans:
    chosen_by: Literal["user", "glitch", "burst", "halves"]
    names: tuple[str, str]
    first: list[Stretch]
    second: list[Stretch]


@dataclass(frozen=True)
class Comparison:
    spans: Spans
    counts: tuple[Count, Count]
    """These count each span's events, at whatever depth its S/N allowed."""
    more: Excess | None
    """This tests the first span against the second. It is None if either has no depths."""
    fewer: Excess | None
    """This tests the second span against the first."""

    @property
    def contrast(self) -> Contrast | None:
        """Compare the bare counts, unless there are depths or the events chose the spans."""
        return None if self.more or self.spans.chosen_by == "burst" else contrast(*self.counts)


def compare(spans: Spans, event_runs: Table, dip_runs: Table, hours: Table) -> Comparison:
    first, second = (
        Count(len(during(event_runs, each)), _length_s(each))
        for each in (spans.first, spans.second)
    )
    return Comparison(
        spans,
        (first, second),
        excess_of(dip_runs, hours, spans.first, spans.second),
        excess_of(dip_runs, hours, spans.second, spans.first),
    )


def given_spans(clock: LiveClock, on: Span, off: Span | None) -> Spans:
    first = _stretches(clock, [on])
    second = _stretches(clock, [off]) if off else _rest(clock, first)
    on_is_empty = _length_s(first) < _LEAST_LIVE_S
    if on_is_empty or _length_s(second) < _LEAST_LIVE_S:
        where = "in --on" if on_is_empty else "in --off" if off else "outside --on"
        ends = " to ".join(f"{clock.mjd_at(s):.5f}" for s in (0, math.inf))
        extent = f"it runs from MJD {ends}" if clock.total_s else "these results have none"
        raise InputError(f"there is no live time {where}; {extent}")
    return Spans("user", (_named(on), _named(off) if off else "the rest"), first, second)


def default_spans(clock: LiveClock, glitch_mjds: list[float], burst: Burst | None) -> Spans | None:
    """Choose the spans by a glitch, or else by a burst, or else as the two halves.

    A glitch is best because it is found in the arrival times, so the events did not choose it.
    """
    if clock.total_s < 2 * _LEAST_LIVE_S:
        return None
    if glitch_mjds:
        reach = NEAR_GLITCH_S / DAY_S
        near = _stretches(clock, [(mjd - reach, mjd + reach) for mjd in glitch_mjds])
        rest = _rest(clock, near)
        if _LEAST_LIVE_S < _length_s(near) < _length_s(rest) / _LEAST_CONTROL:
            return Spans("glitch", ("within an hour of a glitch", "the rest"), near, rest)
        before = _stretches(clock, [(0, glitch_mjds[0])])
        after = _rest(clock, before)
        if min(_length_s(before), _length_s(after)) > _LEAST_LIVE_S:
            return Spans("glitch", ("before the glitch", "after it"), before, after)
    if burst and burst.significant:
        return burst_spans(clock, burst)
    half = [(0.0, clock.total_s / 2)]
    names = ("the first half of the live time", "the second half")
    return Spans("halves", names, half, _rest(clock, half))


def burst_spans(clock: LiveClock, burst: Burst) -> Spans:
    within = [(burst.start.event_s - _MARGIN_S, burst.end.event_s + _MARGIN_S)]
    return Spans("burst", ("in the burst", "the rest"), within, _rest(clock, within))


def _named(span: Span) -> str:
    return f"MJD {span[0]:.12g} to {span[1]:.12g}"


def _stretches(clock: LiveClock, spans: list[Span]) -> list[Stretch]:
    """Convert spans of MJD to stretches of live time. Time that two spans share is taken once."""
    stretches = []
    reached = -math.inf
    for start, end in sorted(spans):
        stretches.append((clock.live_at(max(start, reached)), clock.live_at(end)))
        reached = end
    return stretches


def _rest(clock: LiveClock, taken: list[Stretch]) -> list[Stretch]:
    edges_s = [0.0, *(edge_s for stretch in taken for edge_s in stretch), clock.total_s]
    return list(zip(edges_s[::2], edges_s[1::2], strict=True))


def _length_s(stretches: list[Stretch]) -> float:
    return sum(end_s - start_s for start_s, end_s in stretches)
