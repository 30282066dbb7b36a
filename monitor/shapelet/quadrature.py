"""Compute the shapelet/null Bayes factor of one window of flux, by quadrature.

    B = integral of (RSS(C, tau, beta) / RSS(0))^(-dof / 2) over the prior of C, tau and beta

`cells` maps the posterior over (tau, ln beta). A sum over the centres of its unequal cells would be
too low, so the `integral` is taken over new nodes, spread through the cells by that map, and over
`coefficients` drawn at those nodes, all exactly weighted. The draws are quasi-random: the same
flux always gives the same answer.
"""

from dataclasses import dataclass
from typing import NamedTuple

from monitor.records.arrays import Float32s, Floats
from monitor.records.shapelet import MAX_ORDERS, Fit, Prior, Shapelet
from monitor.shapelet.cells import first_cells, refine
from monitor.shapelet.integral import integrate
from monitor.shapelet.problem import pose
from monitor.shapelet.weights import median_and_error


class _Effort(NamedTuple):
    """An effort says how finely to map the posterior, and how many points to integrate over."""

    largest_share: float
    """A cell is quartered if it may hold more than this share of the integral."""
    rounds: int
    nodes: int
    draws: int


# These are tried in turn. Most pulses need only the first.
_EFFORTS = (_Effort(0.04, 10, 384, 1152), _Effort(0.005, 2, 1024, 4096))
# In a window of a few dozen bins the shapelets are almost dependent, and may need one more effort.
_SHORT_WINDOW_BINS = 40
_LAST_EFFORT = _Effort(0.005, 0, 2048, 24576)
_THOROUGH_EFFORT = _Effort(0.005, 12, 4096, 16384)
# An effort is enough if it has more effective draws than this, and a smaller error in its map.
_EFFECTIVE_DRAWS = 600
_MOST_MAP_ERROR = 0.035
# Above this ln B, the error need only be small in proportion to ln B.
_BRIGHT_LN_BF = 20


@dataclass(frozen=True)
class Posterior:
    """A posterior is a set of weighted draws. Times are in seconds from the window's first bin."""

    ln_bf: float
    weight: Floats
    """The weights sum to 1."""
    tau_s: Floats
    beta_s: Floats
    coefficients: Floats
    """The coefficients are an array of draws by orders, in the units of the flux."""
    best: Shapelet
    """This is the draw of highest likelihood."""

    def summary(self) -> Fit:
        return Fit(
            self.ln_bf,
            *median_and_error(self.beta_s, self.weight),
            *median_and_error(self.tau_s, self.weight),
            self.best,
        )


def fit_window(
    flux: Floats | Float32s, bin_s: float, prior: Prior, excess_variance: float = 0.0
) -> Fit | None:
    """Return a summary of a window's posterior, or None if the flux is flat or not finite."""
    posterior = posterior_of(flux, bin_s, prior, excess_variance)
    return posterior.summary() if posterior else None


def posterior_of(
    flux: Floats | Float32s,
    bin_s: float,
    prior: Prior,
    excess_variance: float = 0.0,
    thorough: bool = False,
) -> Posterior | None:
    """Integrate over the model's parameters. Return None for flux that is flat or not finite.

    `excess_variance` corrects for correlated noise: it is how much more variance a bin would need
    if white noise were to be as strong, at the pulse's width, as the real noise is.
    `thorough` asks for enough draws to publish, whether or not ln B needs them.
    """
    # The kernels check no bounds.
    if not 1 <= prior.orders <= MAX_ORDERS:
        raise ValueError(f"the quadrature takes 1 to {MAX_ORDERS} orders, not {prior.orders}")
    if not (prior.tau_min_s < prior.tau_max_s and 0 < prior.beta_min_s < prior.beta_max_s):
        raise ValueError("the prior's range of tau or of beta is empty")
    if (posed := pose(flux, bin_s, prior, excess_variance)) is None:
        return None
    problem, limit = posed
    cells = first_cells(problem)
    weighed = 0
    efforts = (*_EFFORTS, _LAST_EFFORT) if len(flux) < _SHORT_WINDOW_BINS else _EFFORTS
    for largest_share, rounds, nodes, draws in (_THOROUGH_EFFORT,) if thorough else efforts:
        cells = refine(problem, cells, weighed, largest_share, rounds)
        found = integrate(problem, cells, nodes, draws)
        weighed = cells.shape[1]
        slack = min(max(found.ln_bf / _BRIGHT_LN_BF, 1), 2)
        effective_draws = 1 / (found.weight @ found.weight)
        enough_draws = effective_draws * slack**2 > _EFFECTIVE_DRAWS
        if enough_draws and found.map_error < _MOST_MAP_ERROR * slack:
            break
    ln_bf, weight, tau_s, beta_s, coefficients, rss, _ = found
    coefficients *= limit
    best = rss.argmin()
    shapelet = Shapelet(float(tau_s[best]), float(beta_s[best]), tuple(coefficients[best].tolist()))
    return Posterior(ln_bf, weight, tau_s, beta_s, coefficients, shapelet)
