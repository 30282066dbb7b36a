"""The functions of Lanes, against NumPy's and SciPy's."""

import numba
import numpy as np
import pytest
from scipy import special, stats

from monitor.jit.lanes import in_lanes
from monitor.shapelet.special import exp, log, normal_tail, truncated_normal
from monitor.shapelet.tables import batched


def by_lanes(function, values):
    @numba.njit
    def apply(table):
        batches = in_lanes(table)
        for batch in range(len(batches)):
            batches[batch] = function(batches[batch])

    apply(table := batched(values, 1.0))
    return table.ravel()[: len(values)]


def test_exp_is_exact_down_to_where_it_gives_zero():
    x = np.append([-np.inf, -1e300, -501], np.linspace(-500, 700, 10_001))
    assert by_lanes(exp, x) == pytest.approx(np.exp(x) * (x >= -500), rel=1e-11, abs=0)


def test_log_is_exact_and_never_infinite():
    x = np.append([-1, 0, 1], np.geomspace(1e-300, 1e300, 10_001))
    assert by_lanes(log, x) == pytest.approx(np.log(x.clip(1e-300)), rel=0, abs=1e-12)


def test_the_normal_tail_is_exact_far_out():
    z = np.append(-1e6, np.linspace(-12, 12, 10_001))
    assert by_lanes(normal_tail, z) == pytest.approx(special.ndtr(-z), rel=1e-9, abs=0)


@numba.njit
def draw_truncated(low, high, quantiles):
    z, weight = quantiles.copy(), quantiles.copy()
    for batch in range(len(z)):
        quantile = in_lanes(quantiles)[batch]
        drawn, mass, ln_scale = truncated_normal(0 * quantile + low, 0 * quantile + high, quantile)
        in_lanes(z)[batch], in_lanes(weight)[batch] = drawn, mass * exp(ln_scale)
    return z.ravel(), weight.ravel()


@pytest.mark.parametrize(
    ("low", "high"), [(-1.0, 2.0), (-30.0, 0.5), (2.0, 50.0), (6.0, 7.0), (-20.0, -9.0), (1, 1.02)]
)
def test_weighted_draws_have_the_mass_and_mean_of_a_truncated_normal(low, high):
    quantiles = batched((np.arange(4096) + 0.5) / 4096, 0.5)
    z, weight = draw_truncated(float(low), float(high), quantiles)
    near, far = (low, high) if low + high > 0 else (-high, -low)
    mass = special.ndtr(-near) - special.ndtr(-far)
    assert weight.mean() == pytest.approx(np.sqrt(2 * np.pi) * mass, rel=1e-4, abs=0)
    assert np.average(z, weights=weight) == pytest.approx(stats.truncnorm.mean(low, high), abs=1e-3)
    assert low <= z.min() <= z.max() <= high
