"""Fit a glitch's epoch and rise time, and weigh an overshoot and a slow-down before it.

Four models are sampled: with and without each of the two. They are equally likely beforehand,
and every figure is an average over them by their evidence.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from monitor.fitting.model import Method
from monitor.fitting.samplers.run import run_sampler
from monitor.records.arrays import DAY_S, Floats
from monitor.solution.pulses import PulseTimes
from monitor.solution.rise_model import RISE_S, BinnedPulses, Shape, shape_at

FAVOURED_LOG10_BF = 1.0

MODELS = tuple(itertools.product((False, True), repeat=2))
"""Each model is a pair of flags: it has an overshoot, and it has a slow-down."""
_DRAWS = 8000
# A model takes about this many likelihoods for each live point, from which progress is guessed.
_CALLS_PER_POINT = 300


@dataclass(frozen=True)
class Posterior:
    """The posterior holds equally weighted draws from all the models, and the pulses they fit."""

    shapes: list[Shape]
    steps: Floats
    """The steps are the lasting delta nu / nu of each shape."""
    binned: BinnedPulses


@dataclass(frozen=True)
class Rise:
    """A rise holds what single pulses measure of a glitch.

    Values are posterior medians, and errors are standard deviations.
    """

    epoch_mjd: float
    """The spin-up began at this epoch, in the data's own time scale."""
    epoch_error_s: float
    delta_nu_over_nu: float
    """This is the lasting step, without the overshoot."""
    delta_nu_over_nu_error: float
    rise_time_limit_s: float | None
    """The rise reached 1 - 1/e of that step within this time, at 90% for a uniform prior.

    The limit is None if the pulses cannot tell a rise of many minutes from a sudden one.
    """
    log10_bf_overshoot: float
    log10_bf_slow_down: float
    overshoot_delta_nu_over_nu: float | None
    """The four fields of the overshoot are None unless it is favoured. This is its amplitude."""
    overshoot_delta_nu_over_nu_error: float | None
    overshoot_decay_s: float | None
    overshoot_decay_s_error: float | None
    pulses: int
    """This many pulses were fitted, not counting the outliers."""
    noise: str
    """`noise` is a sentence that names the noise model and gives its fitted figures."""
    posterior: Posterior = field(repr=False, compare=False)

    def summary(self) -> dict[str, Any]:
        """Return every field but the posterior, in a form that JSON can hold."""
        return {each.name: getattr(self, each.name) for each in fields(self) if each.compare}


def fit_rise(
    pulses: PulseTimes,
    show: Callable[[float], None],
    correlated: bool = True,
    live_points: int = 400,
) -> Rise:
    """Fit the pulses, and `show` the share done. Without `correlated`, the noise is white."""
    binned = BinnedPulses(pulses, correlated)
    runs = [sample_model(binned, model, live_points, show) for model in MODELS]
    ln_evidence = np.array([ln_evidence for ln_evidence, _ in runs])
    draws = [shapes for _, shapes in runs]
    log10_bf_overshoot, log10_bf_slow_down = (
        float(logsumexp(ln_evidence[has]) - logsumexp(ln_evidence[~has])) / math.log(10)
        for has in np.transpose(MODELS)
    )
    random = np.random.default_rng(0)
    chosen = random.choice(len(MODELS), _DRAWS, p=softmax(ln_evidence))
    shapes = [draws[model][random.integers(len(draws[model]))] for model in chosen]
    steps = random.normal(*np.transpose([binned.step_given(shape)[1:] for shape in shapes]))
    epoch_s, _, overshoot, decay_s, _, _ = np.transpose(shapes)
    amplitudes = (overshoot * steps)[overshoot > 0]
    decays_s = decay_s[overshoot > 0]
    favoured = log10_bf_overshoot > FAVOURED_LOG10_BF
    show(1.0)
    return Rise(
        epoch_mjd=pulses.epoch_mjd + float(np.median(epoch_s)) / DAY_S,
        epoch_error_s=float(epoch_s.std()),
        delta_nu_over_nu=float(np.median(steps)),
        delta_nu_over_nu_error=float(steps.std()),
        rise_time_limit_s=rise_time_limit_s(shapes),
        log10_bf_overshoot=log10_bf_overshoot,
        log10_bf_slow_down=log10_bf_slow_down,
        overshoot_delta_nu_over_nu=float(np.median(amplitudes)) if favoured else None,
        overshoot_delta_nu_over_nu_error=float(amplitudes.std()) if favoured else None,
        overshoot_decay_s=float(np.median(decays_s)) if favoured else None,
        overshoot_decay_s_error=float(decays_s.std()) if favoured else None,
        pulses=int(np.count_nonzero(binned.noise.weight)),
        noise=binned.noise.describe(pulses.period_s),
        posterior=Posterior(shapes, steps, binned),
    )


def sample_model(
    binned: BinnedPulses,
    model: tuple[bool, ...],
    live_points: int,
    show: Callable[[float], None],
) -> tuple[float, list[Shape]]:
    """Return one model's ln evidence, and equally weighted draws from its posterior."""
    calls = itertools.count()

    def ln_likelihood(point: Sequence[float]) -> float:
        if (done := next(calls)) % 1000 == 0:
            share = -math.expm1(-done / (_CALLS_PER_POINT * live_points))
            show((MODELS.index(model) + share) / len(MODELS))
        return binned.step_given(shape_at(point, model, binned.epochs_s))[0]

    dimensions = 2 + 2 * sum(model)
    run = run_sampler(ln_likelihood, dimensions, Method("dynesty", {"nlive": live_points}))
    return run.ln_evidence, [
        shape_at(point, model, binned.epochs_s) for point in run.points.tolist()
    ]


def rise_time_limit_s(shapes: list[Shape]) -> float | None:
    """Return the 90% limit on the time to reach 1 - 1/e of the step, which an overshoot shortens.

    A limit under the sampled prior would depend on where that prior is cut off. Weighting each
    draw by its time makes the prior uniform.
    """
    shares = np.geomspace(0.01, 1.01, 400)
    times_s = []
    for shape in shapes:
        since_s = shares * shape.rise_s
        times_s.append(
            since_s[(shape.frequency(shape.epoch_s + since_s) > 1 - 1 / math.e).argmax()]
        )
    limit_s = float(np.quantile(times_s, 0.9, weights=times_s, method="inverted_cdf"))
    # A longer limit would be set by the end of the prior, and not by the data.
    return limit_s if limit_s < RISE_S[1] / 2 else None
