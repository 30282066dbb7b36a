"""Compute the likelihood of one window of flux, with the baseline and sigma integrated out.

Both have flat priors of unit density, the baseline's being in an orthonormal basis. With n bins,
m terms of the baseline and dof = n - m - 1,

    L = (2 pi)^(-(n - m) / 2) Gamma(dof / 2) (RSS / 2)^(-dof / 2) / 2

A prior file may give sigma, or a term of the baseline, a prior of its own. That one is then a
parameter, and with sigma as one, L = (2 pi sigma^2)^(-(n - m) / 2) exp(-RSS / (2 sigma^2)).
"""

import math
from collections.abc import Collection, Sequence

import numpy as np

from monitor.jit import kernel
from monitor.records.arrays import Float32s, Floats, Integers
from monitor.records.shapelet import Prior
from monitor.shapelet.pyramid import baseline_basis

# At this many widths from its centre, any order is under exp(-x^2 / 2) = 2e-8 of its peak.
_REACH = 6.0


def shapelet_names(shapelet: int, orders: int) -> list[str]:
    """Return kookaburra's names for the parameters of one shapelet."""
    return [f"{name}_S{shapelet}" for name in ("toa", "beta", *(f"C{i}" for i in range(orders)))]


def pulse_names(prior: Prior) -> list[str]:
    return [name for shapelet in enumerate(prior.shapelets) for name in shapelet_names(*shapelet)]


def noise_names(prior: Prior) -> list[str]:
    return [*(f"B{term}" for term in range(prior.baseline_terms)), "sigma"]


class Likelihood:
    """A likelihood maps the values of the parameters in `names` to ln L.

    Times run from the window's first bin.

    `bin_width` is in the unit of those times. `given` names the terms of the baseline, or sigma,
    that are not to be integrated out. `excess_variance` is as in `quadrature.posterior_of`.
    """

    def __init__(
        self,
        flux: Floats | Float32s,
        bin_width: float,
        prior: Prior,
        excess_variance: float = 0.0,
        given: Collection[str] = (),
    ) -> None:
        bins = len(flux)
        terms = prior.baseline_terms
        self.prior = prior
        self.bin_width = bin_width
        self.given = [name for name in noise_names(prior) if name in given]
        self._pulse_names = pulse_names(prior)
        self.names = self._pulse_names + self.given
        self._half_span = (bins - 1) / 2 * bin_width
        self._x = np.linspace(-1, 1, bins)
        self._given_terms = [term for term in range(terms) if f"B{term}" in given]
        self._free_terms = [term for term in range(terms) if f"B{term}" not in given]
        self._basis = baseline_basis(bins, terms)
        if self._given_terms:
            powers = np.power.outer(self._x, self._free_terms)
            self._basis = np.ascontiguousarray(np.linalg.qr(powers)[0].T)
        # The offset is subtracted exactly, as the projection would round a large one into the
        # noise.
        self._offset = float(flux[0]) if 0 in self._free_terms else 0.0
        self._flux = flux.astype(np.float64) - self._offset
        self._residual = self._about_baseline(self._flux)
        self._excess = bins * excess_variance
        self.noise = math.sqrt((self._residual.var() + excess_variance) * bin_width)
        """`noise` is roughly sigma times the square root of a bin's width."""
        self._freedom = bins - len(self._free_terms)
        self._orders = np.array(prior.shapelets)
        self._work = np.empty((5, bins))
        self._ln_norm = -self._freedom / 2 * math.log(2 * math.pi)
        if "sigma" not in given:
            self._ln_norm += math.lgamma((self._freedom - 1) / 2) - math.log(2)

    def __call__(self, values: Floats) -> float:
        if "sigma" not in self.given:
            return self._ln_norm - (self._freedom - 1) / 2 * math.log(self._rss(values) / 2)
        variance = max(float(values[-1]) ** 2, 1e-200)
        return (
            self._ln_norm - (self._freedom * math.log(variance) + self._rss(values) / variance) / 2
        )

    def without_pulse(self, given: Sequence[float] | Floats = ()) -> float:
        """Return ln L of the null model. With no parameters given, that is also its evidence."""
        nothing = [float(name.startswith("beta")) for name in self._pulse_names]
        return self(np.array([*nothing, *given]))

    def draw_noise(self, samples: Floats, rng: np.random.Generator) -> Floats:
        """Draw the baseline and sigma from their posterior, once for each row of samples.

        RSS / sigma^2 is a chi-square with dof degrees of freedom. Given sigma, the baseline is
        a Gaussian. The columns are in the order of `noise_names`.
        """
        drawn = np.empty((len(samples), self.prior.baseline_terms + 1))
        to_powers = self._basis_as_powers()
        for values, row in zip(samples, drawn, strict=True):
            sigma = math.sqrt(self._rss(values) / rng.chisquare(self._freedom - 1))
            row[-1] = values[-1] if "sigma" in self.given else sigma
            left = self._flux - self._work[0] - self._given_baseline(values)
            weights = self._basis @ left + row[-1] * rng.normal(size=len(self._basis))
            row[self._free_terms] = to_powers @ weights
            row[self._given_terms] = values[len(self._pulse_names) :][: len(self._given_terms)]
        drawn[:, 0] += self._offset
        return drawn

    def _basis_as_powers(self) -> Floats:
        """Return the matrix from weights of the basis to the B_i in sum B_i (t - t_mid)^i."""
        terms = np.array(self._free_terms, dtype=float)
        inverse = np.linalg.inv(self._basis @ np.power.outer(self._x, terms))
        return np.asarray(inverse / self._half_span ** terms[:, None])

    def _about_baseline(self, flux: Floats) -> Floats:
        return flux - (self._basis @ flux) @ self._basis

    def _given_baseline(self, values: Floats) -> Floats:
        time = self._x * self._half_span
        pairs = zip(self._given_terms, values[len(self._pulse_names) :], strict=False)
        return sum((value * time**term for term, value in pairs), np.zeros_like(time))

    def _rss(self, values: Floats) -> float:
        residual = self._residual
        if self._given_terms:
            residual = residual - self._about_baseline(self._given_baseline(values))
        rss = residual_sum(values, self._orders, self.bin_width, residual, self._basis, self._work)
        return max(rss + self._excess, 1e-300)


