"""Estimate the rate of faint pulses at each depth in quiet times.

The counts come from the settings, which may hold a survey's, and from the monitor's own history.
"""

from collections.abc import Sequence
from typing import Annotated, ClassVar, NamedTuple

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from monitor.alert.poisson import burst_far_hz
from monitor.records.arrays import Floats, Integers
from monitor.records.dips import (
    RARITIES,
    SNR_RANGE_WIDTH,
    SNR_RANGES,
    UNSORTED,
    rungs_reached,
    snr_range_of,
)
from monitor.records.faults import Fault
from monitor.records.state import DictByNumber, Stateful
from monitor.settings.alerts import BackgroundSettings, DipCounts
from monitor.vetoes.rules import Veto

LIVE_NS, EVENTS, BROAD, FIRST_RUNG = range(4)
"""A tally has these columns. It has a row for each range of S/N, and one for unknown S/N."""

# Counts wait in about this many batches, however long they wait.
_BATCHES = 32
_SHORTEST_BATCH_NS = 10**9 // 4
# A young monitor cannot spare the whole delay. It holds back a sixth of the time that it knows.
_MOST_HELD_BACK = 6

# Noise hides a heavy tail, so a fainter time says too little of a brighter one, and weighs less.
# A brighter time can only overstate the rate. The scale is a difference of 1 / (median S/N).
_FAINTER_SCALE = 0.012
_fainter_by = SNR_RANGE_WIDTH * np.maximum(
    np.arange(SNR_RANGES) - np.arange(SNR_RANGES)[:, None], 0
)
_WEIGHTS = np.exp(-0.5 * (_fainter_by / _FAINTER_SCALE) ** 2)

# A rate changes from day to day, so none is taken as known to better than 14%, which so many counts
# would give.
_MOST_COUNTS = 50.0


def empty_tally() -> Integers:
    return np.zeros((SNR_RANGES + 1, FIRST_RUNG + len(RARITIES)), np.int64)


def _tally_of(counts: Sequence[DipCounts]) -> Floats:
    # Centuries of live time would overflow whole nanoseconds.
    tally = empty_tally().astype(np.float64)
    for each in counts:
        row = (each.live_seconds * 1e9, each.events, each.broad, *each.counts)
        tally[snr_range_of(each.usual_snr)] += row
    return tally


def _to_plain(tally: Integers) -> list[list[int]]:
    """Return each row that is not empty, as its index and its counts."""
    return [
        [snr_range, *tally[snr_range].tolist()]
        for snr_range in np.flatnonzero(tally.any(axis=1)).tolist()
    ]


def _from_plain(rows: list[list[int]]) -> Integers:
    tally = empty_tally()
    for snr_range, *counts in rows:
        tally[snr_range, : len(counts)] = counts
    return tally


Tally = Annotated[Integers, PlainValidator(_from_plain), PlainSerializer(_to_plain)]


class _Batch(NamedTuple):
    until_ns: int
    tally: Tally


