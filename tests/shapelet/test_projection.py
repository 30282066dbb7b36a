import numpy as np
import pytest

from monitor.shapelet.projection import normal_equations
from monitor.shapelet.pyramid import build_pyramid
from tests.shapelet import twin


@pytest.mark.parametrize(
    ("bins", "orders", "terms"), [(12, 6, 2), (205, 1, 0), (1638, 6, 2), (1639, 10, 3)]
)
def test_the_pyramid_gives_the_inner_products_of_a_sum_over_every_bin(bins, orders, terms):
    rng = np.random.default_rng(bins)
    flux = twin.without_baseline(rng.normal(size=bins), terms)
    tau, beta = rng.uniform(0, bins, 60), np.geomspace(1, bins / 2, 60)
    normal = normal_equations(build_pyramid(flux, terms)[0], 7.0, orders, tau, beta).T
    gram, overlap = twin.inner_products(flux, tau, beta, orders, terms)
    norm = np.sqrt(np.einsum("nii->ni", twin.inner_products(flux, tau, beta, orders, 0)[0]))

    # Either error would move ln B by 0.01 at S/N 6.
    assert np.abs((normal[:, :-1, :-1] - gram) / norm[:, None] / norm[..., None]).max() < 5e-4
    assert np.abs((normal[:, -1, :-1] - overlap) / norm).max() < 2e-3
    assert (normal == normal.mT).all()
    assert (normal[:, -1, -1] == 7).all()


def test_a_shapelet_outside_the_window_meets_no_flux():
    pyramid, _ = build_pyramid(np.ones(500), 0)
    normal = normal_equations(pyramid, 500.0, 6, np.array([-400.0, 900.0]), np.array([3.0, 30.0]))
    assert not normal[-1, :-1].any()


@pytest.mark.parametrize("bins", [100, 777, 1638])
def test_each_level_of_the_pyramid_sums_a_smooth_curve_as_every_bin_does(bins):
    flux = np.random.default_rng(bins).normal(size=bins) + np.linspace(3, 9, bins)
    residual = twin.without_baseline(flux, 2)
    pyramid, rss = build_pyramid(flux, 2)
    assert rss == pytest.approx(residual @ residual)
    for level, points in enumerate(np.split(pyramid.flux, pyramid.starts[1:])[:-1]):
        place = (np.arange(len(points)) - 4) * 2**level + 4
        assert points @ place**5.0 == pytest.approx(residual @ np.arange(bins) ** 5.0)
