"""Work out how often a Poisson background of uncertain rate makes a burst."""

import math

from monitor.jit import kernel
from monitor.records.arrays import Floats

# This floor keeps a false-alarm rate that underflows fit for a logarithmic axis.
LEAST_FAR_HZ = 1e-99

# No larger burst is tried. Twice the usual rate, for this many pulses, has a chance of 1 in 10^9.
MOST_RUNS = 64
_HARMONIC_SUM = sum(1 / m for m in range(1, MOST_RUNS))


@kernel
def chance_of_at_least(count: int, span_s: float, shape: float, exposure_s: float) -> float:
    """Return P(N >= count) for the events in `span_s`, at a rate from Gamma(shape, exposure_s).

    N is negative binomial: with x = span / (span + exposure), P(0) = (1 - x)^shape and
    P(n + 1) = P(n) x (shape + n) / (n + 1).
    """
    x = span_s / (span_s + exposure_s)
    term = math.exp(-shape * math.log1p(span_s / exposure_s))
    below = 0.0
    for n in range(count):
        below += term
        term *= x * (shape + n) / (n + 1)
    if below < 0.999:
        return 1 - below
    # The difference would lose a small tail to rounding.
    tail = 0.0
    n = count
    while term > 1e-12 * tail:
        tail += term
        term *= x * (shape + n) / (n + 1)
        n += 1
    return tail


@kernel
def burst_far_hz(spans_s: Floats, shape: float, exposure_s: float) -> tuple[float, int]:
    """Return an event's false-alarm rate, and how many earlier events its rarest burst holds.

    `spans_s[m - 1]` is the live time back to the m-th event before it. Chance makes an event with
    m others that close at the rate E[r P(N >= m | r)] = (shape / exposure) p_m, where p_m is the
    tail under Gamma(shape + 1, exposure). Trying every m is paid for by giving each the share
    1 / (H m) of the false alarms, where H makes the shares add up to 1:

        far = (shape / exposure) min(1, min_m H m p_m)
    """
    least = 1.0
    earlier = 0
    for m in range(1, len(spans_s) + 1):
        chance = _HARMONIC_SUM * m * chance_of_at_least(m, spans_s[m - 1], shape + 1, exposure_s)
        if chance < least:
            least = chance
            earlier = m
    return max(least * shape / exposure_s, LEAST_FAR_HZ), earlier
