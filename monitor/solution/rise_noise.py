"""Fit the noise in single pulses' arrival times.

The covariance of pulses i and j, in s^2, is

    C_ij = (white + radiometer / snr_i^2) delta_ij
           + sum over k of exp(-lag / tau_k) (a_k + b_k cos(2 lag / tau_k))

with lag = |t_i - t_j|. The times tau_k are fixed, from one rotation to some minutes, and the
variances are fitted. The cosines let the spectrum have bumps, as where subpulses drift.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.linalg import orth
from scipy.ndimage import median_filter
from scipy.optimize import nnls

from monitor.records.arrays import Floats, Integers
from monitor.solution.pulses import SMOOTHING_PULSES, PulseTimes

_OUTLIER_SIGMA = 4.5
_LONGEST_CORRELATION_S = 300.0
# Terms whose times are a factor of 2 apart add up to any smooth spectrum.
_CORRELATION_RATIO = 2.0
_BANDS = 48
# Fitting the spin leaves too little of waves with fewer cycles than this in the data.
_FEWEST_CYCLES = 3
_REWEIGHTINGS = 8
# Each term's prior is uniform in the logarithm over this range, in units of one pulse's variance.
_VARIANCE_RANGE = 1e-10, 100.0
_SWEEPS = 3000


@dataclass(frozen=True)
class Noise:
    """The noise of single pulses has a part that goes with the S/N, and a stationary part."""

    weight: Floats
    """A pulse's weight is one over its variance in s^2, and is 0 for an outlier."""
    radiometer_s2: Floats
    """The radiometer noise is the part of each pulse's variance that goes with its S/N."""
    turn: Integers
    """`turn` numbers each pulse's rotation, from the first."""
    autocovariance_s2: Floats
    """The autocovariance is the rest of the covariance, at each lag in rotations."""

    def covariance_s2(self, bins: Integers) -> Floats:
        """Return the covariance of the weighted means of the pulses in each bin."""
        share = self.weight / np.bincount(bins, self.weight)[bins]
        size = _padded_size(self.turn)
        spectrum = _spectrum(self.autocovariance_s2, size)
        rows = []
        for each in range(bins.max() + 1):
            own = np.bincount(self.turn, share * (bins == each))
            rows.append(np.bincount(bins, share * irfft(rfft(own, size) * spectrum)[self.turn]))
        return np.asarray(rows + np.diag(np.bincount(bins, share**2 * self.radiometer_s2)), float)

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
            f"The noise's correlation was fitted out to {_LONGEST_CORRELATION_S:.0f} s. Single "
            f"{scatter}, and neighbours have a correlation of "
            f"{self.autocovariance_s2[1] / variance_s2:.2f}. Over a minute they average down like "
            f"white noise of {1e3 * math.sqrt(minute_s2):.3g} ms."
        )


def fit_noise(pulses: PulseTimes, spin: Floats, correlated: bool) -> Noise:
    """Fit the noise to what is left of the residuals when the columns of `spin` are fitted."""
    weight, radiometer_s2 = _weights(pulses)
    turn = np.rint((pulses.time_s - pulses.time_s[0]) / pulses.period_s).astype(np.int64)
    lags = np.arange(turn[-1] + 1)
    terms = [lags == 0]
    if correlated:
        count = 1 + round(math.log(_LONGEST_CORRELATION_S / pulses.period_s, _CORRELATION_RATIO))
        for scale in np.geomspace(1, _LONGEST_CORRELATION_S / pulses.period_s, count):
            terms += [np.exp(-lags / scale), np.exp(-lags / scale) * np.cos(2 * lags / scale)]
    bands, modes = _band_powers(pulses.residual_s, weight, turn, spin, terms)
    variances_s2 = _mean_variances_s2(bands[0], bands[1:], modes, 1 / weight.max())
    # The radiometer's noise is a part of the white term, and so can be no more than that.
    mean_s2 = np.average(radiometer_s2, weights=weight**2)
    if mean_s2 > variances_s2[0]:
        radiometer_s2 *= variances_s2[0] / mean_s2
    variances_s2[0] -= min(mean_s2, variances_s2[0])
    return Noise(weight, radiometer_s2, turn, variances_s2 @ terms)


