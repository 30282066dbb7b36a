"""The evidence and the posterior of one window of flux, by one of bilby's samplers."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from monitor.errors import InputError
from monitor.fitting.likelihood import Likelihood
from monitor.fitting.model import Method
from monitor.fitting.priors import BilbyPriors, pulse_priors
from monitor.fitting.samplers.prior_transform import PriorTransform
from monitor.fitting.samplers.run import run_sampler
from monitor.records.arrays import Float32s, Floats
from monitor.records.shapelet import Prior


@dataclass(frozen=True)
class Sampled:
    """As `Fit`: posterior medians and standard deviations, with times from the first bin."""

    ln_bf: float
    ln_bf_error: float
    """As the sampler states it. Both are NaN from a sampler that gives no evidence."""
    beta_s: float
    beta_error_s: float
    tau_s: float
    tau_error_s: float


@dataclass(frozen=True)
class Draws:
    """What any method of fitting finds. Each row holds the values of its likelihood's `names`."""

    ln_bf: float
    ln_bf_error: float
    ln_null_evidence: float
    samples: Floats
    """Equally weighted."""
    trail: Floats | None = None
    """The dead points of a nested sampler, in order."""
    settings: Mapping[str, Any] = field(default_factory=dict)


def sample_window(
    flux: Floats | Float32s,
    bin_s: float,
    prior: Prior,
    sampler: str,
    outdir: Path,
    excess_variance: float = 0.0,
    **sampler_kwargs: Any,
) -> Sampled:
    """The model of `quadrature.fit_window`, by a sampler. It leaves nothing in `outdir`."""
    if not np.isfinite(flux).all() or np.ptp(flux) == 0:
        raise InputError("the window is flat or not finite, so it has no posterior")
    likelihood = Likelihood(flux, bin_s, prior, excess_variance)
    usual = pulse_priors(prior, float(np.ptp(flux.astype(np.float64))))
    draws = sample(likelihood, usual, 0.0, Method(sampler, sampler_kwargs), outdir)
    tau_s, beta_s = draws.samples.T[:2]
    summary = (float(of(values)) for values in (beta_s, tau_s) for of in (np.median, np.std))
    return Sampled(draws.ln_bf, draws.ln_bf_error, *summary)


def sample(
    likelihood: Likelihood,
    usual: BilbyPriors,
    origin: float,
    method: Method,
    outdir: Path | None = None,
) -> Draws:
    """Priors and `origin` are as in `PriorTransform`. The null is sampled only if they touch it."""
    cube = PriorTransform(likelihood.names, usual, method.priors, likelihood.noise, origin)
    null_cube = PriorTransform(likelihood.given, {}, method.priors, likelihood.noise)

    def ln_null_likelihood(point: Sequence[float]) -> float:
        return likelihood.without_pulse(null_cube(point)[0])

    null = run_sampler(ln_null_likelihood, null_cube.dimensions, method, outdir)
    ln_null = null.ln_evidence if math.isfinite(null.ln_evidence) else 0.0

    def ln_ratio(point: Sequence[float]) -> float:
        values, ln_weight = cube(point)
        return likelihood(values) + ln_weight - ln_null

    run = run_sampler(ln_ratio, cube.dimensions, method, outdir)
    return Draws(
        run.ln_evidence,
        math.hypot(run.ln_evidence_error, null.ln_evidence_error),
        null.ln_evidence,
        np.array([cube(point)[0] for point in run.points.tolist()]),
        np.array([cube(point)[0] for point in run.trail.tolist()]) if len(run.trail) else None,
        run.settings,
    )
