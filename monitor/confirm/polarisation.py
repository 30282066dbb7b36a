"""Setting each pulse's linear fraction beside those of its neighbours.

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
    """Fill in the verdicts of the measurements from `first` on."""
    for i in range(first, first + len(verdicts)):
        verdict = verdicts[i - first]
        around = fractions_about(table, i, -USUAL_ROTATIONS, KEPT_NEIGHBOURS)
        measured = around[np.isfinite(around)]
        if len(measured) >= _FEWEST_PULSES:
            verdict["usual_linear_fraction"] = np.median(measured)
            verdict["linear_before"] = np.nanmean(fractions_about(table, i, -KEPT_NEIGHBOURS, -1))
            verdict["linear_after"] = np.nanmean(fractions_about(table, i, 1, KEPT_NEIGHBOURS))


@kernel
def fractions_about(table: Table, i: int, earliest: int, latest: int) -> Floats:
    """Return the linear fraction of each rotation in a range about row i, or NaN if it has none."""
    fractions = np.full(latest - earliest + 1, math.nan)
    for row in table[max(i + min(earliest, 0), 0) : i + max(latest, 0) + 1]:
        place = row["pulse"] - table[i]["pulse"] - earliest
        if 0 <= place < len(fractions):
            fractions[place] = row["linear_fraction"]
    return fractions