def _mean_variances_s2(power: Floats, terms: Floats, modes: Floats, pulse_s2: float) -> Floats:
    """Return the posterior mean of each term's variance, from a Metropolis chain.

    Whittle's ln L is -sum over bands of modes (ln E + power / E), with E the terms' sum. Its
    maximum would leave out slow noise that a short observation can neither show nor exclude.
    """
    random = np.random.default_rng(0)
    least_s2, most_s2 = np.multiply(_VARIANCE_RANGE, pulse_s2)
    variances_s2 = np.full(len(terms), 10 * least_s2)
    variances_s2[0] = pulse_s2
    ln_likelihood = -math.inf
    chain = []
    for _ in range(_SWEEPS):
        # A term may be known to a percent, or not at all, so the steps are of all sizes.
        ln_steps = random.normal(0, 10 ** random.uniform(-2, 1, len(terms)))
        for term, ln_step in enumerate(ln_steps):
            trial_s2 = variances_s2.copy()
            trial_s2[term] *= math.exp(ln_step)
            expected = trial_s2 @ terms
            ln_trial = -modes @ (np.log(expected) + power / expected)
            allowed = least_s2 < trial_s2[term] < most_s2
            if allowed and ln_trial > ln_likelihood - random.exponential():
                variances_s2 = trial_s2
                ln_likelihood = ln_trial
        chain.append(variances_s2)
    return np.asarray(np.mean(chain[_SWEEPS // 4 :], axis=0))


def _weights(pulses: PulseTimes) -> tuple[Floats, Floats]:
    """Fit a + b / snr^2 to the squared scatter, and return the weights and the term in b.

    A weight is the inverse of the fitted variance, or 0 for an outlier.
    """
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


def _band_powers(
    residual_s: Floats, weight: Floats, turn: Integers, spin: Floats, terms: list[Floats]
) -> tuple[Floats, Floats]:
    """Return the power of the weighted residuals and of each term, in bands of Fourier frequency.

    The number of independent modes in each band is returned too.

    A term C(lag) has the mean periodogram FT(C W), where W is the weights' own autocorrelation,
    so gaps bias nothing. The power that fitting the spin takes out is allowed for.
    """
    size = _padded_size(turn)

    def power_of(values: Floats) -> Floats:
        return np.asarray(np.abs(rfft(np.bincount(turn, values), size)) ** 2)

    root = np.sqrt(weight)
    scaled = spin * root[:, None]
    basis = orth(scaled / np.linalg.norm(scaled, axis=0).clip(1e-300))
    left = residual_s * root - basis @ (basis.T @ (residual_s * root))
    kept = 1 - sum(power_of(root * column) for column in basis.T) / weight.sum()
    pairs = irfft(power_of(weight))[: turn[-1] + 1]
    spectra = [power_of(root * left), *(kept * _spectrum(term * pairs, size) for term in terms)]
    lowest = _FEWEST_CYCLES * size / len(pairs)
    edges = np.unique(np.geomspace(lowest, size // 2, _BANDS).astype(int))[:-1]
    counts = np.add.reduceat(kept, edges)
    return np.add.reduceat(spectra, edges, axis=1) / counts, counts * len(pairs) / size


def _padded_size(turn: Integers) -> int:
    """Return an even length of transform in which no lag wraps round."""
    return 2 * int(next_fast_len(int(turn[-1]) + 1, real=True))


def _spectrum(autocovariance: Floats, size: int) -> Floats:
    """Return the Fourier transform of an even function, given from lag 0 on."""
    return np.asarray(2 * rfft(autocovariance, size).real - autocovariance[0])
