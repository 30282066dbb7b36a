"""How far a glitch's recovery may move the frequency from one TOA to the next.

A history whose glitch is small expects little recovery, and so predicts sharply. Left so, the least
alias of a glitch would win with no TOA in its favour. So between visits, where turns can be
miscounted, all the histories of one glitch expect the same recovery.
"""

import math

import numpy as np

from monitor.jit import kernel, lean_kernel
from monitor.records.arrays import Floats, Integers
from monitor.records.chunks import OBSERVATION_GAP_S
from monitor.timing.histories import Histories, Reading
from monitor.timing.kalman import SIZE
from monitor.timing.priors import RECOVERY, RECOVERY_START_S


@kernel
def recoveries(old: Histories, reading: Reading) -> Floats:
    """Return the variance that each history's rate gains: (RECOVERY size)^2 ln(new age / age)."""
    tags = old.tags
    span_s = abs(reading.elapsed_s)
    own = np.zeros(len(tags))
    for i in range(len(tags)):
        age_s = tags[i]["glitch_age_s"] + tags[i]["glitch_gap_s"] / 2 + RECOVERY_START_S
        size_squared = old.means[i, SIZE] ** 2 + old.covs[i, SIZE, SIZE]
        own[i] = RECOVERY**2 * size_squared * math.log1p(span_s / age_s)
    if span_s <= OBSERVATION_GAP_S:
        return own
    order = np.argsort(own, kind="mergesort")
    chances = np.exp(tags["ln_weight"])
    # Nor may a history escape the announced glitch's recovery by taking a later, tiny glitch.
    of_told = _median(own, order, chances * tags["told"])
    shared = np.empty(len(tags))
    for i in range(len(tags)):
        of_same_glitch = chances * (tags["glitch_toas"] == tags[i]["glitch_toas"])
        shared[i] = max(_median(own, order, of_same_glitch), of_told * tags[i]["told"])
    return shared


@lean_kernel
def _median(values: Floats, order: Integers, weights: Floats) -> float:
    """Return the weighted median of some values, given the order that sorts them."""
    left = 0.0
    for weight in weights:
        left += weight / 2
    for i in order:
        left -= weights[i]
        if left <= 0:
            return float(values[i])
    return 0.0
