"""Counts of events in live time: a rate with its interval, and two rates compared."""

import math
from dataclasses import dataclass

from scipy import special

TAIL = 0.025
"""Intervals hold 95%, and a test rejects at this much in either tail."""


@dataclass(frozen=True)
class Count:
    events: int
    """Adjacent ones count as one."""
    live_s: float

    @property
    def rate_hz(self) -> float:
        return self.events / self.live_s

    @property
    def interval_hz(self) -> tuple[float, float]:
        """Garwood's: the lower quantile of Gamma(n) / T and the upper of Gamma(n + 1) / T."""
        low = special.gammaincinv(self.events, TAIL) if self.events else 0.0
        return low / self.live_s, special.gammaincinv(self.events + 1, 1 - TAIL) / self.live_s


@dataclass(frozen=True)
class Contrast:
    p_more: float
    """The chance, at one rate, that the first span has this many of the events or more."""
    p_fewer: float
    ratio_interval: tuple[float, float]
    """Of the first rate to the second. It leaves out 1 just when a p is under TAIL."""


def contrast(first: Count, second: Count) -> Contrast:
    """The conditional test: at one rate, n1 is Binomial(n1 + n2, T1 / (T1 + T2))."""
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
