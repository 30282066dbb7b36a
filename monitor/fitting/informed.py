"""Learn a prior from the pulsar's other pulses, and find the Bayes factor under that prior.

The pulse has the shape, width and arrival time of one posterior draw from another pulse, moved by
a small Gaussian lag. Its height a is not learned, since a faint pulse is what is sought: the peak
is uniform from 0 to the coefficients' usual limit. For a shape g of unit peak, and flux d,

    RSS(a) = RSS(0) - 2 a g.d + a^2 g.g

so the integral of (RSS(a) / RSS(0))^(-dof / 2) over a is that of a Student's t.
"""

import math
from collections.abc import Iterable
from itertools import islice

import numpy as np
from scipy import special

from monitor.errors import InputError
from monitor.fitting.model import Shapes
from monitor.fitting.windows import Window
from monitor.records.arrays import Floats, Integers
from monitor.records.shapelet import Shapelet
from monitor.shapelet.cells import middles
from monitor.shapelet.problem import Problem, pose
from monitor.shapelet.projection import normal_equations
from monitor.shapelet.quadrature import Posterior, posterior_of
from monitor.shapelet.weights import ln_sum, pick

# A pulse is learned from only if its own fit is well clear of the noise.
_CLEAR_LN_BF = 10.0
_FEWEST_SHAPES = 10
_MOST_SHAPES = 256
_MOST_TRIED = 2000
# The lag's sigma is this times the scatter of the peaks' times, by Silverman's rule for 32 pulses.
_LAG_SCATTERS = 0.53
_LAG_REACH_SIGMAS = 4
_LAG_STEPS = 24
# A step of lag that holds more than this share of B is cut in three, with its neighbours.
_LARGEST_SHARE = 0.01
_ROUNDS = 5
_DRAWS = 4096


def learn_shapes(windows: Iterable[Window]) -> Shapes:
    """Learn a prior from the first 256 clear pulses among the first 2000 windows."""
    rng = np.random.default_rng(0)
    rows = []
    bin_s = 0.0
    for window in islice(windows, _MOST_TRIED):
        found = posterior_of(window.flux, window.bin_s, window.prior)
        bin_s = window.bin_s
        if found is None or found.ln_bf < _CLEAR_LN_BF:
            continue
        draw = rng.choice(len(found.weight), p=found.weight)
        tau_s = found.tau_s[draw]
        beta_s = found.beta_s[draw]
        weights = found.coefficients[draw]
        time_s = bin_s * np.arange(len(window.flux), dtype=float)
        flux = Shapelet(tau_s, beta_s, tuple(weights)).flux(time_s)
        if (peak := flux.max()) > 0:
            peak_s = time_s[flux.argmax()]
            rows.append([window.rotation.pulse, peak_s, tau_s, beta_s, *weights / peak])
        if len(rows) == _MOST_SHAPES:
            break
    if len(rows) < _FEWEST_SHAPES:
        raise InputError(
            f"an informed prior needs {_FEWEST_SHAPES} pulses with ln B over "
            f"{_CLEAR_LN_BF:g} to learn from, and this data has {len(rows)}"
        )
    table = np.array(rows)
    lag_s = max(_LAG_SCATTERS * float(table[:, 1].std()), bin_s / 2)
    return Shapes(table[:, 0].astype(np.int64), table[:, 2], table[:, 3], table[:, 4:], lag_s)


