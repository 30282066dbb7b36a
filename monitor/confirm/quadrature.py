"""The shapelet/null Bayes factor of one window of flux, by quadrature.

    B = integral of (RSS(C, tau, beta) / RSS(0))^(-dof / 2) over the prior of C, tau and beta

The plane of (tau, ln beta) is cut into cells, and those that may hold much of the integral are
quartered until none does. `patterns` does the integral over C in each.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from monitor.confirm import patterns
from monitor.confirm.projection import baseline_basis, build_pyramid
from monitor.records.arrays import Float32s, Floats, Integers
from monitor.records.shapelet import Fit, Prior, Shapelet

# The first cells resolve the posterior of a pulse at the threshold, near S/N 6.
_LN_BETA_STEP = 0.29
_TAU_STEPS_PER_BETA = 3
_FEWEST_TAU_STEPS = 4
# No cell is left with more than this share of the integral, within these limits on the work.
_LARGEST_SHARE = 0.04
_ROUNDS = 12
_SPLITS_PER_ROUND = 48
# More draws are taken while the effective number of them is below this.
_DRAWS = (2048, 8192, 32768)
_EFFECTIVE_DRAWS = 600

_TAU, _LN_BETA, _TAU_SIZE, _LN_BETA_SIZE = range(4)
_QUARTERS = np.array([[-0.25, -0.25], [-0.25, 0.25], [0.25, -0.25], [0.25, 0.25]])


@dataclass(frozen=True)
class Posterior:
    """Weighted draws from the posterior. Times are in seconds from the window's first bin."""

    ln_bf: float
    weight: Floats
    """Sums to 1."""
    tau_s: Floats
    beta_s: Floats
    coefficients: Floats
    """Draws by orders, in the units of the flux."""
    best: Shapelet
    """The draw of highest likelihood."""


def fit_window(
    flux: Floats | Float32s, bin_s: float, prior: Prior, excess_variance: float = 0.0
) -> Fit | None:
    """Summarise `posterior_of` a window, or give None if it has no posterior."""
    posterior = posterior_of(flux, bin_s, prior, excess_variance)
    if posterior is None:
        return None
    return Fit(
        posterior.ln_bf,
        *_median_and_error(posterior.beta_s, posterior.weight),
        *_median_and_error(posterior.tau_s, posterior.weight),
        posterior.best,
    )


def posterior_of(
    flux: Floats | Float32s, bin_s: float, prior: Prior, excess_variance: float = 0.0
) -> Posterior | None:
    """Integrate over the model's parameters. Gives None for flux that is flat or not finite.

    `excess_variance` corrects for correlated noise: it is how much more variance a bin would need
    if white noise were to be as strong, at the pulse's width, as the real noise is.
    """
    flux = flux.astype(np.float64)
    if not np.isfinite(flux).all() or (limit := np.ptp(flux) * prior.coefficient_limit) == 0:
        return None
    baseline = _baseline(len(flux), prior.baseline_terms)
    residual = (flux - (baseline @ flux) @ baseline) / limit
    rss = float(residual @ residual) + len(flux) * excess_variance / limit**2
    if rss < 1e-20:
        return None
    problem = patterns.Problem(
        build_pyramid(residual, baseline),
        rss,
        float(len(flux) - prior.baseline_terms - 1),
        *_patterns(prior.orders, prior.spike_probability),
    )
    cells, ln_mass = _refined_cells(problem, prior, bin_s)
    ln_total = _ln_sum(ln_mass)
    reached = np.cumsum(np.exp(ln_mass - ln_total))
    for draws in _DRAWS:
        counts = np.diff(np.round(reached * draws).astype(np.int64), prepend=0)
        drawn, counts = cells[counts > 0], counts[counts > 0]
        coefficients, ln_values = patterns.draw(problem, *_nodes(drawn), counts)
        ln_weight = _ln_sum(ln_values[:, 0])
        weight = np.exp(ln_values[:, 0] - ln_weight)
        if 1 / (weight @ weight) > _EFFECTIVE_DRAWS:
            break

    drawn = np.repeat(drawn, counts, axis=0)
    coefficients *= limit
    best = np.argmax(ln_values[:, 1])
    # Spread the draws over their cells, or a median would stick to the grid.
    spread = np.outer(np.arange(len(drawn)), (0.7548776662, 0.5698402910)) % 1 - 0.5
    tau, ln_beta = (drawn[:, :2] + spread * drawn[:, 2:]).T
    return Posterior(
        ln_bf=ln_total + ln_weight - math.log(len(drawn)),
        weight=weight,
        tau_s=tau * bin_s,
        beta_s=np.exp(ln_beta) * bin_s,
        coefficients=coefficients,
        best=Shapelet(
            float(drawn[best, _TAU]) * bin_s,
            math.exp(drawn[best, _LN_BETA]) * bin_s,
            tuple(coefficients[best].tolist()),
        ),
    )


