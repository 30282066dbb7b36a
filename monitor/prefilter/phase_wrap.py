"""Filling a window that runs over the end of its row.

In a stream the pulse goes on in the next row. In an archive that has been rotated, it goes on at
the other end of the same row. Just before and just after the right join, the flux rises and falls
together from pulse to pulse, whether by brightness or by jitter; across the wrong one it does not.
"""

import math

import numpy as np

from monitor.jit import lean_kernel
from monitor.prefilter.matched_filter import dot, mean
from monitor.prefilter.template import Filters
from monitor.records.arrays import Float32s

_CONTINUOUS = 0
_CYCLIC = 1
_MEMORY = 64
_SIGNIFICANCE = 3.0
# Further from the join than this part of the pulse's width, jitter moves flux from side to side.
_REACH_WIDTHS = 0.25

JOINS = np.dtype(
    [
        ("cyclic", "i8"),
        ("joins", "i8"),
        ("part_means", "f8", (2,)),
        ("join_sums", "f8", (2,)),
        ("join_squares", "f8", (2,)),
    ]
)


@lean_kernel
def place_window(
    row: Float32s,
    neighbour: Float32s,
    start: int,
    sigma: float,
    usual_snr: float,
    given: int,
    filters: Filters,
    state: np.void,
    window: Float32s,
) -> bool:
    """Fill `window`, and say whether it holds the whole of this rotation's pulse.

    `sigma` is the noise of a bin, or 0 if it is unknown. `given` is the join, or -1 to learn it.
    """
    bins = len(window)
    if 0 <= start <= len(row) - bins:
        copy(row[start : start + bins], window)
        return True
    join = -start if start < 0 else len(row) - start
    first = filters.shape_start * filters.cell_bins
    stop = first + len(filters.shape) * filters.cell_bins
    if given < 0 and len(neighbour) and sigma > 0 and 0 < first < join < stop < bins:
        reach = 1 + int(_REACH_WIDTHS * dot(filters.shape, filters.shape) * filters.cell_bins)
        reach = min(reach, join - first, stop - join)
        join_rows(row, neighbour, start, window)
        early, late = _beside(window, first, join, stop, reach)
        join_rows(row, row, start, window)
        other_early, other_late = _beside(window, first, join, stop, reach)
        if start < 0:
            _weigh_joins(late / sigma, early / sigma, other_early / sigma, usual_snr, state)
        else:
            _weigh_joins(early / sigma, late / sigma, other_late / sigma, usual_snr, state)
    cyclic = (state["cyclic"] if given < 0 else given) == _CYCLIC
    join_rows(row, row if cyclic or len(neighbour) == 0 else neighbour, start, window)
    # What comes from the row's other end is as good as any baseline, but it is not this pulse.
    return bool(cyclic or len(neighbour) or (join <= first if start < 0 else join >= stop))


@lean_kernel
def _beside(window: Float32s, first: int, join: int, stop: int, reach: int) -> tuple[float, float]:
    """The flux either side of the join, each over its own baseline, in noise of one bin."""
    early = mean(window[join - reach : join]) - mean(window[:first])
    late = mean(window[join : join + reach]) - mean(window[stop:])
    return early * math.sqrt(reach), late * math.sqrt(reach)


@lean_kernel
def _weigh_joins(
    own: float, in_neighbour: float, in_own_row: float, usual_snr: float, state: np.void
) -> None:
    """Change sides when the other join's covariance is the larger, by more than chance allows."""
    if not math.isfinite(own + in_neighbour + in_own_row):
        return
    state["joins"] += 1
    rate = 1 / min(state["joins"], _MEMORY)
    most = max(usual_snr, 10.0)
    means = state["part_means"]
    sums = state["join_sums"]
    squares = state["join_squares"]
    if state["joins"] == 1:
        means[0] = own
        means[1] = in_own_row
    rise = min(max(own - means[0], -most), most)  # Interference must not outweigh a null.
    for side, part in ((_CONTINUOUS, in_neighbour), (_CYCLIC, in_own_row)):
        product = rise * min(max(part - means[1], -most), most)
        sums[side] += product - sums[side] / _MEMORY
        squares[side] += product**2 - 2 * squares[side] / _MEMORY
    means[0] += rate * rise
    means[1] += rate * min(max(in_own_row - means[1], -most), most)
    now = state["cyclic"]
    if sums[1 - now] - sums[now] > _SIGNIFICANCE * math.sqrt(squares[now] + 16):
        state["cyclic"] = 1 - now


@lean_kernel
def join_rows(row: Float32s, other: Float32s, start: int, window: Float32s) -> None:
    """Fill a window that runs over one end of `row`, with the rest from `other`."""
    if start < 0:
        copy(other[start:], window)
        copy(row[: len(window) + start], window[-start:])
    else:
        copy(row[start:], window)
        copy(other[: start + len(window) - len(row)], window[len(row) - start :])


@lean_kernel
def copy(source: Float32s, target: Float32s) -> None:
    """A plain loop vectorises, and compiles in far less time than a slice assignment."""
    for i in range(len(source)):
        target[i] = source[i]
