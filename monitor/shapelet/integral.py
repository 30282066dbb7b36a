"""Integrate over new nodes, spread through the cells of a map, and over draws at those nodes."""

import math
from typing import NamedTuple

import numpy as np

from monitor.jit import kernel
from monitor.jit.lanes import LANES, in_lanes, spread
from monitor.records.arrays import Floats, Integers
from monitor.shapelet.cells import LN_BETA, LN_BETA_SIZE, LN_MASS, TAU, TAU_SIZE
from monitor.shapelet.coefficients import draw
from monitor.shapelet.patterns import pattern_prior
from monitor.shapelet.problem import Problem, estimate_nodes
from monitor.shapelet.tables import batched, empty_table
from monitor.shapelet.weights import pick, shares_of

# Cells get nodes by this power of their mass, so that one which was underrated is not starved.
_TEMPER = 0.75
# Multiples of these, modulo 1, fill the unit square evenly.
_TAU_STRIDE = 0.7548776662
_LN_BETA_STRIDE = 0.5698402910


class Integral(NamedTuple):
    """An integral holds ln B and the draws that gave it. Their flux is in the problem's unit."""

    ln_bf: float
    weight: Floats
    tau_s: Floats
    beta_s: Floats
    coefficients: Floats
    rss: Floats
    map_error: float
    """This is the norm of the difference between the nodes' shares of B and the map's forecast."""


@kernel
def integrate(problem: Problem, cells: Floats, nodes: int, draws: int) -> Integral:
    """Estimate B by importance sampling, and raise the mass of any cell that the map underrated.

        B = mean over draws of prior(tau, beta, pattern) weight / chance(tau, beta, pattern)

    `nodes` must be a multiple of LANES.
    """
    cell, tau, ln_beta, ln_visits, ln_area = _spread_nodes(cells, nodes)
    found = estimate_nodes(problem, tau, ln_beta)

    ln_share = np.empty(nodes)
    ln_map = shares_of(cells[LN_MASS])[1]
    for node in range(nodes):
        ln_share[node] = found.ln_density.flat[node] + ln_area[node] - ln_visits[node]
    share = shares_of(ln_share)[0]
    squared_error = 0.0
    for node in range(nodes):
        forecast = math.exp(cells[LN_MASS, cell[node]] - ln_visits[node] - ln_map)
        squared_error += (share[node] - forecast) ** 2
    for node in range(nodes):
        ln_mass = ln_share[node] + ln_visits[node]
        cells[LN_MASS, cell[node]] = max(cells[LN_MASS, cell[node]], ln_mass)

    pattern, node_of, chance = _pick_patterns(found.by_pattern, share, draws)
    coefficients, ln_weight, rss = draw(
        found.normal, found.least_rss, problem.dof, pattern, node_of
    )
    tau_s = np.empty(draws)
    beta_s = np.empty(draws)
    node_beta = np.empty(nodes)
    for node in range(nodes):
        node_beta[node] = math.exp(ln_beta.flat[node])
    prior = pattern_prior(problem.orders, problem.spike_probability)
    for row in range(draws):
        node = node_of[row]
        ln_weight[row] += found.ln_prior.flat[node] + ln_area[node] - ln_visits[node]
        ln_weight[row] += math.log(prior[pattern[row]] / (chance[row] * draws))
        tau_s[row] = tau.flat[node] * problem.bin_s
        beta_s[row] = node_beta[node] * problem.bin_s
    weight, ln_bf = shares_of(ln_weight)
    return Integral(ln_bf, weight, tau_s, beta_s, coefficients, rss, math.sqrt(squared_error))


@kernel
def _spread_nodes(cells: Floats, nodes: int) -> tuple[Integers, Floats, Floats, Floats, Floats]:
    """Spread nodes through the cells.

    For each node, return its cell, its tau and ln beta (as tables), ln of the number of nodes that
    its cell expects, and ln of that cell's area.
    """
    tempered = np.empty(cells.shape[1])
    for i in range(len(tempered)):
        tempered[i] = _TEMPER * cells[LN_MASS, i]
    chance, ln_total = shares_of(tempered)
    cell = pick(chance, nodes)
    ln_visits = np.empty(nodes)
    ln_area = np.empty(nodes)
    tau = empty_table((nodes // LANES,))
    ln_beta = empty_table((nodes // LANES,))
    for node in range(nodes):
        i = cell[node]
        later = node * _TAU_STRIDE
        wider = node * _LN_BETA_STRIDE
        tau_size = cells[TAU_SIZE, i]
        ln_beta_size = cells[LN_BETA_SIZE, i]
        tau.flat[node] = cells[TAU, i] + tau_size * (later - int(later) - 0.5)
        ln_beta.flat[node] = cells[LN_BETA, i] + ln_beta_size * (wider - int(wider) - 0.5)
        ln_visits[node] = tempered[i] - ln_total + math.log(nodes)
        ln_area[node] = math.log(tau_size * ln_beta_size)
    return cell, tau, ln_beta, ln_visits, ln_area


@kernel
def _pick_patterns(
    by_pattern: Floats, share: Floats, draws: int
) -> tuple[Integers, Integers, Floats]:
    """Return a pattern and a node for each draw, and the chance of picking that pair."""
    estimates = in_lanes(by_pattern)
    shares = in_lanes(batched(share, 0.0))
    batches, patterns = estimates.shape
    chances = empty_table((patterns, batches))
    by_batch = in_lanes(chances)
    for batch in range(batches):
        total = spread(0.0)
        for pattern in range(patterns):
            total += estimates[batch, pattern]
        scale = shares[batch] / total
        for pattern in range(patterns):
            by_batch[pattern, batch] = estimates[batch, pattern] * scale
    picked = pick(chances.reshape(chances.size), draws)
    node = np.empty(draws, np.int64)
    chance = np.empty(draws)
    for row in range(draws):
        chance[row] = chances.flat[picked[row]]
        picked[row], node[row] = divmod(picked[row], len(share))
    return picked, node, chance
