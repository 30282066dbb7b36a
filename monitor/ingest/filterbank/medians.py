"""Find medians without branching on the data, so that the loops vectorise."""

import numpy as np
from numpy.typing import NDArray

from monitor.jit import inlined, kernel, lean_kernel
from monitor.records.arrays import Flags, Float32s

_LOWEST = -(2**31)
_HIGHEST = 2**31 - 1
_FIRST_REACH = 1 << 19
"""This step in a float's bits is a sixteenth of the way from one power of two to the next."""


@kernel
def column_medians(values: Float32s, used: Flags) -> Float32s:
    """Return each column's median over the `used` rows.

    Batcher's sorting network takes the same steps for every column.
    """
    ordered = np.empty_like(values)
    count = 0
    for row in range(len(values)):
        if used[row]:
            for c in range(values.shape[1]):
                ordered[count, c] = values[row, c]
            count += 1
    run = 1  # Sorted runs of this length are merged in pairs.
    while run < count:
        gap = run
        while gap:
            for first in range(gap % run, count - gap, 2 * gap):
                for row in range(first, min(first + gap, count - gap)):
                    if row ^ (row + gap) < 2 * run:
                        _put_in_order(ordered[row], ordered[row + gap])
            gap //= 2
        run *= 2
    medians = np.empty(values.shape[1], np.float32)
    for c in range(len(medians)):
        medians[c] = (ordered[(count - 1) // 2, c] + ordered[count // 2, c]) / np.float32(2)
    return medians


@inlined
def _put_in_order(low: Float32s, high: Float32s) -> None:
    for c in range(len(low)):
        a = low[c]
        b = high[c]
        low[c] = a if a < b else b
        high[c] = a if a > b else b


@kernel
def median(values: Float32s, used: Flags, least: float) -> float:
    """Return the median of the `used` values, or `least` if that is greater.

    At least one value must be used. The search counts the values under a guess, and is quickest if
    the median is near `least`.
    """
    keys = np.empty(len(values), np.int32)
    count = 0
    for i in range(len(values)):
        key = _ordinal(np.float32(values[i]).view(np.int32))
        keys[i] = key if used[i] else _HIGHEST
        count += used[i]
    floor = _ordinal(np.float32(least).view(np.int32))
    half = (count + 1) // 2
    under_floor = _count_up_to(keys, floor)
    if under_floor > count // 2:
        return least
    low = int(floor)
    reach = _FIRST_REACH
    high: int = low if under_floor == half else _HIGHEST
    while low < high:
        reach = min(2 * reach, (high - low) >> 1)
        guess = low + reach
        below = _count_up_to(keys, np.int32(guess))
        low = guess if below == half else guess + 1 if below < half else low
        high = guess if below >= half else high
    lower, upper = np.int32(_LOWEST), np.int32(_HIGHEST)
    for i in range(len(keys)):
        lower = max(lower, keys[i] if keys[i] <= np.int32(high) else np.int32(_LOWEST))
        upper = min(upper, keys[i] if keys[i] > np.int32(high) else np.int32(_HIGHEST))
    if _count_up_to(keys, lower) > count // 2:
        upper = lower
    return max((_float_of(lower) + _float_of(upper)) / 2, least)


@inlined
def _ordinal(bits: np.int32) -> np.int32:
    """Turn the bits of a float into an integer that sorts as the float does, or back again."""
    return np.int32(bits ^ (bits >> 31) & _HIGHEST)


@inlined
def _float_of(key: np.int32) -> float:
    return float(np.float64(np.int32(_ordinal(key)).view(np.float32)))


@lean_kernel
def _count_up_to(keys: NDArray[np.int32], most: np.int32) -> int:
    count = np.int32(0)
    for i in range(len(keys)):
        count = np.int32(count + (keys[i] <= most))
    return int(count)
