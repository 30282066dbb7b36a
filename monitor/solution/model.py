"""Model the TOAs about a glitch as linear terms plus timing noise.

A TOA's lead is how much earlier it came than a steady spin would have it, in seconds:

    lead = offset + rate t + drift t^2 / 2 + curve t^3 / 6 + noise
           + jump + size u + drift_step u^2 / 2 - sum of a tau exp(-u / tau)     after the glitch

where t is the time from `Toas.zero`, and u is that from the first TOA after the glitch. The lead
times the frequency is tempo2's phase. The noise is white, with an EFAC and an EQUAD, plus errors
that last for hours, and random walks in phase, frequency and spin-down.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, qr, solve_triangular
from scipy.optimize import minimize

from monitor.records.arrays import DAY_S, Floats
from monitor.solution.toas import Toas
from monitor.timing.glitch_fit import LASTING_S
from monitor.timing.kalman import PHASE_NOISE_S, RATE_NOISE_HZ
from monitor.timing.priors import Start

RATE, DRIFT, CURVE, JUMP, SIZE, DRIFT_STEP, OFFSETS = range(7)
"""These are the indices of the linear terms. From OFFSETS on, each group of TOAs has one."""

# A zero of phase is free, so its prior is many turns wide.
_FREE_S = 100.0
# Vela's F2 / F0 is about 1e-22 Hz^2, and the Crab's 4e-22.
_CURVE_HZ2 = 5e-22
# Each term of the noise is scaled from Vela's usual value by a factor. Its natural log has a
# Gaussian prior of this width.
_LN_FACTOR_WIDTHS = np.array([1.0, 3.0, 3.0, 2.0, 2.0, 2.0, 3.0])
_USUAL_EQUAD_S = 1e-5
_ROUNDING = 1e-13
# Calibration errors change with the hour angle, and would otherwise pass for quick decays.
_VISIT_S = 2 * 3600.0
USUAL_DECAY = 0.01
"""One decay usually takes this fraction of a glitch."""


@dataclass(frozen=True)
class Linear:
    """Linear terms have coefficients with Gaussian priors, of these means and widths."""

    columns: Floats
    """The columns hold the lead that each term gives each TOA, as an array of TOAs by terms."""
    means: Floats
    widths: Floats


def linear_terms(toas: Toas, size: float, size_width: float) -> Linear:
    """Return all the terms but the decays, for a glitch of about this size."""
    time_s = toas.table["time_s"]
    since_s = (time_s - toas.gap_s[1]) * toas.after
    groups = toas.table["group"][:, None] == np.unique(toas.table["group"])
    polynomial = [time_s, time_s**2 / 2, time_s**3 / 6]
    columns = np.column_stack([*polynomial, toas.after, since_s, since_s**2 / 2, groups])
    means = np.zeros(columns.shape[1])
    widths = np.full(columns.shape[1], _FREE_S)
    drift_hz = toas.derivative_hz_s / toas.frequency_hz
    means[DRIFT] = drift_hz
    means[SIZE] = size
    widths[DRIFT] = 0.02 * abs(drift_hz) + 1e-14
    widths[RATE] = 10 * toas.frequency_error_hz / toas.frequency_hz + 1e-8
    widths[RATE] += widths[DRIFT] * -toas.gap_s[0]
    widths[CURVE] = _CURVE_HZ2
    widths[SIZE] = size_width
    # This prior is thirty times as wide as Vela's usual step, so that the TOAs decide the step.
    widths[DRIFT_STEP] = widths[DRIFT] + size / (100 * DAY_S)
    # The store does not give the frequency of the model that the residuals were taken from.
    if toas.are_residuals:
        before = np.flatnonzero(~toas.after)[-9:]
        rises_s = np.diff(toas.wrapped_leads_s[before])
        rises_s -= toas.turn_s * np.rint(rises_s / toas.turn_s)
        means[RATE] = np.median(rises_s / np.diff(time_s[before]))
        widths[RATE] += abs(means[RATE])
    return Linear(columns, means, widths)


def decay_times_s(toas: Toas, per_e_fold: float) -> Floats:
    """Return the times over which a decay may go, evenly spaced in their log.

    What outlasts the TOAs after the glitch cannot be told from the lasting steps.
    """
    start_s, end_s = toas.gap_s
    shortest_s = min(LASTING_S, (end_s - start_s) / 2)
    longest_s = max(toas.table["time_s"][-1] - (start_s + end_s) / 2, 2 * shortest_s)
    count = 2 + int(per_e_fold * np.log(longest_s / shortest_s))
    return np.geomspace(shortest_s, longest_s, count)


def decay_columns(toas: Toas, decays_s: Floats) -> Floats:
    """Return the leads of decays that each add 1 to the rate at the first TOA after the glitch."""
    since_s = (toas.table["time_s"][:, None] - toas.gap_s[1]).clip(0)
    return np.asarray(-decays_s * np.exp(-since_s / decays_s) * toas.after[:, None])


@dataclass(frozen=True)
class Noise:
    """The noise is a sum of covariance matrices of the TOAs' leads, in s^2."""

    terms: Floats
    """`terms` holds each covariance at its usual strength, as terms by TOAs by TOAs."""
    ln_factors: Floats

    def covariance(self, terms: slice = slice(None)) -> Floats:
        covariance = np.tensordot(np.exp(self.ln_factors[terms]), self.terms[terms], 1)
        # Beside a strong recovery the white noise is lost in rounding, so a floor takes its place.
        return np.asarray(covariance + np.diag(_ROUNDING * covariance.diagonal()))


