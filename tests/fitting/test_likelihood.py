import numpy as np
import pytest
from scipy import integrate, stats

from monitor.fitting.likelihood import Likelihood
from monitor.records.shapelet import Prior, Shapelet

BINS, BIN_S = 200, 1e-4
TIME_S = BIN_S * np.arange(BINS)
FLUX = np.random.default_rng(0).normal(size=BINS) + 5 - 100 * TIME_S


def prior_of(shapelets, terms):
    return Prior(shapelets[0], terms, 0.1, 0, 0.02, 1e-4, 1e-2, later_orders=shapelets[1:])


def twin_rss(flux, shapelets, terms):
    left = flux - sum(shapelet.flux(TIME_S) for shapelet in shapelets)
    if terms:
        left = left - np.polynomial.Polynomial.fit(TIME_S, left, terms - 1)(TIME_S)
    return left @ left


@pytest.mark.parametrize(
    ("orders", "terms"), [((1,), 0), ((6,), 2), ((30,), 1), ((5, 2, 5), 3), ((3,), 12)]
)
def test_the_kernel_gives_its_twins_likelihood_ratio(orders, terms):
    rng = np.random.default_rng(terms)
    likelihood = Likelihood(FLUX, BIN_S, prior_of(orders, terms), excess_variance=0.3)
    for _ in range(20):
        shapelets = [
            Shapelet(
                rng.uniform(-0.005, 0.025),
                10 ** rng.uniform(-4.5, -1.5),
                tuple(rng.random(n) / np.sqrt(np.cumprod(np.arange(1.0, 2 * n, 2)))),
            )
            for n in orders
        ]
        values = np.concatenate([[s.tau_s, s.beta_s, *s.coefficients] for s in shapelets])
        rss, null = (twin_rss(FLUX, some, terms) + 0.3 * BINS for some in (shapelets, []))
        expected = -(BINS - terms - 1) / 2 * np.log(rss / null)
        assert likelihood(values) - likelihood.without_pulse() == pytest.approx(expected, abs=1e-5)


def test_with_everything_given_it_is_the_plain_gaussian():
    likelihood = Likelihood(FLUX, BIN_S, prior_of((1,), 2), given=("B0", "B1", "sigma"))
    model = Shapelet(0.01, 1e-3, (2,)).flux(TIME_S) + 4 - 90 * (TIME_S - TIME_S.mean())
    expected = stats.norm.logpdf(FLUX, model, 1.2).sum()
    assert likelihood(np.array([0.01, 1e-3, 2, 4, -90, 1.2])) == pytest.approx(expected)


def test_integrating_a_given_sigma_gives_the_usual_evidence():
    usual = Likelihood(FLUX, BIN_S, prior_of((1,), 2)).without_pulse()
    given = Likelihood(FLUX, BIN_S, prior_of((1,), 2), given=("sigma",))
    ratio, _ = integrate.quad(lambda sigma: np.exp(given.without_pulse([sigma]) - usual), 0.5, 2)
    assert ratio == pytest.approx(1)


def test_the_baseline_is_drawn_about_its_least_squares_fit():
    likelihood = Likelihood(FLUX, BIN_S, prior_of((1,), 3))
    drawn = likelihood.draw_noise(np.tile([0, 1.0, 0], (2000, 1)), np.random.default_rng(0))
    best, covariance = np.polyfit(TIME_S - TIME_S.mean(), FLUX, 2, cov=True)
    errors = np.sqrt(np.diag(covariance))[::-1]
    assert (np.abs(drawn[:, :3].mean(axis=0) - best[::-1]) < 0.1 * errors).all()
    assert drawn[:, :3].std(axis=0) == pytest.approx(errors, rel=0.06)
