"""The shapelet/null Bayes factor of one window of flux, by quadrature.

    B = integral of (RSS(C, tau, beta) / RSS(0))^(-dof / 2) over the prior of C, tau and beta

`cells` maps the posterior over (tau, ln beta). A sum over the centres of its unequal cells would be
too low, so the integral is taken over new nodes, spread through the cells by that map, and over
`coefficients` drawn at those nodes, all exactly weighted. The draws are quasi-random: the same
flux always gives the same answer.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from monitor.jit import kernel
from monitor.records.arrays import Float32s, Floats, Integers
from monitor.records.shapelet import Fit, Prior, Shapelet
from monitor.shapelet import cells as grid
from monitor.shapelet.cells import (
    CENTRE,
    LN_BETA,
    LN_BETA_SIZE,
    LN_MASS,
    SIZE,
    TAU,
    TAU_SIZE,
    Problem,
    ln_sum,
)
from monitor.shapelet.coefficients import draw
from monitor.shapelet.projection import baseline_basis, build_pyramid

# The largest share of a cell, the rounds of quartering, the nodes and the draws. Most pulses need
# only the first effort.
_EFFORTS = ((0.04, 10, 384, 1152), (0.005, 2, 1024, 4096))
# In a window of a few dozen bins the shapelets are almost dependent, and may need one more.
_SHORT_WINDOW_BINS, _LAST_EFFORT = 40, (0.005, 0, 2048, 24576)
_THOROUGH_EFFORT = (0.005, 12, 4096, 16384)
# An effort will do if the effective number of draws is above this...
_EFFECTIVE_DRAWS = 600
# ...and if the nodes' shares of B differ from what the map foretold by less than this, in norm.
_SURPRISE = 0.035
# Above this ln B, its error need only be small in proportion.
_BRIGHT_LN_BF = 20
# Cells get nodes by this power of their mass, so that one which was underrated is not starved.
_TEMPER = 0.75
# Multiples of these, modulo 1, fill the unit square evenly.
_STRIDES = (0.7548776662, 0.5698402910)

_baseline = functools.lru_cache(maxsize=8)(baseline_basis)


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

    def summary(self) -> Fit:
        return Fit(
            self.ln_bf,
            *_median_and_error(self.beta_s, self.weight),
            *_median_and_error(self.tau_s, self.weight),
            self.best,
        )


def fit_window(
    flux: Floats | Float32s, bin_s: float, prior: Prior, excess_variance: float = 0.0
) -> Fit | None:
    """Summarise `posterior_of` a window, or give None if it has no posterior."""
    posterior = posterior_of(flux, bin_s, prior, excess_variance)
    return posterior.summary() if posterior else None


def posterior_of(
    flux: Floats | Float32s,
    bin_s: float,
    prior: Prior,
    excess_variance: float = 0.0,
    thorough: bool = False,
) -> Posterior | None:
    """Integrate over the model's parameters. Gives None for flux that is flat or not finite.

    `excess_variance` corrects for correlated noise: it is how much more variance a bin would need
    if white noise were to be as strong, at the pulse's width, as the real noise is.
    `thorough` asks for enough draws to publish, whether or not ln B needs them.
    """
    if (posed := pose(flux, bin_s, prior, excess_variance)) is None:
        return None
    problem, limit = posed
    cells = grid.first_cells(problem)
    efforts = (*_EFFORTS, _LAST_EFFORT) if len(flux) < _SHORT_WINDOW_BINS else _EFFORTS
    for largest_share, rounds, nodes, draws in (_THOROUGH_EFFORT,) if thorough else efforts:
        cells = grid.refine(problem, cells, largest_share, rounds)
        posterior, surprise = _integrate(problem, cells, nodes, draws, limit)
        slack = min(max(posterior.ln_bf / _BRIGHT_LN_BF, 1), 2)
        effective_draws = 1 / (posterior.weight @ posterior.weight)
        if effective_draws * slack**2 > _EFFECTIVE_DRAWS and surprise < _SURPRISE * slack:
            break
    return posterior


def pose(
    flux: Floats | Float32s, bin_s: float, prior: Prior, excess_variance: float = 0.0
) -> tuple[Problem, float] | None:
    """The window with its baseline out, and the coefficients' upper limit, which is its unit."""
    flux = flux.astype(np.float64)
    if not np.isfinite(flux).all() or (limit := np.ptp(flux) * prior.coefficient_limit) == 0:
        return None
    if prior.baseline_terms:
        flux -= flux[0]  # Exactly, where the projection would round a large offset into the noise.
    baseline = _baseline(len(flux), prior.baseline_terms)
    residual = (flux - (baseline @ flux) @ baseline) / limit
    rss = float(residual @ residual) + len(flux) * excess_variance / limit / limit
    if rss * prior.coefficient_limit**2 < 1e-20:
        return None
    dof = float(len(flux) - prior.baseline_terms - 1)
    return Problem(build_pyramid(residual, baseline), rss, dof, prior, bin_s), limit