_baseline = functools.lru_cache(maxsize=8)(baseline_basis)


@functools.lru_cache(maxsize=8)
def _patterns(orders: int, spike_probability: float) -> tuple[Integers, Floats]:
    members = np.zeros((1 << orders, 1 + orders), np.int64)
    for pattern, row in enumerate(members):
        on = [order for order in range(orders) if pattern >> order & 1]
        row[: 1 + len(on)] = len(on), *on
    count = members[:, 0]
    return members, (1 - spike_probability) ** count * spike_probability ** (orders - count)


@functools.lru_cache(maxsize=8)
def _first_cells(prior: Prior, bin_s: float) -> Floats:
    """A row for each cell: its centre and its size, in bins and in ln bins."""
    ln_range = math.log(prior.beta_max_s / prior.beta_min_s)
    tau_range = (prior.tau_max_s - prior.tau_min_s) / bin_s
    widths = math.ceil(ln_range / _LN_BETA_STEP)
    cells = []
    for ln_beta in math.log(prior.beta_min_s / bin_s) + ln_range * _middles(widths):
        steps = math.ceil(_TAU_STEPS_PER_BETA * tau_range / math.exp(ln_beta))
        steps = max(steps, _FEWEST_TAU_STEPS)
        for tau in prior.tau_min_s / bin_s + tau_range * _middles(steps):
            cells.append((tau, ln_beta, tau_range / steps, ln_range / widths))
    return np.array(cells)


def _middles(parts: int) -> Floats:
    return (np.arange(parts) + 0.5) / parts


def _nodes(cells: Floats) -> tuple[Floats, Floats]:
    return cells[:, _TAU].copy(), np.exp(cells[:, _LN_BETA])


def _refined_cells(problem: patterns.Problem, prior: Prior, bin_s: float) -> tuple[Floats, Floats]:
    """Cells that resolve the posterior, and ln of the estimated integral over each."""

    def weigh(cells: Floats) -> Floats:
        tau, beta = _nodes(cells)
        ln_estimate, snr_squared = patterns.estimate(problem, tau, beta)
        area = cells[:, _TAU_SIZE] * bin_s * cells[:, _LN_BETA_SIZE]
        ln_mass = ln_estimate + np.log(area * prior.density(beta * bin_s))
        # A bright pulse's peak may lie between the centres, and stand this far above them.
        ln_rise = snr_squared * ((cells[:, _TAU_SIZE] / beta) ** 2 + cells[:, _LN_BETA_SIZE] ** 2)
        return np.column_stack([cells, ln_mass, ln_mass + ln_rise / 16])

    weighed = weigh(_first_cells(prior, bin_s))
    for _ in range(_ROUNDS):
        ln_mass, ln_most = weighed[:, -2], weighed[:, -1]
        heavy = np.flatnonzero(ln_most > _ln_sum(ln_mass) + math.log(_LARGEST_SHARE))
        if len(heavy) == 0:
            break
        heavy = heavy[np.argsort(-ln_mass[heavy])[:_SPLITS_PER_ROUND]]
        quarters = np.repeat(weighed[heavy, :4], 4, axis=0)
        quarters[:, :2] += np.tile(_QUARTERS, (len(heavy), 1)) * quarters[:, 2:]
        quarters[:, 2:] /= 2
        weighed = np.concatenate([np.delete(weighed, heavy, axis=0), weigh(quarters)])
    return weighed[:, :4], weighed[:, -2]


def _ln_sum(ln_values: Floats) -> float:
    top = ln_values.max()
    return float(top + np.log(np.exp(ln_values - top).sum()))


def _median_and_error(values: Floats, weight: Floats) -> tuple[float, float]:
    order = np.argsort(values)
    median = values[order[np.searchsorted(np.cumsum(weight[order]), 0.5)]]
    return float(median), math.sqrt(weight @ (values - weight @ values) ** 2)