class History(Stateful):
    """The history holds the monitor's own counts.

    They join the background only after a delay, so that a burst is not its own background.
    """

    SAVED: ClassVar = {
        "history": {"joined": "joined", "waiting": "_waiting"},
        "batch": {"since_ns": "_closed_ns", "tally": "newest"},
        "visits": {"marks": "_marks", "set_aside": "_set_aside", "taken_out": "_removed"},
    }
    ADDED_LATER = ("visits",)
    joined: Tally
    _waiting: list[_Batch]
    newest: Tally
    _marks: DictByNumber[Tally]
    """A mark holds all that had been counted as a recent visit began, by its first pulse."""
    _set_aside: DictByNumber[Tally]
    """These counts were removed with a stretch of data, and are kept by its first pulse."""
    _removed: Tally

    def __init__(self, delay_s: float, known_before_s: float) -> None:
        self._delay_ns = round(delay_s * 1e9)
        self._known_before_ns = round(known_before_s * 1e9)
        self.joined = empty_tally()
        self._waiting = []
        self.newest = empty_tally()
        self._closed_ns = 0
        self._marks = {}
        self._set_aside = {}
        self._removed = empty_tally()

    @property
    def closes_at_ns(self) -> int:
        """Return the live time at which the newest batch is full."""
        return self._closed_ns + max(self._wait_ns(self._closed_ns) // _BATCHES, _SHORTEST_BATCH_NS)

    def close_batch(self, live_ns: int) -> None:
        self._waiting.append(_Batch(live_ns, self.newest))
        self.newest = empty_tally()
        self._closed_ns = live_ns
        while self._waiting and self._waiting[0].until_ns <= live_ns - self._wait_ns(live_ns):
            self.joined += self._waiting.pop(0).tally

    def _wait_ns(self, live_ns: int) -> int:
        return min(self._delay_ns, (self._known_before_ns + live_ns) // _MOST_HELD_BACK)

    def whole(self) -> Integers:
        """Return all the counts, with those that have yet to join the background."""
        return sum((batch.tally for batch in self._waiting), self.joined + self.newest)

    def remove(self, live_ns: int, snr_range: int, column: int) -> None:
        """Remove one count that was made at that live time."""
        later = [batch.tally for batch in self._waiting if batch.until_ns >= live_ns]
        joined = [self.joined] if live_ns <= self.joined[:, LIVE_NS].sum() else []
        for tally in (*joined, *later, self.newest):
            if tally[snr_range, column]:
                tally[snr_range, column] -= 1
                return

    def mark(self, first_pulses: tuple[int, ...]) -> None:
        """Note that the last of these visits begins, and forget those that are not among them."""
        self._marks.setdefault(first_pulses[-1], self._counted())
        self._marks = {pulse: self._marks[pulse] for pulse in first_pulses if pulse in self._marks}
        self._set_aside = {p: each for p, each in self._set_aside.items() if p in first_pulses}

    def apply_ruling(self, fault: Fault) -> None:
        """Remove the counts of a visit that is set aside, or put back those of one cleared."""
        if (tally := self._set_aside.pop(fault.first_pulse, None)) is not None:
            self.joined += tally
            self._removed -= tally
        if fault.state != "set aside":
            return
        # A stand-in for the pulsar came before all else, and may have outlasted its mark.
        if not (fault.first_pulse in self._marks or fault.reason == Veto.OTHER_SOURCE):
            return
        before = self._marks.get(fault.first_pulse, empty_tally())
        later = (mark for pulse, mark in self._marks.items() if pulse > fault.last_pulse)
        after = next(later, self._counted())
        left = (after - before).clip(0)
        since_ns = before[:, LIVE_NS].sum()
        until_ns = after[:, LIVE_NS].sum()
        # Only the batches that share its live time hold any of it, unless they have joined.
        ends_ns = [batch.until_ns for batch in self._waiting]
        first, last = np.searchsorted(ends_ns, [since_ns + 1, until_ns])
        batches = [*(batch.tally for batch in self._waiting), self.newest][first : last + 1]
        removed = empty_tally()
        for tally in (*batches, self.joined):
            share = np.minimum(tally, left - removed)
            tally -= share
            removed += share
        self._set_aside[fault.first_pulse] = removed
        self._removed += removed

    def recount(self, counts: Sequence[DipCounts]) -> None:
        """Put these counts in place of all that were counted by depth. They join at once."""
        unsorted = self.whole()[UNSORTED]
        self.joined = _tally_of(counts).round().astype(np.int64)
        self.joined[UNSORTED] = unsorted
        self._waiting = []
        self.newest = empty_tally()

    def _counted(self) -> Integers:
        return self.whole() + self._removed


class Rate(NamedTuple):
    """An uncertain rate is drawn from Gamma(shape, exposure_s)."""

    shape: float
    exposure_s: float

    @property
    def mean_hz(self) -> float:
        return self.shape / self.exposure_s

    def far_hz(self, spans_s: list[float]) -> tuple[float, int]:
        return burst_far_hz(np.array(spans_s, np.float64), self.shape, self.exposure_s)


class Conditions(NamedTuple):
    """A pulse was seen under these conditions."""

    snr_range: int
    period_s: float
    event_rarity: float


class Background:
    """The background adds the counts in the settings to `own`, a tally of the monitor's own."""

    def __init__(self, settings: BackgroundSettings) -> None:
        self._assume_lognormal = settings.assume_lognormal
        self._given = _tally_of(settings.dips)
        self._given[UNSORTED, [LIVE_NS, EVENTS]] = settings.live_seconds * 1e9, settings.events

    @property
    def given_s(self) -> float:
        return float(self._given[:, LIVE_NS].sum() / 1e9)

    def events(self, own: Integers) -> tuple[int, float]:
        """Return the number of events, and the live time, at any S/N."""
        total = (self._given + own).sum(axis=0)
        return round(total[EVENTS]), float(total[LIVE_NS] / 1e9)

    def broad_hz(self, own: Integers) -> float:
        """Return the rate of broad pulses.

        Of the time in which they were not counted, only 20 minutes are taken to have had none.
        """
        tally = self._given + own
        uncounted_s = min(tally[UNSORTED, LIVE_NS] / 1e9, BackgroundSettings().live_seconds)
        live_s = tally[:SNR_RANGES, LIVE_NS].sum() / 1e9 + uncounted_s
        return float((tally[:, BROAD].sum() + 0.5) / live_s)

    def rate(self, own: Integers, rung: int, now: Conditions) -> Rate | None:
        """Return the rate of dips at a rung, or None if nothing is known of it.

        It is the Jeffreys posterior, but is never below the rate that the log-normal model gives.
        """
        tally = self._given + own
        weights = _WEIGHTS[min(now.snr_range, SNR_RANGES - 1)]
        count = float(weights @ tally[:SNR_RANGES, FIRST_RUNG + rung])
        live_s = float(weights @ tally[:SNR_RANGES, LIVE_NS]) / 1e9
        least_hz = model_hz = RARITIES[rung] / now.period_s

        # A bare count of events gives the rate at their own depth and below, for as long as the
        # model could have given so few. Of shallower dips it says only that they are no rarer.
        events = float(tally[UNSORTED, EVENTS])
        events_s = float(tally[UNSORTED, LIVE_NS]) / 1e9
        if self._assume_lognormal:
            count = count + max(events, model_hz * events_s)
            live_s = live_s + events_s
        elif rung + 1 >= rungs_reached(now.event_rarity):
            count = count + events
            live_s = live_s + min(events_s, (events + 0.5) / model_hz)
        else:
            least_hz = max(model_hz, events / events_s)

        if live_s < now.period_s:
            return None
        mean_hz = max((count + 0.5) / live_s, least_hz)
        shape = min(mean_hz * live_s, _MOST_COUNTS)
        return Rate(shape, shape / mean_hz)
