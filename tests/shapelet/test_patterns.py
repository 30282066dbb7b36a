"""The integral over the coefficients: its estimate by pattern, and the draws that make it exact."""

import numba
import numpy as np
import pytest
from scipy import optimize, special

from monitor.jit.lanes import LANES, in_lanes
from monitor.shapelet.coefficients import draw
from monitor.shapelet.patterns import estimate, fit_patterns, pattern_prior
from tests.shapelet.twin import orders_on


@numba.njit
def estimate_in_place(least, volume, prior, dof):
    estimate(in_lanes(least), in_lanes(volume), prior, dof)


def problem(coefficients, bins=40, noise=0.1, seed=0):
    """Correlated columns, flux made of them, and their normal equations in every lane."""
    rng = np.random.default_rng(seed)
    columns = rng.normal(size=(bins, len(coefficients))) + rng.normal(size=(bins, 1))
    flux = columns @ coefficients + noise * rng.normal(size=bins)
    both = np.column_stack([columns, flux])
    return columns, flux, (both.T @ both)[None, ..., None].repeat(LANES, axis=-1)


@pytest.mark.parametrize("seed", range(5))
def test_each_pattern_gets_its_best_fit_with_no_negative_coefficient(seed):
    columns, flux, normal = problem(np.random.default_rng(seed).uniform(-0.2, 0.3, 6), seed=seed)
    least, _ = fit_patterns(normal, 39.0)
    expected = [optimize.nnls(columns[:, orders_on(p)], flux)[1] ** 2 for p in range(1, 64)]
    assert least[0, :, 0] == pytest.approx([flux @ flux, *expected])


@pytest.mark.parametrize("coefficients", [(1.2, 0.3, 0.3), (0.3, 0.3, 1.2)])
def test_a_coefficient_is_held_at_its_upper_limit(coefficients):
    columns, flux, normal = problem(coefficients)
    bounded = optimize.lsq_linear(columns, flux, bounds=(0, 1), method="bvls")
    assert fit_patterns(normal, 39.0)[0][0, -1, 0] == pytest.approx(2 * bounded.cost)


@pytest.mark.parametrize("dof", [9.0, 1635.0])
def test_the_estimate_is_a_power_of_the_rss(dof):
    least, volume = np.array([[1.02], [1.01], [1.0]]), np.array([[1.0], [0.5], [0.25]])
    prior = np.array([0.2, 0.3, 0.5])
    least, table = least.repeat(LANES, axis=1), (volume**2).repeat(LANES, axis=1)
    estimate_in_place(least, table, prior, dof)
    assert table == pytest.approx(least ** (-dof / 2) * volume * prior[:, None])


@pytest.mark.parametrize("spike", [0.0, 0.1])
def test_each_order_is_off_by_its_own_chance(spike):
    on = np.bitwise_count(np.arange(32))
    assert pattern_prior(5, spike) == pytest.approx((1 - spike) ** on * spike ** (5 - on))


@pytest.mark.parametrize("coefficients", [(0.3, 0.5), (0.4, -0.3), (-0.2, -0.2), (1.3, 0.0)])
@pytest.mark.parametrize("bins", [10, 200])
def test_the_draws_integrate_the_likelihood_ratio_over_the_box(coefficients, bins):
    _, _, normal = problem(coefficients, bins, noise=0.5)
    dof, count = bins - 1.0, 2000
    least, _ = fit_patterns(normal, dof)
    drawn, ln_weight, rss = draw(normal, least, dof, np.full(count, 3), np.zeros(count, np.int64))

    def rss_at(first, second):
        terms = np.array([first, second, -np.ones_like(first)])
        return np.einsum("i...,ij,j...->...", terms, normal[0, ..., 0], terms)

    points, weights = special.roots_sh_legendre(300)
    ln_ratio = -dof / 2 * np.log(rss_at(*np.meshgrid(points, points)) / normal[0, -1, -1, 0])
    expected = special.logsumexp(ln_ratio, b=np.outer(weights, weights))
    assert special.logsumexp(ln_weight) - np.log(count) == pytest.approx(expected, abs=0.02)
    assert rss == pytest.approx(rss_at(*drawn.T))


def test_no_fit_or_draw_depends_on_the_other_lanes():
    rng = np.random.default_rng(0)
    alone = [problem(rng.uniform(-0.5, 1.5, 4), seed=lane)[2] for lane in range(LANES)]
    mixed = np.stack([normal[..., 0] for normal in alone], axis=-1)
    patterns, nodes = rng.integers(16, size=300), rng.integers(LANES, size=300)
    together = draw(mixed, fit_patterns(mixed, 39.0)[0], 39.0, patterns, nodes)
    for lane, normal in enumerate(alone):
        apart = draw(normal, fit_patterns(normal, 39.0)[0], 39.0, patterns, nodes)
        for ours, theirs in zip(together, apart, strict=True):
            assert (ours[nodes == lane] == theirs[nodes == lane]).all()
