"""Sample one window of flux with one of bilby's samplers, for its evidence and its posterior."""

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
    """A sampled fit holds posterior medians and standard deviations, as a `Fit` does.

    Times run from the window's first bin.
    """

    ln_bf: float
    ln_bf_error: float
    """The error is the sampler's own. It and ln B are NaN if the sampler gives no evidence."""
    beta_s: float
    beta_error_s: float
    tau_s: float
    tau_error_s: float


@dataclass(frozen=True)
class Draws:
    """Draws are what any method of fitting finds. Their columns are the likelihood's `names`."""

    ln_bf: float
    ln_bf_error: float
    ln_null_evidence: float
    samples: Floats
    """The samples are equally weighted."""
    trail: Floats | None = None
    """The trail holds the dead points of a nested sampler, in order."""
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
    """Fit the model of `quadrature.fit_window` with a sampler. Nothing is left in `outdir`."""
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
    """Sample a pulse's model under the `usual` priors, which the method's own override.

    `origin` is as in `PriorTransform`. The null model is sampled only if the method gives a prior
    to sigma or the baseline, as its evidence is otherwise exact.
    """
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
