"""Find the densest stretch of events, when it began and ended, and whether chance explains it."""

import zlib
from dataclasses import dataclass

import numpy as np
from scipy import special

from monitor.records.arrays import Floats, Integers
from monitor.report.statistics.rates import TAIL

FEWEST_EVENTS = 4
_HISTORIES = 999
_NUMBERS_AT_ONCE = 1 << 17
# Each edge is sought at this many events on either side of the best, and at this many other times
# on either side.
_NODES = 80
# An end of the data cannot be told from the best edge unless it is this much less likely, in ln.
_RULED_OUT = 3.0


@dataclass(frozen=True)
class Edge:
    """A burst's edge has its outermost event and a 95% interval, in seconds of live time."""

    event_s: float
    earliest_s: float
    latest_s: float
    open: bool
    """This is true if the burst may reach past this end of the data."""


@dataclass(frozen=True)
class Burst:
    first: int
    """This is the index of the burst's first event."""
    events: int
    p: float
    """This is the chance of so dense a stretch anywhere, of any length, at a steady rate."""
    start: Edge
    end: Edge

    @property
    def significant(self) -> bool:
        return self.p <= 2 * TAIL


def find_burst(times_s: Floats, live_s: float) -> Burst | None:
    """Return the densest stretch of events, or None if they are too few.

    `times_s` are the events' times, in order, in live time that runs from 0 to `live_s`.
    """
    if len(times_s) < FEWEST_EVENTS:
        return None
    times = times_s / live_s
    first, last = _densest(times)
    start, end = (
        Edge(float(times_s[event]), low * live_s, high * live_s, is_open)
        for event, (low, high, is_open) in zip(
            (first, last), _edges(times, first, last), strict=True
        )
    )
    return Burst(first, last - first + 1, _chance(times), start, end)


def _score(waits: Integers, width: Floats, events: int) -> Floats:
    """Return ln of the likelihood ratio for j of the n + 1 waits filling only a part w of the time.

    The score is (n + 1) KL(j / (n + 1) || w), or 0 unless those waits are shorter than the
    others.
    """
    share = waits / (events + 1)
    width = np.clip(width, 1e-15, share)
    divergence = special.rel_entr(share, width) + special.rel_entr(1 - share, 1 - width)
    return np.asarray((events + 1) * divergence)


def _scan(times: Floats) -> tuple[Integers, Floats]:
    """Return a geometric series of numbers of waits, and each history's best score for each."""
    events = times.shape[-1]
    lengths = np.unique(np.geomspace(2, events - 1, int(6 * np.log(events))).round()).astype(int)
    widths = [(times[..., j:] - times[..., :-j]).min(axis=-1) for j in lengths]
    return lengths, _score(lengths, np.stack(widths, axis=-1), events)


def _chance(times: Floats) -> float:
    """Return the share of random histories, with as many events, that have so dense a stretch."""
    # One seed for all data would give every report the same error in its threshold.
    random = np.random.default_rng(zlib.crc32(times.tobytes()))
    score = _scan(times)[1].max()
    as_dense = 0
    at_once = max(1, _NUMBERS_AT_ONCE // len(times))
    for done in range(0, _HISTORIES, at_once):
        histories = np.sort(random.random((min(at_once, _HISTORIES - done), len(times))))
        as_dense += int((_scan(histories)[1].max(axis=1) >= score).sum())
    return (1 + as_dense) / (1 + _HISTORIES)


def _densest(times: Floats) -> tuple[int, int]:
    lengths, scores = _scan(times)
    length = int(lengths[scores.argmax()])
    events = len(times)
    first = int((times[length:] - times[:-length]).argmin())
    last = first + length
    for _ in range(3):  # The scan passes over most lengths, so each end is now moved freely.
        firsts = np.arange(last - 1)
        first = int(_score(last - firsts, times[last] - times[firsts], events).argmax())
        lasts = np.arange(first + 2, events)
        last = int(lasts[_score(lasts - first, times[lasts] - times[first], events).argmax()])
    return first, last


def _edges(times: Floats, first: int, last: int) -> list[tuple[float, float, bool]]:
    """Return the 95% intervals of a burst's start and end, and whether each edge is open.

    Let a stretch of width w hold k of the n events. With its share of the rate integrated out, and
    a prior that is flat in ln w, the posterior is
    P(start, end) = k! (n - k)! / (w^(k + 1) (1 - w)^(n - k)).
    """
    middle = (first + last) // 2
    pivot = (times[middle] + times[middle + 1]) / 2
    events = len(times)
    nodes = [_nodes(times, first, last, 0.0, pivot), _nodes(times, last, first, pivot, 1.0)]
    starts, ends = ((each[1:] + each[:-1]) / 2 for each in nodes)
    inside = np.searchsorted(times, ends) - np.searchsorted(times, starts)[:, None]
    width = np.clip(ends - starts[:, None], 1e-15, 1 - 1e-15)
    ln_factorial = special.gammaln(np.arange(events + 1) + 1)
    ln_density = ln_factorial[inside] + ln_factorial[events - inside]
    ln_density -= (inside + 1) * np.log(width) + (events - inside) * np.log1p(-width)
    density = np.exp(ln_density - ln_density.max())

    marginals = density @ np.diff(nodes[1]), np.diff(nodes[0]) @ density
    edges = []
    for outer, at, marginal in zip((0, -1), nodes, marginals, strict=True):
        reached = np.cumsum(np.append(0, marginal * np.diff(at)))
        bounds = np.interp([TAIL, 1 - TAIL], reached / reached[-1], at)
        if is_open := bool(marginal[outer] > np.exp(-_RULED_OUT) * marginal.max()):
            bounds[outer] = at[outer]
        edges.append((float(bounds[0]), float(bounds[1]), is_open))
    return edges


def _nodes(times: Floats, edge: int, other_edge: int, low: float, high: float) -> Floats:
    """Return a grid of times that is finest near the edge, as a burst may be minutes in years."""
    wait = max(abs(times[edge] - times[other_edge]) / abs(edge - other_edge), 1e-15)
    away = np.geomspace(wait / 20, 1, _NODES)
    near = times[max(0, edge - _NODES) : edge + _NODES]
    nodes = np.concatenate([[low, high], near, times[edge] - away, times[edge] + away])
    return np.unique(nodes.clip(low, high))
