import numpy as np
import pytest
from scipy import special

from monitor.shapelet.weights import median_and_error, pick, shares_of, sorted_order

pytestmark = pytest.mark.parametrize("count", [1, 2, 16, 17, 1000])


def test_shares_are_a_softmax(count):
    ln_values = 1e4 + 30 * np.random.default_rng(count).normal(size=count)
    ln_values[1::5] = -np.inf
    shares, ln_total = shares_of(ln_values)
    assert shares == pytest.approx(special.softmax(ln_values))
    assert ln_total == pytest.approx(special.logsumexp(ln_values), abs=1e-9)


def test_picks_are_evenly_spaced_in_the_cumulative_mass(count):
    mass = np.random.default_rng(count).random(count) ** 40
    expected = mass.cumsum().searchsorted((np.arange(77) + 0.5) / 77 * mass.sum())
    assert (pick(mass, 77) == expected).all()


def test_the_order_is_that_of_lexsort(count):
    keys, tie_breakers = np.random.default_rng(count).integers(9, size=(2, count)).astype(float)
    assert (sorted_order(keys, tie_breakers) == np.lexsort((tie_breakers, keys))).all()


def test_the_median_is_one_of_the_values(count):
    rng = np.random.default_rng(count)
    values, weight = rng.choice(rng.lognormal(size=300), count), rng.dirichlet(np.ones(count))
    median, error = median_and_error(values, weight)
    assert median == np.quantile(values, 0.5, weights=weight, method="inverted_cdf")
    assert error == pytest.approx(np.sqrt(np.cov(values, aweights=weight, ddof=0)))