def _integrate(
    problem: Problem, cells: Floats, count: int, draws: int, limit: float
) -> tuple[Posterior, float]:
    """Give the posterior, and how far the map was out. Cells that it underrated are corrected."""
    ln_chance = _TEMPER * cells[:, LN_MASS]
    ln_chance -= ln_sum(ln_chance)
    cell = pick(np.exp(ln_chance), count)
    ln_visits = ln_chance[cell] + math.log(count)
    visited = cells[cell]
    nodes = visited[:, CENTRE] + visited[:, SIZE] * _offsets(count)
    found = grid.survey(problem, nodes)

    ln_unit = (
        found.ln_ratio + found.ln_prior + np.log(visited[:, TAU_SIZE] * visited[:, LN_BETA_SIZE])
    )
    ln_share = ln_unit + np.log(found.by_pattern.sum(axis=0)) - ln_visits
    ln_rough_bf = ln_sum(ln_share)
    foretold = np.exp(visited[:, LN_MASS] - ln_visits - ln_sum(cells[:, LN_MASS]))
    surprise = float(np.linalg.norm(np.exp(ln_share - ln_rough_bf) - foretold))
    np.maximum.at(cells[:, LN_MASS], cell, ln_share + ln_visits)

    shares = found.by_pattern * np.exp(ln_unit - ln_visits - ln_rough_bf)
    pattern, node = np.divmod(pick(shares.ravel(), draws), count)
    coefficients, ln_weight, rss = draw(found.normal, found.least_rss, problem.dof, pattern, node)
    ln_weight += np.log(
        grid.pattern_prior(problem.prior)[pattern] / found.by_pattern[pattern, node]
    )
    ln_weight += ln_rough_bf - math.log(draws) - found.ln_ratio[node]

    ln_bf, best = ln_sum(ln_weight), np.argmin(rss)
    tau_s, beta_s = nodes[node, TAU] * problem.bin_s, np.exp(nodes[node, LN_BETA]) * problem.bin_s
    coefficients *= limit
    shapelet = Shapelet(float(tau_s[best]), float(beta_s[best]), tuple(coefficients[best].tolist()))
    return Posterior(
        ln_bf, np.exp(ln_weight - ln_bf), tau_s, beta_s, coefficients, shapelet
    ), surprise


@functools.cache
def _offsets(count: int) -> Floats:
    """Of so many nodes from the centres of their cells, in sizes of a cell."""
    return np.outer(np.arange(count), _STRIDES) % 1 - 0.5


@kernel
def pick(mass: Floats, count: int) -> Integers:
    """Indices in proportion to their mass, by systematic sampling."""
    picked, total = np.empty(count, np.int64), 0.0
    for i in range(len(mass)):
        total += mass[i]
    index, reached = 0, mass[0]
    for i in range(count):
        while reached < (i + 0.5) / count * total and index < len(mass) - 1:
            index += 1
            reached += mass[index]
        picked[i] = index
    return picked


def _median_and_error(values: Floats, weight: Floats) -> tuple[float, float]:
    order = np.argsort(values)
    median = values[order[np.searchsorted(np.cumsum(weight[order]), 0.5)]]
    return float(median), math.sqrt(weight @ (values - weight @ values) ** 2)
