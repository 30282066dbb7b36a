"""A map of the posterior over (tau, ln beta): cells, quartered where they may hold much of it.

An array of cells has a row for each, and the columns named below. Times are in bins.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from monitor.jit import kernel
from monitor.records.arrays import Floats
from monitor.records.shapelet import Prior
from monitor.shapelet.patterns import estimate, fit_patterns
from monitor.shapelet.projection import project

TAU, LN_BETA, TAU_SIZE, LN_BETA_SIZE, LN_MASS, _LN_RISE = range(6)
CENTRE, SIZE = slice(TAU, TAU_SIZE), slice(TAU_SIZE, LN_MASS)

# The first cells resolve the posterior of a pulse at the threshold, near S/N 6.
_LN_BETA_STEP = 0.29
_TAU_STEPS_PER_BETA = 3
_FEWEST_TAU_STEPS = 4
# Vela's range of tau, over its least beta. A prior with less room can afford finer cells.
_USUAL_ROOM = 40
# This bounds the time that a bright pulse takes.
_SPLITS_PER_ROUND = 64
# So many nodes are surveyed at a time, which keeps their tables in the processor's cache.
_BATCH = 480
# Takes a cell's centre and size to those of its four quarters, side by side.
_QUARTERING = np.hstack(
    [
        np.array([[1, 0, 0, 0], [0, 1, 0, 0], [later, 0, 0.5, 0], [0, wider, 0, 0.5]])
        for later in (-0.25, 0.25)
        for wider in (-0.25, 0.25)
    ]
)


class Problem(NamedTuple):
    """One window of flux, in units of the coefficients' upper limit."""

    pyramid: Floats
    rss: float
    """The sum of squares about the baseline."""
    dof: float
    prior: Prior
    bin_s: float


class Survey(NamedTuple):
    """What is known at some nodes, which run along the last axis."""

    normal: Floats
    least_rss: Floats
    """By pattern."""
    by_pattern: Floats
    """The estimated integral over the coefficients, in units of the ratio below."""
    ln_ratio: Floats
    """The greatest likelihood ratio of pulse to null."""
    ln_prior: Floats
    """Per bin of tau and per unit of ln beta."""


def survey(problem: Problem, nodes: Floats) -> Survey:
    prior, beta = problem.prior, np.exp(nodes[:, LN_BETA])
    normal = project(problem.pyramid, problem.rss, prior.orders, nodes[:, TAU].copy(), beta)
    least_rss, volume = fit_patterns(normal, problem.dof)
    return Survey(
        normal,
        least_rss,
        estimate(least_rss, volume, pattern_prior(prior), problem.dof),
        -problem.dof / 2 * np.log(least_rss[-1] / problem.rss),
        np.log(prior.density(beta * problem.bin_s) * problem.bin_s),
    )


@functools.lru_cache(maxsize=8)
def pattern_prior(prior: Prior) -> Floats:
    on = np.bitwise_count(np.arange(1 << prior.orders)).astype(np.float64)
    return (1 - prior.spike_probability) ** on * prior.spike_probability ** (prior.orders - on)


def first_cells(problem: Problem) -> Floats:
    return _weigh(problem, _grid(problem.prior, problem.bin_s))


