"""The priors as bilby's objects."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from bilby.core.prior import LogUniform, SlabSpikePrior, Uniform

from monitor.fitting.likelihood import shapelet_names
from monitor.records.arrays import Floats
from monitor.records.shapelet import Prior

BilbyPriors = Mapping[str, Any]


def pulse_priors(
    prior: Prior, flux_range: float, unit_s: float = 1.0, origin: float = 0.0
) -> dict[str, Any]:
    """Times are in units of `unit_s` seconds, and the window's first bin is at `origin`."""
    width = LogUniform if prior.beta_is_log_uniform else Uniform
    priors = {}
    for shapelet in enumerate(prior.shapelets):
        toa, beta, *coefficients = shapelet_names(*shapelet)
        ends = origin + prior.tau_min_s / unit_s, origin + prior.tau_max_s / unit_s
        priors[toa] = Uniform(*ends, name=toa)
        priors[beta] = width(prior.beta_min_s / unit_s, prior.beta_max_s / unit_s, name=beta)
        for name in coefficients:
            slab = Uniform(0.0, prior.coefficient_limit * flux_range, name=name)
            spike = prior.spike_probability
            priors[name] = SlabSpikePrior(slab, 0.0, spike) if spike else slab
    return priors


def ln_density(priors: BilbyPriors, samples: Mapping[str, Any]) -> Floats:
    """Of the free parameters. As in kookaburra, a value at a spike counts for the spike's mass."""
    total = np.zeros(len(samples["log_likelihood"]))
    for name, prior in priors.items():
        if not prior.is_fixed:
            with np.errstate(divide="ignore"):
                part = prior.ln_prob(np.array(samples[name]))
                total += np.where(part == np.inf, np.log(getattr(prior, "spike_height", 1)), part)
    return total
