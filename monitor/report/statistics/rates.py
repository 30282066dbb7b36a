"""Test the events in live time: their rate, two rates compared, and the waits between them."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Literal

import numpy as np
from scipy import special

from monitor.records.arrays import Floats

TAIL = 0.025
"""Intervals hold 95%, and a test rejects at this much in either tail."""
FEWEST_WAITS = 3
TELLING_WAITS = 20
"""With fewer waits than this, even a marked departure from Poisson would often pass."""
# Beyond this many terms a sum of uniforms is normal to 1 part in 1000 of a tail of 2.5%.
_EXACT_TERMS = 200


@dataclass(frozen=True)
class Count:
    events: int
    """Adjacent events count as one."""
    live_s: float

    @property
    def rate_hz(self) -> float:
        return self.events / self.live_s

    @property
    def interval_hz(self) -> tuple[float, float]:
        """Return Garwood's interval, from a quantile of Gamma(n) / T to one of Gamma(n + 1) / T."""
        low = special.gammaincinv(self.events, TAIL) if self.events else 0.0
        return low / self.live_s, special.gammaincinv(self.events + 1, 1 - TAIL) / self.live_s


@dataclass(frozen=True)
class Contrast:
    p_more: float
    """If the rates are equal, this is the chance that the first span has so many events or more."""
    p_fewer: float
    ratio_interval: tuple[float, float]
    """This bounds the first rate over the second. It excludes 1 exactly when a p is under TAIL."""


def contrast(first: Count, second: Count) -> Contrast:
    """Compare two rates. If they are equal, n1 is Binomial(n1 + n2, T1 / (T1 + T2))."""
    n1 = first.events
    n2 = second.events
    share = first.live_s / (first.live_s + second.live_s)
    low = special.betaincinv(n1, n2 + 1, TAIL) if n1 else 0.0
    high = special.betaincinv(n1 + 1, n2, 1 - TAIL) if n2 else 1.0
    scale = second.live_s / first.live_s
    return Contrast(
        float(special.betainc(n1, n2 + 1, share)) if n1 else 1.0,
        float(special.betainc(n2, n1 + 1, 1 - share)) if n2 else 1.0,
        (scale * low / (1 - low), scale * high / (1 - high) if n2 else math.inf),
    )


@dataclass(frozen=True)
class Waiting:
    waits: int
    mean_s: float
    gini: float
    """The Gini index is 0 for equal waits, 1/2 for a Poisson process, and near 1 for tight
    clusters."""
    p_clustered: float
    p_periodic: float

    @property
    def pattern(self) -> Literal["clustered", "periodic", "poisson"]:
        if self.p_clustered < TAIL:
            return "clustered"
        return "periodic" if self.p_periodic < TAIL else "poisson"


def classify_waits(waits_s: Floats) -> Waiting | None:
    """Test whether waits are those of a Poisson process, or return None if they are too few.

    The Gini index of m waits is G = sum over pairs of |w_i - w_j| / ((m - 1) sum of w). For
    exponential waits of any rate, (m - 1) G is exactly a sum of m - 1 uniform variables.
    """
    count = len(waits_s)
    if count < FEWEST_WAITS:
        return None
    total = float(np.sort(waits_s) @ np.arange(1 - count, count, 2) / waits_s.sum())
    terms = count - 1
    tails = _sum_below(terms - total, terms), _sum_below(total, terms)
    return Waiting(count, float(waits_s.mean()), total / terms, *tails)


def _sum_below(x: float, terms: int) -> float:
    """Return the chance that a sum of uniform variables is under x (the Irwin-Hall distribution).

    The series is summed in whole numbers, because its terms nearly cancel.
    """
    if terms > _EXACT_TERMS:
        return float(special.ndtr((x - terms / 2) / math.sqrt(terms / 12)))
    top, bottom = x.as_integer_ratio()
    series = sum(
        (-1) ** k * math.comb(terms, k) * (top - k * bottom) ** terms
        for k in range(math.floor(x) + 1)
    )
    return float(Fraction(series, bottom**terms * math.factorial(terms)))