def refine(problem: Problem, cells: Floats, largest_share: float, rounds: int) -> Floats:
    """Quarter the cells that may hold more than this share of the integral, so many times over."""
    for _ in range(rounds):
        ln_mass, ln_most = cells[:, LN_MASS], cells[:, LN_MASS] + cells[:, _LN_RISE]
        heavy = np.flatnonzero(ln_most > ln_sum(ln_mass) + math.log(largest_share))
        if len(heavy) == 0:
            break
        if len(heavy) > _SPLITS_PER_ROUND:  # Half to sharpen the known peak, half to seek others.
            ranked = heavy[np.argsort([-ln_mass[heavy], -ln_most[heavy]])]
            heavy = np.unique(ranked[:, : _SPLITS_PER_ROUND // 2])
        quarters = (cells[heavy, :LN_MASS] @ _QUARTERING).reshape(-1, LN_MASS)
        whole = np.ones(len(cells), np.bool_)
        whole[heavy] = False
        cells = np.concatenate([cells.compress(whole, axis=0), _weigh(problem, quarters)])
    return cells.take(np.lexsort((cells[:, TAU], cells[:, LN_BETA])), axis=0)


def _weigh(problem: Problem, cells: Floats) -> Floats:
    """Add ln of each cell's estimated integral, and of how far above that its peak may stand."""
    prior, bin_s, weighed = problem.prior, problem.bin_s, np.empty((len(cells), _LN_RISE + 1))
    weighed[:, :LN_MASS] = cells
    edges = prior.tau_min_s / bin_s, prior.tau_max_s / bin_s, math.log(prior.beta_min_s / bin_s)
    for first in range(0, len(cells), _BATCH):
        batch = weighed[first : first + _BATCH]
        found = survey(problem, batch)
        batch[:, LN_MASS] = found.ln_ratio + found.ln_prior
        _add_mass_and_rise(
            batch,
            found.by_pattern.sum(axis=0),
            problem.rss / found.least_rss[-1],
            problem.dof,
            edges,
        )
    return weighed


@kernel
def _add_mass_and_rise(
    cells: Floats,
    integral: Floats,
    rss_ratio: Floats,
    dof: float,
    edges: tuple[float, float, float],
) -> None:
    """Half a cell from a peak, a fit explains less by a part of about size^2.

    At the prior's edge the greatest value need not be a peak, and the loss is of the first order.
    """
    earliest, latest, narrowest = edges
    for i in range(len(cells)):
        tau, ln_beta = cells[i, TAU], cells[i, LN_BETA]
        tau_size, ln_beta_size = cells[i, TAU_SIZE], cells[i, LN_BETA_SIZE]
        size = math.sqrt((tau_size / math.exp(ln_beta)) ** 2 + ln_beta_size**2)
        inside = earliest <= tau - tau_size and tau + tau_size <= latest
        at_edge = not (inside and narrowest <= ln_beta - ln_beta_size)
        gain = (rss_ratio[i] - 1) * size * (size + at_edge)
        cells[i, LN_MASS] += math.log(integral[i] * tau_size * ln_beta_size)
        cells[i, _LN_RISE] = -dof / 2 * math.log1p(-min(gain, 0.99))


@functools.lru_cache(maxsize=8)
def _grid(prior: Prior, bin_s: float) -> Floats:
    ln_range = math.log(prior.beta_max_s / prior.beta_min_s)
    tau_range = (prior.tau_max_s - prior.tau_min_s) / bin_s
    fineness = np.clip(math.sqrt(_USUAL_ROOM * prior.beta_min_s / (bin_s * tau_range)), 1, 2)
    widths = math.ceil(fineness * ln_range / _LN_BETA_STEP)
    cells = []
    for ln_beta in math.log(prior.beta_min_s / bin_s) + ln_range * middles(widths):
        steps = math.ceil(fineness * _TAU_STEPS_PER_BETA * tau_range / math.exp(ln_beta))
        steps = max(steps, _FEWEST_TAU_STEPS)
        for tau in prior.tau_min_s / bin_s + tau_range * middles(steps):
            cells.append((tau, ln_beta, tau_range / steps, ln_range / widths))
    return np.array(cells)


def middles(parts: int) -> Floats:
    return (np.arange(parts) + 0.5) / parts


@kernel
def ln_sum(ln_values: Floats) -> float:
    top, total = -math.inf, 0.0
    for i in range(len(ln_values)):
        top = max(top, ln_values[i])
    for i in range(len(ln_values)):
        total += math.exp(ln_values[i] - top)
    return top + math.log(total)
