"""Prepare a window of flux and its prior for the kernels, and evaluate them at given nodes."""

import math
from typing import NamedTuple

import numpy as np

from monitor.jit import kernel
from monitor.jit.lanes import in_lanes
from monitor.records.arrays import Float32s, Floats
from monitor.records.shapelet import Prior
from monitor.shapelet.patterns import estimate, fit_patterns, pattern_prior
from monitor.shapelet.projection import project
from monitor.shapelet.pyramid import Pyramid, build_pyramid
from monitor.shapelet.special import exp, log
from monitor.shapelet.tables import empty_table


class Problem(NamedTuple):
    """A problem's flux is in units of the coefficients' upper limit, and its times are in bins."""

    pyramid: Pyramid
    rss: float
    """This is the sum of squares about the baseline."""
    dof: float
    bin_s: float
    orders: int
    spike_probability: float
    tau_range: tuple[float, float]
    ln_beta_range: tuple[float, float]
    ln_prior: tuple[float, float]
    """The log prior is linear in ln beta, with this intercept and slope.

    The prior is a density per bin of tau and per unit of ln beta.
    """


class NodeEstimates(NamedTuple):
    """These tables hold what is known at some nodes, with the batch as their first axis."""

    normal: Floats
    least_rss: Floats
    """Each pattern leaves this residual sum of squares at its best fit."""
    by_pattern: Floats
    """Each pattern has this estimated integral, in units of the greatest likelihood ratio."""
    ln_prior: Floats
    """The prior is a density per bin of tau and per unit of ln beta."""
    ln_density: Floats
    """The estimate of B is a density in the same units as the prior."""


def pose(
    flux: Floats | Float32s, bin_s: float, prior: Prior, excess_variance: float = 0.0
) -> tuple[Problem, float] | None:
    """Return the window's problem, and the coefficients' upper limit, which is its unit of flux.

    Return None if the flux is not finite, or if nothing is left once its baseline is removed.
    """
    flux = flux.astype(np.float64)
    limit = (float(flux.max()) - float(flux.min())) * prior.coefficient_limit
    if not 0 < limit < math.inf:
        return None
    if prior.baseline_terms:
        # This is exact, whereas the projection would round a large offset into the noise.
        flux -= flux[0]
    flux /= limit
    pyramid, rss = build_pyramid(flux, prior.baseline_terms)
    rss += len(flux) * float(excess_variance) / limit / limit
    if rss * prior.coefficient_limit**2 < 1e-20:
        return None
    at_one_bin, at_e_bins = prior.density(np.array([bin_s, math.e * bin_s])).tolist()
    problem = Problem(
        pyramid,
        rss,
        dof=float(len(flux) - prior.baseline_terms - 1),
        bin_s=float(bin_s),
        orders=int(prior.orders),
        spike_probability=float(prior.spike_probability),
        tau_range=(float(prior.tau_min_s / bin_s), float(prior.tau_max_s / bin_s)),
        ln_beta_range=(math.log(prior.beta_min_s / bin_s), math.log(prior.beta_max_s / bin_s)),
        ln_prior=(math.log(at_one_bin * bin_s), math.log(at_e_bins / at_one_bin)),
    )
    return problem, limit


@kernel
def estimate_nodes(problem: Problem, tau: Floats, ln_beta: Floats) -> NodeEstimates:
    """Estimate the density of B at some nodes, which are given as tables of batches by lanes.

    ln_density = ln(prior) - dof / 2 ln(least RSS / RSS(0)) + ln(sum of `by_pattern`)
    """
    batches = len(tau)
    at_one_bin, slope = problem.ln_prior
    beta = empty_table((batches,))
    ln_prior = empty_table((batches,))
    ln_density = empty_table((batches,))
    for batch in range(batches):
        in_lanes(beta)[batch] = exp(in_lanes(ln_beta)[batch])
    normal = project(problem.pyramid, problem.rss, problem.orders, tau, beta)
    least_rss, by_pattern = fit_patterns(normal, problem.dof)
    chances = pattern_prior(problem.orders, problem.spike_probability)
    for batch in range(batches):
        least = in_lanes(least_rss[batch])
        total = estimate(least, in_lanes(by_pattern[batch]), chances, problem.dof)
        ln_ratio = -problem.dof / 2 * log(least[len(least) - 1] / problem.rss)
        in_lanes(ln_prior)[batch] = prior = at_one_bin + slope * in_lanes(ln_beta)[batch]
        in_lanes(ln_density)[batch] = prior + ln_ratio + log(total)
    return NodeEstimates(normal, least_rss, by_pattern, ln_prior, ln_density)