@kernel
def residual_sum(
    values: Floats, orders: Integers, bin_width: float, flux: Floats, basis: Floats, work: Floats
) -> float:
    """Return RSS = |flux - f|^2 - |basis . f|^2, for flux that has had its baseline removed.

    f is the sum, over shapelets and orders, of C_i H_i(x) exp(-x^2), with x = (t - tau) / beta.
    `values` holds tau, beta and the C_i of each shapelet in turn. f is left in `work[0]`.
    """
    bins = len(flux)
    pulse = work[0]
    start = 0
    pulse[:] = 0.0
    for count in orders:
        tau = values[start] / bin_width
        beta = max(values[start + 1] / bin_width, 1e-6)
        first = math.ceil(min(max(tau - _REACH * beta, 0.0), bins))
        size = math.ceil(min(max(tau + _REACH * beta, 0.0), bins)) - first
        gaussian = work[1]
        twice_x = work[2]
        upper = work[3]
        lower = work[4]
        # On an even grid, exp(-x^2) takes only two multiplications a point.
        x = (first - tau) / beta
        dx = 1 / beta
        value = math.exp(-x * x)
        ratio = math.exp(-dx * (2 * x + dx))
        curve = math.exp(-2 * dx**2)
        for m in range(size):
            gaussian[m] = value
            twice_x[m] = 2 * (x + m * dx)
            upper[m] = 0.0
            lower[m] = 0.0
            value *= ratio
            ratio *= curve
        for i in range(count - 1, -1, -1):  # Clenshaw's recurrence sums the Hermite series.
            coefficient = values[start + 2 + i]
            for m in range(size):
                upper[m] = coefficient + twice_x[m] * lower[m] - 2 * (i + 1) * upper[m]
            upper, lower = lower, upper
        part = pulse[first:]
        for m in range(size):
            part[m] += gaussian[m] * lower[m]
        start += 2 + count
    rss = 0.0
    for m in range(bins):
        rss += (flux[m] - pulse[m]) ** 2
    for term in range(len(basis)):
        overlap = 0.0
        for m in range(bins):
            overlap += basis[term, m] * pulse[m]
        rss -= overlap**2
    return rss
