"""The noise in single pulses' arrival times. Between pulses i and j its covariance, in s^2, is

    C_ij = (white + radiometer / snr_i^2) delta_ij + sum over k of v_k exp(-|t_i - t_j| / tau_k)

The times tau_k are fixed, from one rotation to some minutes, and the variances are fitted.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.ndimage import median_filter
from scipy.optimize import nnls

from monitor.records.arrays import Floats, Integers
from monitor.solution.pulses import SMOOTHING_PULSES, PulseTimes

_OUTLIER_SIGMA = 4.5
_LONGEST_CORRELATION_S = 300.0
# Exponentials whose times are a factor of 3 apart add up to any smooth, falling spectrum.
_CORRELATION_RATIO = 3.0
_BANDS = 48
# Fitting the spin takes the power out of waves with fewer cycles than this in the data.
_FEWEST_CYCLES = 3
_REWEIGHTINGS = 8


@dataclass(frozen=True)
class Noise:
    weight: Floats
    """One over each pulse's variance in s^2, and 0 for an outlier."""
    radiometer_s2: Floats
    """The part of each pulse's variance that goes with its S/N."""
    turn: Integers
    """Each pulse's rotation, from the first."""
    autocovariance_s2: Floats
    """The rest of the covariance, at each lag in rotations."""

    def covariance_s2(self, bins: Integers) -> Floats:
        """Return the covariance of the weighted means of the pulses in each bin."""
        share = self.weight / np.bincount(bins, self.weight)[bins]
        size = _padded_size(self.turn)
        spectrum = _spectrum(self.autocovariance_s2, size)
        rows = []
        for each in range(bins.max() + 1):
            own = np.bincount(self.turn, share * (bins == each))
            rows.append(np.bincount(bins, share * irfft(rfft(own, size) * spectrum)[self.turn]))
        return np.array(rows) + np.diag(np.bincount(bins, share**2 * self.radiometer_s2))

    def describe(self, period_s: float) -> str:
        """Return a sentence that names the model, with its figures."""
        variance_s2 = self.autocovariance_s2[0] + np.median(self.radiometer_s2)
        scatter = f"pulses scatter by {1e3 * math.sqrt(variance_s2):.3g} ms"
        if not self.autocovariance_s2[1:].any():
            return f"White noise: {scatter}."
        lags = np.arange(1, len(self.autocovariance_s2))
        overlaps = (1 - lags * period_s / 60).clip(0)
        minute_s2 = variance_s2 + 2 * overlaps @ self.autocovariance_s2[1:]
        return (
            f"Correlated noise, fitted from one pulse to {_LONGEST_CORRELATION_S:.0f} s: "
            f"{scatter}, with a correlation of {self.autocovariance_s2[1] / variance_s2:.2f} "
            f"at one pulse, and average down over a minute as if by "
            f"{1e3 * math.sqrt(minute_s2):.3g} ms."
        )


def fit_noise(pulses: PulseTimes, spin: Floats, correlated: bool) -> Noise:
    """Fit the noise to what is left of the residuals when the columns of `spin` are fitted."""
    weight, radiometer_s2 = _weights(pulses)
    root = np.sqrt(weight)
    scaled = spin * root[:, None]
    scaled /= np.linalg.norm(scaled, axis=0).clip(1e-300)
    left = pulses.residual_s * root
    left -= scaled @ np.linalg.lstsq(scaled, left)[0]

    turn = np.rint((pulses.time_s - pulses.time_s[0]) / pulses.period_s).astype(np.int64)
    lags = np.arange(turn[-1] + 1)
    longest = max(_LONGEST_CORRELATION_S / pulses.period_s, _CORRELATION_RATIO)
    scales = np.geomspace(1, longest, 1 + round(math.log(longest, _CORRELATION_RATIO)))
    terms = np.array([lags == 0, *(np.exp(-lags / scale) for scale in scales if correlated)], float)
    variances_s2 = _fit_spectrum(turn, weight, left * root, radiometer_s2, terms)
    return Noise(weight, radiometer_s2, turn, variances_s2 @ terms)


def _weights(pulses: PulseTimes) -> tuple[Floats, Floats]:
    """Fit a + b / snr^2 to the squared scatter. Return its inverse, 0 at outliers, and b's term."""
    level_s = median_filter(pulses.residual_s, SMOOTHING_PULSES, mode="mirror")
    squares_s2 = (pulses.residual_s - level_s) ** 2
    terms = np.column_stack([np.ones(len(level_s)), np.nan_to_num(pulses.snr.clip(1) ** -2)])
    # The median square of a unit Gaussian is 0.455. No pulse is timed to a nanosecond.
    variance_s2 = np.full(len(level_s), max(np.median(squares_s2) / 0.455, 1e-18))
    for _ in range(_REWEIGHTINGS):
        weight = (squares_s2 < _OUTLIER_SIGMA**2 * variance_s2) / variance_s2
        parts_s2 = nnls(terms * weight[:, None], squares_s2 * weight)[0]
        variance_s2 = (terms @ parts_s2).clip(1e-18)
    return weight, terms[:, 1] * parts_s2[1]


def _fit_spectrum(
    turn: Integers, weight: Floats, weighted: Floats, radiometer_s2: Floats, terms: Floats
) -> Floats:
    """Return the variance in s^2 of each term of the autocorrelation, by Whittle's likelihood.

    The periodogram of the weighted residuals has the mean FT(C(lag) W(lag)), where W is the
    weights' own autocorrelation, so gaps bias nothing. Its scatter is in proportion to its mean,
    so least squares, reweighted by that mean, finds the greatest likelihood.
    """
    size = _padded_size(turn)
    pairs = irfft(np.abs(rfft(np.bincount(turn, weight), size)) ** 2)[: terms.shape[1]]
    power = np.abs(rfft(np.bincount(turn, weighted), size)) ** 2
    spectra = np.array([power, *(_spectrum(term * pairs, size) for term in terms)])
    lowest = _FEWEST_CYCLES * size / terms.shape[1]
    edges = np.unique(np.geomspace(lowest, len(power), _BANDS).astype(int))
    counts = np.diff(edges)
    bands = np.add.reduceat(spectra, edges[:-1], axis=1) / counts
    known = weight**2 @ radiometer_s2
    expected = np.full(len(counts), power.mean())
    for _ in range(_REWEIGHTINGS):
        root = np.sqrt(counts) / expected
        variances_s2 = nnls((bands[1:] * root).T, (bands[0] - known) * root)[0]
        expected = variances_s2 @ bands[1:] + known
    return np.asarray(variances_s2)


def _padded_size(turn: Integers) -> int:
    """Return an even length of transform in which no lag wraps round."""
    return 2 * int(next_fast_len(int(turn[-1]) + 1, real=True))


def _spectrum(autocovariance: Floats, size: int) -> Floats:
    """Return the Fourier transform of an even function, given from lag 0 on."""
    return np.asarray(2 * rfft(autocovariance, size).real - autocovariance[0])
