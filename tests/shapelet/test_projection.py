import numpy as np
import pytest

from monitor.shapelet.projection import baseline_basis, build_pyramid, project
from tests.shapelet import twin


@pytest.mark.parametrize(
    ("bins", "orders", "terms"), [(12, 6, 2), (205, 1, 0), (1638, 6, 2), (1639, 10, 3)]
)
def test_the_pyramid_gives_the_inner_products_of_a_sum_over_every_bin(bins, orders, terms):
    rng = np.random.default_rng(bins)
    flux = twin.without_baseline(rng.normal(size=bins), terms)
    tau, beta = rng.uniform(0, bins, 60), np.geomspace(1, bins / 2, 60)
    normal = project(build_pyramid(flux, baseline_basis(bins, terms)), 7.0, orders, tau, beta).T
    gram, overlap = twin.inner_products(flux, tau, beta, orders, terms)
    norm = np.sqrt(np.einsum("nii->ni", twin.inner_products(flux, tau, beta, orders, 0)[0]))

    # Either error would move ln B by 0.01 at S/N 6.
    assert np.abs((normal[:, :-1, :-1] - gram) / norm[:, None] / norm[..., None]).max() < 5e-4
    assert np.abs((normal[:, -1, :-1] - overlap) / norm).max() < 2e-3
    assert (normal == normal.mT).all()
    assert (normal[:, -1, -1] == 7).all()


def test_a_shapelet_outside_the_window_meets_no_flux():
    pyramid = build_pyramid(np.ones(500), baseline_basis(500, 0))
    normal = project(pyramid, 500.0, 6, np.array([-400.0, 900.0]), np.array([3.0, 30.0]))
    assert not normal[-1, :-1].any()
