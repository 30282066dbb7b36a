"""Place rotations in time and gather them in chunks, for files that give them one by one."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.formats.base.rescaling import Level
from monitor.formats.recording import CHUNK_VALUES
from monitor.records.arrays import Floats, Integers
from monitor.records.chunks import Pulses
from monitor.records.epoch import Epoch


def count_turns(times: Floats, rough_period: float) -> tuple[Integers, float]:
    """Return the rotations from the first time to each, and the mean period in the times' unit.

    Each interval is rounded by itself, so a drifting period does not add up to a slip. The
    short intervals first sharpen the period, which a long gap needs if it is to be counted right.
    """
    intervals = np.diff(times)
    period = rough_period
    for longest in (1, 100, np.inf):
        turns = np.rint(intervals / period)
        trusted = (turns >= 1) & (turns <= longest)
        if trusted.any():
            period = float(intervals[trusted].sum() / turns[trusted].sum())
    return np.concatenate(([0], np.cumsum(turns))).astype(np.int64), period


def numbering(offsets: Integers, numbers: Integers) -> Callable[[int], int]:
    """Return a function that gives the file's own pulse number for an offset.

    A lost rotation is counted on from the one before.
    """

    def number_of(offset: int) -> int:
        index = max(0, int(np.searchsorted(offsets, offset, side="right")) - 1)
        return int(numbers[index] + offset - offsets[index])

    return number_of


def gather(
    rotations: Iterable[tuple[int, NDArray[Any]]], start: Epoch, period_s: float, level: Level
) -> Iterator[Pulses]:
    """Gather (offset, flux) pairs into chunks. A lost rotation ends a chunk."""
    first = 0
    rows: list[NDArray[Any]] = []

    def chunk() -> Pulses:
        time = start.after(first * period_s)
        return Pulses(time.mjd, time.seconds, first, period_s, level.narrow(np.stack(rows)))

    for offset, flux in rotations:
        if rows and (offset != first + len(rows) or len(rows) * flux.size >= CHUNK_VALUES):
            yield chunk()
            rows.clear()
        if not rows:
            first = offset
        rows.append(flux)
    if rows:
        yield chunk()
