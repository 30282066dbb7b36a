"""Whether the waits between events are those of a Poisson process."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Literal

import numpy as np
from scipy import special

from monitor.records.arrays import Floats
from monitor.report.statistics.rates import TAIL

FEWEST_WAITS = 3
TELLING_WAITS = 20
"""With fewer, even a marked departure from Poisson would often pass."""
# Beyond this many terms a sum of uniforms is normal to 1 part in 1000 of a tail of 2.5%.
_EXACT_TERMS = 200


@dataclass(frozen=True)
class Waiting:
    waits: int
    mean_s: float
    gini: float
    """0 if all the waits are equal, 1/2 for a Poisson process, and near 1 for tight clusters."""
    p_clustered: float
    p_periodic: float

    @property
    def verdict(self) -> Literal["clustered", "periodic", "poisson"]:
        if self.p_clustered < TAIL:
            return "clustered"
        return "periodic" if self.p_periodic < TAIL else "poisson"


def judge_waits(waits_s: Floats) -> Waiting | None:
    """By the Gini index of m waits, G = sum over pairs of |w_i - w_j| / ((m - 1) sum of w).

    For exponential waits of any rate, (m - 1) G is exactly a sum of m - 1 uniform variables.
    """
    count = len(waits_s)
    if count < FEWEST_WAITS:
        return None
    total = float(np.sort(waits_s) @ np.arange(1 - count, count, 2) / waits_s.sum())
    terms = count - 1
    tails = _sum_below(terms - total, terms), _sum_below(total, terms)
    return Waiting(count, float(waits_s.mean()), total / terms, *tails)


def _sum_below(x: float, terms: int) -> float:
    """The Irwin-Hall distribution, in whole numbers because its series cancels."""
    if terms > _EXACT_TERMS:
        return float(special.ndtr((x - terms / 2) / math.sqrt(terms / 12)))
    top, bottom = x.as_integer_ratio()
    series = sum(
        (-1) ** k * math.comb(terms, k) * (top - k * bottom) ** terms
        for k in range(math.floor(x) + 1)
    )
    return float(Fraction(series, bottom**terms * math.factorial(terms)))