TERMS = len(_LN_FACTOR_WIDTHS)
WHITE = slice(0, 3)
RED = slice(3, 6)
WITHOUT_RECOVERY = slice(0, 6)
"""These slices choose among the terms of the noise.

In order, the terms are EFAC, EQUAD, a visit's own errors, three random walks and the recovery.
"""


def noise_terms(toas: Toas, size: float) -> Floats:
    """Return the terms of a Noise. Until its decays are known, a glitch's recovery is one of them.

    The random walks run out both ways from `zero`. With s the lesser of two times on one side, and
    d their difference, a walk that is integrated n times has the covariance

        s,    s^3 / 3 + s^2 d / 2,    s^5 / 20 + s^4 d / 8 + s^3 d^2 / 12       for n = 0, 1, 2.
    """
    time_s = toas.table["time_s"]
    s = np.minimum.outer(np.abs(time_s), np.abs(time_s)) * np.equal.outer(toas.after, toas.after)
    d = np.abs(np.subtract.outer(time_s, time_s))
    decays = USUAL_DECAY * size * decay_columns(toas, decay_times_s(toas, 1))
    return np.array(
        [
            np.diag(toas.table["error_s"] ** 2),
            np.eye(len(time_s)) * _USUAL_EQUAD_S**2,
            np.exp(-((d / _VISIT_S) ** 2) / 2) * _USUAL_EQUAD_S**2,
            PHASE_NOISE_S * s,
            RATE_NOISE_HZ * s**2 * (s / 3 + d / 2),
            Start._field_defaults["drift_noise_hz3"] * s**3 * (s**2 / 20 + s * d / 8 + d**2 / 12),
            decays @ decays.T,
        ]
    )


class Whitened:
    """A whitened model fits the linear terms to any leads, under one covariance."""

    def __init__(self, linear: Linear, covariance: Floats) -> None:
        self.linear = linear
        self._lower = cholesky(covariance, lower=True)
        scaled = solve_triangular(self._lower, linear.columns * linear.widths, lower=True)
        self._basis, self._upper = qr(np.vstack([scaled, np.eye(scaled.shape[1])]), mode="economic")

    @property
    def ln_determinant(self) -> float:
        """Return ln det of the leads' covariance, with the linear terms integrated out."""
        return 2 * float(
            sum(np.log(np.abs(m.diagonal())).sum() for m in (self._lower, self._upper))
        )

    def fit(self, leads_s: Floats) -> tuple[Floats, Floats]:
        """Return the coefficients, and the residuals whose squares add up to chi^2.

        The leads may have a second axis. The leads that the priors' means give must already have
        been subtracted.
        """
        white = solve_triangular(self._lower, leads_s, lower=True)
        white = np.concatenate([white, np.zeros((len(self._upper), *white.shape[1:]))])
        along = self._basis.T @ white
        coefficients = self.spread @ along
        return coefficients, white - self._basis @ along

    def unfitted_s(self, leads_s: Floats) -> Floats:
        """Return the leads less their best fit, which keeps the digits that weighing them needs."""
        leads_s = leads_s - self.linear.columns @ self.linear.means
        return np.asarray(leads_s - self.linear.columns @ self.fit(leads_s)[0])

    @property
    def spread(self) -> Floats:
        """Return the matrix that makes unit Gaussians into the errors of the coefficients."""
        return np.asarray(self.linear.widths[:, None] * np.linalg.inv(self._upper))

    def precision(self) -> Floats:
        """Return the inverse of the leads' covariance, with the linear terms integrated out."""
        _, residuals = self.fit(np.eye(len(self._lower)))
        return np.asarray(residuals.T @ residuals)


def fit_noise(linear: Linear, noise: Noise, leads_s: Floats) -> Noise:
    """Return the likeliest noise, starting from the one given."""
    leads_s = Whitened(linear, noise.covariance()).unfitted_s(leads_s)

    def cost(ln_factors: Floats) -> tuple[float, Floats]:
        whitened = Whitened(linear, Noise(noise.terms, ln_factors).covariance())
        precision = whitened.precision()
        weighed = precision @ leads_s
        slopes = np.tensordot(noise.terms, precision - np.outer(weighed, weighed), 2)
        pulls = ln_factors / _LN_FACTOR_WIDTHS
        value = leads_s @ weighed + whitened.ln_determinant + pulls @ pulls
        return value / 2, np.exp(ln_factors) * slopes / 2 + pulls / _LN_FACTOR_WIDTHS

    bounds = [(-4 * width, 8 * width) for width in _LN_FACTOR_WIDTHS]
    options = {"maxfun": 40, "gtol": 0.1}
    best = minimize(cost, noise.ln_factors, jac=True, bounds=bounds, options=options)
    return Noise(noise.terms, best.x)
