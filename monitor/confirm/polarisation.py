"""Compare each pulse's linear fraction with those of its neighbours.

An uncalibrated feed and the parallactic angle change the fraction only slowly, so they cancel.
"""

import math

import numpy as np

from monitor.confirm.verdicts import KEPT_NEIGHBOURS
from monitor.jit import kernel
from monitor.records.arrays import Floats, Table

USUAL_ROTATIONS = 32
"""The usual fraction is the median from so many rotations before to those that are kept after."""
_FEWEST_PULSES = 5


@kernel
def compare_fractions(table: Table, first: int, verdicts: Table) -> None:
    """Fill in the neighbours' fractions in the verdicts of the measurements from `first` on."""
    for i in range(first, first + len(verdicts)):
        verdict = verdicts[i - first]
        around = fractions_about(table, i, USUAL_ROTATIONS)
        measured = around[np.isfinite(around)]
        if len(measured) >= _FEWEST_PULSES:
            verdict["usual_linear_fraction"] = np.median(measured)
            verdict["linear_before"] = _mean_beside(table, i, -1)
            verdict["linear_after"] = _mean_beside(table, i, 1)


@kernel
def _mean_beside(table: Table, i: int, side: int) -> float:
    """Return the mean fraction of the next rotations on one side, each weighted by its S/N^2."""
    total = weights = 0.0
    for row in table[max(i - KEPT_NEIGHBOURS, 0) : i + KEPT_NEIGHBOURS + 1]:
        is_beside = 0 < side * (row["pulse"] - table[i]["pulse"]) <= KEPT_NEIGHBOURS
        if is_beside and math.isfinite(row["linear_fraction"]):
            total += row["snr"] ** 2 * row["linear_fraction"]
            weights += row["snr"] ** 2
    return total / weights if weights else math.nan


@kernel
def fractions_about(table: Table, i: int, before: int) -> Floats:
    """Return the fraction, or NaN, of each rotation from so many before row i to the last kept."""
    fractions = np.full(before + 1 + KEPT_NEIGHBOURS, math.nan)
    for row in table[max(i - before, 0) : i + KEPT_NEIGHBOURS + 1]:
        place = before + row["pulse"] - table[i]["pulse"]
        if 0 <= place < len(fractions):
            fractions[place] = row["linear_fraction"]
    return fractions
