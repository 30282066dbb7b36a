"""What the monitor has counted itself, for each band of S/N."""

from typing import Any, NamedTuple

import numpy as np

from monitor.records.arrays import Integers
from monitor.records.depths import BANDS, RARITIES

LIVE_NS, EVENTS, BROAD, FIRST_RUNG = range(4)
"""The columns of a tally. Its rows are the bands, and then the time that is unsorted."""

# Counts wait in about this many batches, however long they wait.
_BATCHES, _SHORTEST_BATCH_NS = 32, 10**9 // 4
# A young monitor cannot spare the whole delay. It holds back a sixth of the time that it knows.
_MOST_HELD_BACK = 6


def empty_tally() -> Integers:
    return np.zeros((BANDS + 1, FIRST_RUNG + len(RARITIES)), np.int64)


class _Batch(NamedTuple):
    until_ns: int
    tally: Integers


class History:
    """Counts join the background after a delay, so that a burst is not its own background."""

    def __init__(self, delay_s: float, known_before_s: float) -> None:
        self._delay_ns, self._known_before_ns = round(delay_s * 1e9), round(known_before_s * 1e9)
        self.joined = empty_tally()
        self._waiting: list[_Batch] = []
        self.newest = empty_tally()
        self._closed_ns = 0

    @property
    def closes_at_ns(self) -> int:
        """The live time at which the newest batch is full."""
        return self._closed_ns + max(self._wait_ns(self._closed_ns) // _BATCHES, _SHORTEST_BATCH_NS)

    def close_batch(self, live_ns: int) -> None:
        self._waiting.append(_Batch(live_ns, self.newest))
        self.newest, self._closed_ns = empty_tally(), live_ns
        while self._waiting and self._waiting[0].until_ns <= live_ns - self._wait_ns(live_ns):
            self.joined += self._waiting.pop(0).tally

    def _wait_ns(self, live_ns: int) -> int:
        return min(self._delay_ns, (self._known_before_ns + live_ns) // _MOST_HELD_BACK)

    def whole(self) -> Integers:
        """With what still waits."""
        return sum((batch.tally for batch in self._waiting), self.joined + self.newest)

    def remove(self, live_ns: int, band: int, column: int) -> None:
        """Take back a count that was made at that live time."""
        later = [batch.tally for batch in self._waiting if batch.until_ns >= live_ns]
        joined = [self.joined] if live_ns <= self.joined[:, LIVE_NS].sum() else []
        for tally in (*joined, *later, self.newest):
            if tally[band, column]:
                tally[band, column] -= 1
                return

    def snapshot(self) -> dict[str, Any]:
        waiting = [[batch.until_ns, _to_plain(batch.tally)] for batch in self._waiting]
        return {
            "history": {"joined": _to_plain(self.joined), "waiting": waiting},
            "batch": {"since_ns": self._closed_ns, "tally": _to_plain(self.newest)},
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        history, batch = snapshot["history"], snapshot["batch"]
        self.joined = _from_plain(history["joined"])
        self._waiting = [_Batch(ns, _from_plain(plain)) for ns, plain in history["waiting"]]
        self._closed_ns, self.newest = batch["since_ns"], _from_plain(batch["tally"])


def _to_plain(tally: Integers) -> list[list[int]]:
    """Each row that is not empty, as its band and its counts."""
    return [[band, *tally[band].tolist()] for band in np.flatnonzero(tally.any(axis=1)).tolist()]


def _from_plain(rows: list[list[int]]) -> Integers:
    tally = empty_tally()
    for band, *counts in rows:
        tally[band, : len(counts)] = counts
    return tally
