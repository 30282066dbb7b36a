"""The map of the posterior. The integral over it is held to the twin in `test_quadrature`."""

import numpy as np
import pytest
from scipy import special

from monitor.shapelet.cells import LN_BETA, LN_MASS, TAU, first_cells, refine
from monitor.shapelet.problem import estimate_nodes, pose
from monitor.shapelet.tables import batched
from tests.shapelet.windows import simulated


def quartered(cells, largest_share):
    """One round in NumPy: the centres and sizes, in order."""
    ln_mass, ln_most = cells[LN_MASS], cells[LN_MASS:].sum(axis=0)
    heavy = np.flatnonzero(ln_most > special.logsumexp(ln_mass) + np.log(largest_share))
    if len(heavy) > 64:
        heavy = np.unique(heavy[np.argsort([-ln_mass[heavy], -ln_most[heavy]])[:, :32]])
    centre, size = cells[:2, heavy], cells[2:4, heavy]
    corners = [np.array([[later], [wider]]) for later in (-1, 1) for wider in (-1, 1)]
    quarters = [np.vstack([centre + corner * size / 4, size / 2]) for corner in corners]
    new = np.hstack([np.delete(cells[:4], heavy, axis=1), *quarters])
    return new[:, np.lexsort((new[TAU], new[LN_BETA]))]


@pytest.mark.parametrize("snr", [0, 8, 300])
def test_a_round_quarters_the_cells_that_may_hold_much(snr):
    problem, _ = pose(*simulated("vela", snr))
    cells = refine(problem, first_cells(problem), 0, 0.005, 0)
    for _ in range(3):
        expected, cells = quartered(cells, 0.005), refine(problem, cells, cells.shape[1], 0.005, 1)
        assert cells[:4] == pytest.approx(expected)


@pytest.mark.parametrize("bins", [128, 8192])
def test_the_cells_tile_the_prior_and_are_weighed_at_their_centres(bins):
    problem, _ = pose(*simulated("vela", 25, bins))
    tau, ln_beta, *sizes, ln_mass, _ = refine(problem, first_cells(problem), 0, 0.04, 10)
    found, area = (
        estimate_nodes(problem, batched(tau, 0.0), batched(ln_beta, 0.0)),
        np.prod(sizes, axis=0),
    )
    ln_prior, ln_ratio = found.ln_prior, np.log(found.least_rss[:, -1] / problem.rss)
    ln_density = ln_prior - problem.dof / 2 * ln_ratio + np.log(found.by_pattern.sum(axis=1))
    assert np.exp(ln_prior.ravel()[: len(area)]) @ area == pytest.approx(1)
    assert ln_mass == pytest.approx(ln_density.ravel()[: len(area)] + np.log(area))
