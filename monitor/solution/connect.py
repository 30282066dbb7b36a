"""Connecting the TOAs in phase: their turns, their noise, their outliers and their clock steps."""

from dataclasses import replace
from itertools import count as count_from
from typing import NamedTuple

import numpy as np

from monitor.errors import InputError
from monitor.records.alerts import SpinUp
from monitor.records.arrays import Flags, Floats
from monitor.solution.model import (
    TERMS,
    Linear,
    Noise,
    Whitened,
    fit_noise,
    linear_terms,
    noise_terms,
)
from monitor.solution.toas import FEWEST_TOAS, Toas
from monitor.solution.turns import Count, count_turns

# An earlier release's alert may have the wrong alias, so at least this far about it is searched.
_LEAST_SIZE_WIDTH = 3e-6
_FAULT_SIGMAS = 5.0
_MOST_ROUNDS = 5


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
