"""Fill a window that runs over the end of its row.

In a stream the pulse goes on in the next row. In an archive that has been rotated, it goes on at
the other end of the same row. Just before and just after the right join, the flux rises and falls
together from pulse to pulse, whether by brightness or by jitter; across the wrong one it does not.
"""

import math
from typing import TypeAlias

import numpy as np

from monitor.jit import inlined, lean_kernel
from monitor.prefilter.matched_filter import copy, mean
from monitor.prefilter.template import Filters
from monitor.records.arrays import Float32s

_CONTINUOUS = 0
_CYCLIC = 1
_UNKNOWN = -1
JOIN_OF_SETTING = {"continuous": _CONTINUOUS, "cyclic": _CYCLIC, "auto": _UNKNOWN}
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
Joins: TypeAlias = np.void


@inlined
def fill_window(
    row: Float32s,
    neighbour: Float32s,
    start: int,
    given: int,
    sigma: float,
    usual_snr: float,
    filters: Filters,
    joins: Joins,
    flux: Float32s,
) -> bool:
    """Fill `flux` from bin `start` on, and return whether it holds all of this rotation's pulse.

    `given` is a value of JOIN_OF_SETTING. `sigma` is the noise of a bin, or 0 if it is unknown.
    """
    bins = len(flux)
    if 0 <= start <= len(row) - bins:
        copy(row[start : start + bins], flux)
        return True
    join = -start if start < 0 else len(row) - start
    first = filters.shape_start * filters.cell_bins
    stop = first + len(filters.shape) * filters.cell_bins
    if given == _UNKNOWN and len(neighbour) and sigma > 0 and 0 < first < join < stop < bins:
        reach = 1 + int(_REACH_WIDTHS * filters.equivalent_bins)
        reach = min(reach, join - first, stop - join)
        join_rows(row, neighbour, start, flux)
        early, late = _beside(flux, first, join, stop, reach)
        join_rows(row, row, start, flux)
        other_early, other_late = _beside(flux, first, join, stop, reach)
        if start < 0:
            _weigh_joins(late / sigma, early / sigma, other_early / sigma, usual_snr, joins)
        else:
            _weigh_joins(early / sigma, late / sigma, other_late / sigma, usual_snr, joins)
    cyclic = (joins["cyclic"] if given == _UNKNOWN else given) == _CYCLIC
    join_rows(row, row if cyclic or len(neighbour) == 0 else neighbour, start, flux)
    # What comes from the row's other end is as good as any baseline, but it is not this pulse.
    return bool(cyclic or len(neighbour) or (join <= first if start < 0 else join >= stop))


@lean_kernel
def _beside(flux: Float32s, first: int, join: int, stop: int, reach: int) -> tuple[float, float]:
    """Return the flux on each side of the join over its baseline, scaled to one bin's noise."""
    early = mean(flux[join - reach : join]) - mean(flux[:first])
    late = mean(flux[join : join + reach]) - mean(flux[stop:])
    return early * math.sqrt(reach), late * math.sqrt(reach)


@lean_kernel
def _weigh_joins(
    own: float, in_neighbour: float, in_own_row: float, usual_snr: float, joins: Joins
) -> None:
    """Change sides when the other join's covariance is the larger, by more than chance allows."""
    if not math.isfinite(own + in_neighbour + in_own_row):
        return
    joins["joins"] += 1
    rate = 1 / min(joins["joins"], _MEMORY)
    most = max(usual_snr, 10.0)
    means = joins["part_means"]
    sums = joins["join_sums"]
    squares = joins["join_squares"]
    if joins["joins"] == 1:
        means[0] = own
        means[1] = in_own_row
    rise = min(max(own - means[0], -most), most)  # Interference must not outweigh a null.
    for side, part in ((_CONTINUOUS, in_neighbour), (_CYCLIC, in_own_row)):
        product = rise * min(max(part - means[1], -most), most)
        sums[side] += product - sums[side] / _MEMORY
        squares[side] += product**2 - 2 * squares[side] / _MEMORY
    means[0] += rate * rise
    means[1] += rate * min(max(in_own_row - means[1], -most), most)
    now = joins["cyclic"]
    if sums[1 - now] - sums[now] > _SIGNIFICANCE * math.sqrt(squares[now] + 16):
        joins["cyclic"] = 1 - now


@lean_kernel
def join_rows(row: Float32s, other: Float32s, start: int, flux: Float32s) -> None:
    """Fill a window that runs over one end of `row`, with the rest from `other`."""
    if start < 0:
        copy(other[start:], flux)
        copy(row[: len(flux) + start], flux[-start:])
    else:
        copy(row[start:], flux)
        copy(other[: start + len(flux) - len(row)], flux[len(row) - start :])
