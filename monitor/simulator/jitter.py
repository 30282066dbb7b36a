"""Simulate the pulse-to-pulse scatter of arrival times, correlated as Vela's is."""

import numpy as np
from scipy.signal import lfilter

from monitor.records.arrays import Floats

VELA_JITTER_S = 0.253e-3

# Each term is a share of the variance and a correlation at lag 1, and the first is white. They are
# fitted to the autocorrelation of Vela's arrival times before the 2016 glitch: 0.19, 0.11, 0.086,
# 0.069, 0.063, 0.03 and 0.016 at lags 1, 2, 3, 4, 5, 8 and 20.
_TERMS = ((0.59, 0.0), (0.30, 0.30), (0.11, 0.88))


def jitter(n: int, rng: np.random.Generator, rms_s: float = VELA_JITTER_S) -> Floats:
    """Return the residuals in seconds of `n` consecutive pulses, stationary from the first.

    The autocorrelation at lag k > 0 is 0.30 * 0.30^k + 0.11 * 0.88^k, so long averages scatter
    1.7 times more than those of white noise would.
    """
    residual_s = np.zeros(n)
    for share, correlation in _TERMS:
        term = autoregress(rng.standard_normal(n), correlation, rng.standard_normal())
        residual_s += rms_s * np.sqrt(share) * term
    return residual_s


def autoregress(white: Floats, correlation: float, previous: float) -> Floats:
    """Return x[i] = r x[i-1] + sqrt(1 - r^2) white[i], going on from x[-1] = `previous`.

    Here r is `correlation`. The result has the same variance as `white`.
    """
    gain = np.sqrt(1 - correlation**2)
    series: Floats = lfilter([gain], [1, -correlation], white, zi=[correlation * previous])[0]
    return series
