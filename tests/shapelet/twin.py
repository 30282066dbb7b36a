"""The Bayes factor again, slowly, in plain NumPy and SciPy and with none of the kernels.

Every shapelet is evaluated at every bin, on a grid many times finer than the quadrature's. Sigma is
drawn, and at each sigma the coefficients' box is integrated by Botev's minimax tilting, whose
weights are bounded however far outside the box the free fit lies.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite import hermvander
from scipy import special, stats

WIDTHS, STEPS_PER_BETA, FEWEST_STEPS = 48, 8, 24
TERMS, DRAWS = 6000, 8


class Answer(NamedTuple):
    ln_bf: float
    beta_s: float
    beta_error_s: float
    tau_s: float
    tau_error_s: float


def without_baseline(values, terms):
    basis = np.linalg.qr(np.vander(np.linspace(-1, 1, len(values)), terms))[0]
    return values - basis @ (basis.T @ values)


def inner_products(residual, tau, beta, orders, terms):
    """<h_i, h_j> and <h_i, flux> at each node, with the baseline taken out. Times are in bins."""
    time = np.arange(len(residual))
    basis = np.linalg.qr(np.vander(np.linspace(-1, 1, len(time)), terms))[0]
    gram, overlap = np.zeros((len(tau), orders, orders)), np.zeros((len(tau), orders))
    for part in np.array_split(np.argsort(beta, kind="stable"), 1 + len(tau) // 24):
        near = (time >= (tau - 7 * beta)[part].min()) & (time <= (tau + 7 * beta)[part].max())
        x = (time[near] - tau[part, None]) / beta[part, None]
        h = (hermvander(x, orders - 1) * np.exp(-x * x)[..., None]).mT
        along = h @ basis[near]
        gram[part], overlap[part] = h @ h.mT - along @ along.mT, h @ residual[near]
    return gram * (1 + 1e-10 * np.eye(orders)) + 1e-14 * np.eye(orders), overlap


def truncated(low, high, quantile=None):
    """Of a unit normal between limits: ln mass, and a quantile or else the mean and variance."""
    sign = np.where(low + high > 0, -1, 1)
    a, b = np.minimum(sign * low, sign * high), np.maximum(sign * low, sign * high)
    ln_a, ln_b = special.log_ndtr(a), special.log_ndtr(b)
    share = np.maximum(-np.expm1(ln_a - ln_b), 1e-300)
    ln_mass = ln_b + np.log(share)
    if quantile is not None:
        return ln_mass, sign * np.clip(special.ndtri_exp(ln_b + np.log1p(-quantile * share)), a, b)
    at_a, at_b = (np.exp(-x * x / 2 - ln_mass) / np.sqrt(2 * np.pi) for x in (a, b))
    mean = np.clip(at_a - at_b, a, b)
    return ln_mass, sign * mean, np.clip(1 + a * at_a - b * at_b - mean**2, 1e-9, 1)


def ln_box_integral(gram, overlap, rng):
    """ln of the integral of exp(C.overlap - C.gram.C / 2) over the unit cube, for each of many."""
    count, size = overlap.shape
    root = np.linalg.inv(np.linalg.cholesky(gram)).mT[:, ::-1, ::-1]  # Of the covariance, reversed.
    whitened = np.einsum("nij,ni->nj", root, overlap[:, ::-1])
    centre, scale = np.einsum("nij,nj->ni", root, whitened), np.einsum("nii->ni", root)
    below = root / scale[..., None] - np.eye(size)
    low, high = -centre / scale, (1 - centre) / scale
    coupling = below @ below.mT + below + below.mT
    push = np.zeros((count, size))
    # Newton's method. Any tilt is unbiased: the saddle point is the least noisy.
    for _ in range(20):
        shift = np.einsum("nij,nj->ni", coupling, push)
        _, mean, variance = truncated(low - shift, high - shift)
        jacobian = np.eye(size) + (1 - variance)[..., None] * coupling
        push += np.linalg.solve(jacobian, (mean - push)[..., None])[..., 0]
    tilt = np.einsum("nij,ni->nj", below, push)
    z, ln_weight = np.zeros((DRAWS, count, size)), np.zeros((DRAWS, count))
    for i in range(size):
        shift = (z * below[:, i]).sum(axis=-1) + tilt[:, i]
        ln_mass, step = truncated(low[:, i] - shift, high[:, i] - shift, rng.random(shift.shape))
        z[..., i] = tilt[:, i] + step
        ln_weight += ln_mass - tilt[:, i] * (tilt[:, i] / 2 + step)
    ln_free = (whitened**2 / 2 + np.log(np.sqrt(2 * np.pi) * scale)).sum(axis=1)
    return ln_free + special.logsumexp(ln_weight, axis=0) - np.log(DRAWS)


def orders_on(pattern):
    return [order for order in range(pattern.bit_length()) if pattern >> order & 1]


def rough_terms(gram, overlap, rss, dof):
    """By node and pattern: a guess at ln of the integral, and the least RSS within the box."""
    least = np.full((len(gram), 1 << overlap.shape[1]), rss)
    ln_guess = np.zeros_like(least)
    for pattern in range(1, least.shape[1]):
        on = orders_on(pattern)
        g, b = gram[:, on][:, :, on], overlap[:, on]
        inverse = np.linalg.inv(g)
        c = np.einsum("nij,nj->ni", inverse, b)
        c = np.clip(c - inverse[:, 0] * np.maximum(c[:, :1] - 1, 0) / inverse[:, 0, :1], 0, 1)
        own = rss - np.einsum("ni,ni->n", c, 2 * b - np.einsum("nij,nj->ni", g, c))
        least[:, pattern] = np.minimum(own, least[:, [pattern ^ 1 << i for i in on]].min(axis=1))
        precision = g * (dof / least[:, pattern, None, None]) / (2 * np.pi) + np.eye(len(on))
        ln_guess[:, pattern] = -np.linalg.slogdet(precision)[1] / 2
    return ln_guess - dof / 2 * np.log(least / rss), least


def fine_grid(prior, bin_s):
    """Rows of tau, ln beta and the size of the cell in each. Times are in bins."""
    first, span = prior.tau_min_s / bin_s, (prior.tau_max_s - prior.tau_min_s) / bin_s
    edges, step = np.linspace(
        *np.log([prior.beta_min_s / bin_s, prior.beta_max_s / bin_s]), WIDTHS + 1, retstep=True
    )
    cells = []
    for ln_beta in edges[:-1] + step / 2:
        n = max(FEWEST_STEPS, int(STEPS_PER_BETA * span / np.exp(ln_beta)))
        cells += [(first + span * (i + 0.5) / n, ln_beta, span / n, step) for i in range(n)]
    return np.array(cells)


def fit(flux, bin_s, prior, seed=0):
    rng = np.random.default_rng(seed)
    flux = flux.astype(float)
    residual = without_baseline(flux, prior.baseline_terms) / np.ptp(flux) / prior.coefficient_limit
    rss, dof = residual @ residual, len(flux) - prior.baseline_terms - 1
    on = np.bitwise_count(np.arange(1 << prior.orders)).astype(int)
    spike = prior.spike_probability
    ln_pattern = np.log((1 - spike) ** on * spike ** (prior.orders - on))

    def survey(cells):
        beta = np.exp(cells[:, 1])
        gram, overlap = inner_products(
            residual, cells[:, 0], beta, prior.orders, prior.baseline_terms
        )
        share = cells[:, 2] * bin_s / (prior.tau_max_s - prior.tau_min_s) * cells[:, 3]
        if prior.beta_is_log_uniform:
            share /= np.log(prior.beta_max_s / prior.beta_min_s)
        else:
            share *= beta * bin_s / (prior.beta_max_s - prior.beta_min_s)
        ln_prior = np.log(share)[:, None] + ln_pattern
        return [cells, gram, overlap, ln_prior, *rough_terms(gram, overlap, rss, dof)]

    columns = survey(fine_grid(prior, bin_s))
    ninths = np.array([(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1)])
    for _ in range(8):
        mass = special.softmax(special.logsumexp(columns[3] + columns[4], axis=1))
        if mass.max() < 0.01:
            break
        heavy = np.argsort(-mass)[:100]
        cells = np.repeat(columns[0][heavy], 9, axis=0) / [1, 1, 3, 3]
        cells[:, :2] += np.tile(ninths, (len(heavy), 1)) * cells[:, 2:]
        kept = (np.delete(column, heavy, axis=0) for column in columns)
        columns = [np.concatenate(pair) for pair in zip(kept, survey(cells), strict=True)]
    cells, gram, overlap, ln_prior, ln_guess, least = columns

    # The sum over nodes and patterns has too many terms: sample them, generously to small ones.
    chance = special.softmax(0.8 * (ln_prior + ln_guess)).T
    picks = np.searchsorted(chance.cumsum(), (np.arange(TERMS) + rng.random()) / TERMS)
    pattern, node = np.unravel_index(picks, chance.shape)
    least = least[node, pattern]
    precision = stats.chi2.rvs(dof, size=TERMS, random_state=rng) / least
    ln_term = ln_prior[node, pattern] - np.log(TERMS * chance[pattern, node])
    ln_term -= dof / 2 * np.log(least / rss) + precision * (rss - least) / 2
    for each in set(pattern.tolist()) - {0}:
        rows, on = pattern == each, orders_on(each)
        g, b = gram[node[rows]][:, on][:, :, on], overlap[node[rows]][:, on]
        p = precision[rows, None]
        ln_term[rows] += ln_box_integral(g * p[..., None], b * p, rng)

    weight = special.softmax(ln_term)
    tau, ln_beta = (cells[node, :2] + cells[node, 2:] * (rng.random((TERMS, 2)) - 0.5)).T
    summary = []
    for values in (np.exp(ln_beta) * bin_s, tau * bin_s):
        summary.append(np.quantile(values, 0.5, weights=weight, method="inverted_cdf"))
        summary.append(np.sqrt(np.cov(values, aweights=weight, ddof=0)))
    return Answer(float(special.logsumexp(ln_term)), *map(float, summary))
