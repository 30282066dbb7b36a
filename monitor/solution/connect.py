"""Connect the TOAs in phase: count their turns, fit their noise, and find outliers and clock steps.

To count the turns, the TOAs are taken one by one: back from the glitch, and then on from it. Each
count so far predicts the next TOA, and branches on the turns that fit. All counts share one
covariance, so that no alias of the glitch is favoured by anything but the TOAs and the sizes that
glitches have.
"""

from dataclasses import replace
from itertools import count as count_from
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, qr, solve_triangular
from scipy.stats import norm

from monitor.errors import InputError
from monitor.records.alerts import SpinUp
from monitor.records.arrays import Flags, Floats
from monitor.solution.model import (
    JUMP,
    OFFSETS,
    SIZE,
    TERMS,
    Linear,
    Noise,
    Whitened,
    fit_noise,
    linear_terms,
    noise_terms,
)
from monitor.solution.toas import FEWEST_TOAS, Toas
from monitor.timing import aliases
from monitor.timing.priors import CHANGES, GLITCH

# An earlier release's alert may have the wrong alias, so the search for the size is at least this
# wide.
_LEAST_SIZE_WIDTH = 3e-6
_FAULT_SIGMAS = 5.0
_MOST_ROUNDS = 5

_MOST_COUNTS = 2000
_LEAST_LN_WEIGHT = -30.0
# Turns are tried this far from the prediction. An outlier's pull on later TOAs is clipped here too.
_REACH_SIGMAS = 4.0
_MOST_TURNS = 1000
# A TOA whose turn is not in doubt may be an outlier, so its error is Student's t with this many
# degrees of freedom.
_FREEDOM = 8


class Count(NamedTuple):
    """A count is the likeliest number of turns between each TOA and the next."""

    leads_s: Floats
    """The leads are those of the TOAs under this count of turns."""
    size: float
    """The size is the step in rate that this count gives, at the first TOA after the glitch."""
    alias_offsets: tuple[float, ...]
    """Each other count that fits makes the step larger by one of these offsets."""


class Connected(NamedTuple):
    toas: Toas
    outliers: Toas
    turns: Count
    linear: Linear
    noise: Noise


def connect(toas: Toas, spin_up: SpinUp) -> Connected:
    """Count the turns, fit the noise and find the faults, until each agrees with the others."""
    size = spin_up.delta_nu_over_nu
    size_width = max(_LEAST_SIZE_WIDTH, size, 2 * spin_up.delta_nu_over_nu_error)
    ln_factors = np.ones(TERMS)  # The first count is safer with more noise than is usual.
    outliers = toas.table[:0]
    for rounds in count_from(1):
        linear = linear_terms(toas, size, size_width)
        noise = Noise(noise_terms(toas, size), ln_factors)
        count = count_turns(toas, linear, noise.covariance())
        if count.size <= 0:
            raise InputError("no count of the turns between the TOAs gives a spin-up")
        noise = fit_noise(linear, noise, count.leads_s)
        wild, stepped = _faults(toas, Whitened(linear, noise.covariance()), count.leads_s)
        if rounds == _MOST_ROUNDS or (rounds > 1 and not (wild.any() or stepped.any())):
            break
        size = count.size
        ln_factors = noise.ln_factors
        table = toas.table.copy()
        keys = np.column_stack([stepped.cumsum(), table["group"]])
        table["group"] = np.unique(keys, axis=0, return_inverse=True)[1]
        outliers = np.append(outliers, table[wild])
        toas = replace(toas, table=table[~wild])
    return Connected(toas, replace(toas, table=outliers), count, linear, noise)


def _faults(toas: Toas, whitened: Whitened, leads_s: Floats) -> tuple[Flags, Flags]:
    """Return which TOAs are outliers, and which are the first after a step in phase.

    A fault with the mark m has the significance m' C^-1 y / sqrt(m' C^-1 m). The worst is freed,
    and the rest are weighed again. The spin model logs only the steps that it is sure of.
    """
    size = len(leads_s)
    marks = np.hstack([np.eye(size), np.tril(np.ones((size, size)))])
    precision = whitened.precision()
    weighed = marks.T @ precision @ whitened.unfitted_s(leads_s)
    gram = marks.T @ precision @ marks
    # A mark that the model already has, such as a step at the glitch, has next to no information.
    least = 1e-6 * np.median(precision.diagonal())
    found = np.zeros(2 * size, bool)
    while min(np.sum(~found[:size] & side) for side in (toas.after, ~toas.after)) > FEWEST_TOAS:
        testable = gram.diagonal() > least
        sigmas = np.abs(weighed) / np.sqrt(gram.diagonal().clip(least)) * testable
        worst = sigmas.argmax()
        # Faults inflate the fitted noise, and so lower the usual significance.
        usual = [1.48 * np.median(half) for half in np.split(sigmas, 2)][worst // size]
        if sigmas[worst] < _FAULT_SIGMAS * np.clip(usual, 0.5, 1):
            break
        found[worst] = True
        response = gram[worst] / gram[worst, worst]
        weighed -= response * weighed[worst]
        gram -= np.outer(response, gram[worst])
    return found[:size], found[size:]


def count_turns(toas: Toas, linear: Linear, covariance: Floats) -> Count:
    """Return the likeliest count of turns, with the sizes of the other counts that fit."""
    order = np.append(np.flatnonzero(~toas.after)[::-1], np.flatnonzero(toas.after))
    columns = linear.columns[order]
    noise = cholesky(covariance[np.ix_(order, order)], lower=True)
    # QR gives the Cholesky factor of the whole covariance, which is too ill-conditioned to form.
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
