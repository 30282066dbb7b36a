"""Normalise, sample and sort weighted values, and find their quantiles."""

import math

import numpy as np

from monitor.jit import inlined, kernel, lean_kernel
from monitor.jit.lanes import LANES, in_lanes, lanes_at, spread, sum_of_lanes
from monitor.records.arrays import Floats, Integers
from monitor.shapelet.special import exp
from monitor.shapelet.tables import batched

# A quantile is sought to this many bits of the values' range, and then among the values.
_QUANTILE_BITS = 32


@kernel
def shares_of(ln_values: Floats) -> tuple[Floats, float]:
    """Return exp(ln_values) divided by their sum, and the logarithm of that sum."""
    top = -math.inf
    totals = spread(0.0)
    for i in range(len(ln_values)):
        top = max(top, ln_values[i])
    table = batched(ln_values, -math.inf)
    batches = in_lanes(table)
    for batch in range(len(batches)):
        batches[batch] = exp(batches[batch] - top)
        totals += batches[batch]
    shares = np.empty(len(ln_values))
    total = sum_of_lanes(totals)
    for i in range(len(shares)):
        shares[i] = table.flat[i] / total
    return shares, top + math.log(total)


def ln_sum(ln_values: Floats) -> float:
    return shares_of(ln_values)[1]


@kernel
def pick(mass: Floats, count: int) -> Integers:
    """Pick indices in proportion to their mass, by systematic sampling. `mass` is contiguous."""
    picked = np.empty(count, np.int64)
    total = 0.0
    for i in range(len(mass)):
        total += mass[i]
    index = 0
    before = 0.0
    for i in range(count):
        target = (i + 0.5) / count * total
        # Most patterns have next to no mass, and are passed over in strides.
        while index + LANES < len(mass):
            stride = sum_of_lanes(lanes_at(mass, index))
            if not before + stride < target:
                break
            index += LANES
            before += stride
        while before + mass[index] < target and index < len(mass) - 1:
            before += mass[index]
            index += 1
        picked[i] = index
    return picked


@kernel
def sorted_order(keys: Floats, tie_breakers: Floats) -> Integers:
    """Return np.lexsort((tie_breakers, keys)), which numba lacks, by merging the sorted runs."""
    count = len(keys)
    runs = 0
    order = np.empty(count, np.int64)
    merged = np.empty(count, np.int64)
    ends = np.empty(count, np.int64)
    for i in range(count):
        order[i] = i
        ends[runs] = i + 1
        runs += i + 1 == count or _is_before(keys, tie_breakers, i + 1, i)
    while runs > 1:
        start = 0
        for run in range(0, runs, 2):
            middle = ends[run]
            end = ends[min(run + 1, runs - 1)]
            left, right = start, middle
            for place in range(start, end):
                if left == middle or (
                    right < end and _is_before(keys, tie_breakers, order[right], order[left])
                ):
                    merged[place] = order[right]
                    right += 1
                else:
                    merged[place] = order[left]
                    left += 1
            ends[run // 2] = start = end
        order, merged = merged, order
        runs = (runs + 1) // 2
    return order


@inlined
def _is_before(keys: Floats, tie_breakers: Floats, a: int, b: int) -> bool:
    return bool(tie_breakers[a] < tie_breakers[b] if keys[a] == keys[b] else keys[a] < keys[b])


@lean_kernel
def quantile(values: Floats, weight: Floats, wanted: float) -> float:
    """Return the least value that has the `wanted` weight at or below it.

    The value is found by bisection, which vectorises where a sort would not.
    """
    low, high = math.inf, -math.inf
    for i in range(len(values)):
        low, high = min(low, values[i]), max(high, values[i])
    found = low
    for _ in range(_QUANTILE_BITS):
        middle = (low + high) / 2
        below = 0.0
        for i in range(len(values)):
            below += weight[i] if values[i] <= middle else 0.0
        low, high = (middle, high) if below < wanted else (low, middle)
    for i in range(len(values)):
        found = max(found, values[i] if values[i] <= high else found)
    return found


def median_and_error(values: Floats, weight: Floats) -> tuple[float, float]:
    """Return the weighted median and standard deviation. The weights must sum to 1."""
    deviation = values - weight @ values
    return quantile(values, weight, 0.5), math.sqrt(weight @ (deviation * deviation))