def informed_posterior(window: Window, shapes: Shapes) -> Posterior | None:
    """Return the posterior under the informed prior, or None for flux that is flat or not finite.

    The window's own pulse is left out of the prior.
    """
    if (posed := pose(window.flux, window.bin_s, window.prior)) is None:
        return None
    problem, limit = posed
    others = np.flatnonzero(shapes.pulse != window.rotation.pulse)
    shape = np.repeat(others, _LAG_STEPS)
    lag = np.tile(2 * middles(_LAG_STEPS) - 1, len(others)) * _LAG_REACH_SIGMAS
    step = np.full(len(lag), 2 * _LAG_REACH_SIGMAS / _LAG_STEPS)
    found = _heights(problem, shapes, shape, lag)
    for rounds_left in range(_ROUNDS, -1, -1):
        ln_mass = found[0] - lag**2 / 2 + np.log(step / len(others) / math.sqrt(2 * math.pi))
        ln_bf = ln_sum(ln_mass)
        heavy = np.convolve(ln_mass > ln_bf + math.log(_LARGEST_SHARE), np.ones(3), "same") > 0
        if not (rounds_left and heavy.any()):
            break
        parent = np.repeat(np.arange(len(lag)), np.where(heavy, 3, 1))
        shape = shape[parent]
        lag = lag[parent]
        step = step[parent]
        found = found[:, parent]
        new = heavy[parent]
        step[new] /= 3
        lag[new] += step[new] * np.tile([-1, 0, 1], heavy.sum())
        found[:, new] = _heights(problem, shapes, shape[new], lag[new])

    rng = np.random.default_rng(0)
    node = pick(np.exp(ln_mass - ln_bf), _DRAWS)
    moved = lag[node] + step[node] * rng.uniform(-0.5, 0.5, _DRAWS)
    tau_s = shapes.tau_s[shape[node]] + shapes.lag_s * moved
    beta_s = shapes.beta_s[shape[node]]
    height = _draw_heights(found[1, node], found[2, node], problem.dof - 1, rng)
    coefficients = limit * height[:, None] * shapes.coefficients[shape[node]]
    top = found[0, node].argmax()
    best = Shapelet(float(tau_s[top]), float(beta_s[top]), tuple(coefficients[top].tolist()))
    return Posterior(ln_bf, np.full(_DRAWS, 1 / _DRAWS), tau_s, beta_s, coefficients, best)


def overlaps(problem: Problem, tau_s: Floats, beta_s: Floats, weights: Floats) -> Floats:
    """Return g.d and g.g for each row of coefficients, in the problem's units."""
    tau = tau_s / problem.bin_s
    beta = beta_s / problem.bin_s
    normal = normal_equations(problem.pyramid, problem.rss, weights.shape[1], tau, beta)
    with_flux = np.einsum("ni,in->n", weights, normal[:-1, -1])
    return np.array([with_flux, np.einsum("ni,ijn,nj->n", weights, normal[:-1, :-1], weights)])


def _heights(problem: Problem, shapes: Shapes, shape: Integers, lag: Floats) -> Floats:
    """Return ln of each node's integral over the height, and the centre and scale of its t.

    A node is one learned shape at one lag. Its height has Student's t distribution.
    """
    tau_s = shapes.tau_s[shape] + shapes.lag_s * lag
    freedom = problem.dof - 1
    with_flux, norm = overlaps(problem, tau_s, shapes.beta_s[shape], shapes.coefficients[shape])
    norm = np.maximum(norm, 1e-9)  # A lag may take a narrow pulse out of the window.
    centre = with_flux / norm
    least_rss = np.maximum(problem.rss - centre * with_flux, 1e-9 * problem.rss)
    scale = np.sqrt(least_rss / (norm * freedom))
    _, ln_low, ln_high = _ln_tails(centre, scale, freedom)
    ln_within = ln_high + np.log(-np.expm1(np.minimum(ln_low - ln_high, -1e-15)))
    ln_whole = np.log(scale * math.sqrt(freedom)) + special.betaln(0.5, freedom / 2)
    ln_ratio = -problem.dof / 2 * np.log(least_rss / problem.rss)
    return np.array([ln_ratio + ln_whole + ln_within, centre, scale])


def _ln_tails(centre: Floats, scale: Floats, freedom: float) -> tuple[Floats, Floats, Floats]:
    """Return a sign, and ln of the t's distribution function at the heights 0 and 1.

    The sign is -1 where the distribution has been mirrored, so that both limits face its lower
    tail.

    With z^2 = (freedom - 1/2) ln(1 + t^2 / freedom), z is very nearly normal (Wallace 1959). Unlike
    the exact function's, its logarithm stays finite far out in the tail, where a dip in the flux
    puts the limits.
    """
    sign = np.where(centre < 0.5, -1.0, 1.0)
    t = np.sort(sign * (np.array([[0.0], [1.0]]) - centre) / scale, axis=0)
    low, high = special.log_ndtr(np.sign(t) * np.sqrt((freedom - 0.5) * np.log1p(t * t / freedom)))
    return sign, low, high


def _draw_heights(
    centre: Floats, scale: Floats, freedom: float, rng: np.random.Generator
) -> Floats:
    sign, ln_low, ln_high = _ln_tails(centre, scale, freedom)
    share = rng.uniform(size=len(centre))
    z = special.ndtri_exp(np.logaddexp(ln_low + np.log1p(-share), ln_high + np.log(share)))
    t = np.sign(z) * np.sqrt(freedom * np.expm1(z * z / (freedom - 0.5)))
    return np.asarray(np.clip(centre + sign * scale * t, 0, 1))
