"""Counting the turns between TOAs, in every way that fits.

The TOAs are taken one by one: back from the glitch, and then on from it. Each count so far predicts
the next TOA, and branches on the turns that fit. All share one covariance, so that no alias of the
glitch is favoured by anything but the TOAs and the sizes that glitches have.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, qr, solve_triangular
from scipy.stats import norm

from monitor.records.arrays import Floats
from monitor.solution.model import JUMP, OFFSETS, SIZE, Linear
from monitor.solution.toas import Toas
from monitor.timing import aliases
from monitor.timing.priors import CHANGES, GLITCH

_MOST_COUNTS = 2000
_LEAST_LN_WEIGHT = -30.0
# Turns are tried this far from the prediction. An outlier moves the next by no more than this.
_REACH_SIGMAS = 4.0
_MOST_TURNS = 1000
# A TOA whose turn is not in doubt may be an outlier, so it has Student's t with this freedom.
_FREEDOM = 8


class Count(NamedTuple):
    leads_s: Floats
    """The TOAs' leads, with the likeliest count of turns."""
    size: float
    """The step in rate that it gives, at the first TOA after the glitch."""
    alias_offsets: tuple[float, ...]
    """How much larger the step is by each other count that fits."""


def count_turns(toas: Toas, linear: Linear, covariance: Floats) -> Count:
    order = np.append(np.flatnonzero(~toas.after)[::-1], np.flatnonzero(toas.after))
    columns = linear.columns[order]
    noise = cholesky(covariance[np.ix_(order, order)], lower=True)
    # The Cholesky factor of the whole covariance, which is too ill-conditioned to be formed.
    [upper] = qr(np.hstack([noise, columns * linear.widths]).T, mode="r")
    lower = upper[: len(order)].T
    expected_s = columns @ linear.means
    # The first TOA with a new zero of phase may have any count.
    zeros = [JUMP, *range(OFFSETS, columns.shape[1])]
    free = set(columns[:, zeros].argmax(axis=0).tolist())
    wrapped_s = toas.wrapped_leads_s[order] - expected_s
    leads_s, pulls, ln_weights = _search(wrapped_s, lower, free, toas.turn_s)

    gain = solve_triangular(lower, columns[:, SIZE], lower=True) * linear.widths[SIZE] ** 2
    sizes = linear.means[SIZE] + pulls @ gain
    # The search had a broad Gaussian for the size's prior, and this puts the true one in its place.
    _, shares, means, widths = CHANGES[CHANGES[:, 0] == GLITCH].T
    prior = norm.pdf(sizes[:, None], means, widths) @ shares * np.where(sizes > 0, 1, 1e-12)
    ln_weights += np.log(prior + 1e-300) - norm.logpdf(
        sizes, linear.means[SIZE], linear.widths[SIZE]
    )
    weights = np.exp(ln_weights - ln_weights.max())
    error = np.sqrt(max(linear.widths[SIZE] ** 2 - gain @ gain, 0))
    spacing = toas.turn_s / np.ptp(toas.table["time_s"][toas.after])
    likeliest, rivals = aliases.split(sizes, np.full(len(sizes), error), weights, spacing)
    best = (weights * likeliest).argmax()
    offsets = tuple(rival - float(sizes[best]) for rival in rivals)
    return Count((leads_s[best] + expected_s)[order.argsort()], float(sizes[best]), offsets)


def _search(
    wrapped_s: Floats, lower: Floats, free: set[int], turn_s: float
) -> tuple[Floats, Floats, Floats]:
    """Return each likely count's leads, their innovations in sigmas, and its ln weight."""
    leads_s = np.zeros((1, len(wrapped_s)))
    pulls = np.zeros((1, len(wrapped_s)))
    ln_weights = np.zeros(1)
    for index, row in enumerate(lower):
        predicted_s = pulls @ row
        reach = 0 if index in free else round(_REACH_SIGMAS * abs(row[index]) / turn_s)
        reach = min(reach, _MOST_TURNS)
        nearest = np.rint((predicted_s - wrapped_s[index]) / turn_s)
        tried_s = wrapped_s[index] + turn_s * np.add.outer(nearest, np.arange(-reach, reach + 1))
        pull = (tried_s - predicted_s[:, None]) / row[index]
        chi2 = pull**2 if reach else (_FREEDOM + 1) * np.log1p(pull**2 / _FREEDOM)
        scores = ln_weights[:, None] - chi2 / 2
        kept = np.argsort(-scores, axis=None)[:_MOST_COUNTS]
        kept = kept[scores.flat[kept] > scores.max() + _LEAST_LN_WEIGHT]
        parents = kept // scores.shape[1]
        leads_s = leads_s[parents]
        leads_s[:, index] = tried_s.flat[kept]
        pulls = pulls[parents]
        pulls[:, index] = pull.flat[kept].clip(-_REACH_SIGMAS, _REACH_SIGMAS)
        ln_weights = scores.flat[kept]
    return leads_s, pulls, ln_weights
