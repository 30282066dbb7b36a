"""The priors as bilby's objects, and the map onto them from the unit cube."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from bilby.core.prior import LogUniform, SlabSpikePrior, Uniform

from monitor.analysis.likelihood import shapelet_names
from monitor.records.arrays import Floats
from monitor.records.shapelet import Prior

BilbyPriors = Mapping[str, Any]

# A wide pulse fits only if its high orders are at their spikes: 1e-5 of the usual prior. A nested
# sampler would lose all its wide points before it got there, and its evidence would be out by more
# than it says. So each spike gets this share of its axis, and a weight makes up for it exactly.
_SPIKE_SHARE = 0.5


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


class Quantiles:
    """Maps a point of the unit cube to the values of `names`. A fixed one takes no dimension.

    `chosen` overrides `usual`. Its arrival times are counted from `origin` earlier than the values.
    Arrival times come in order. With the usual priors they are then n uniform values, sorted: the
    k-th, from 0, is the least of n - k that lie after the one before.
    """

    def __init__(
        self, names: Sequence[str], usual: BilbyPriors, chosen: BilbyPriors, origin: float = 0.0
    ) -> None:
        priors = {**usual, **chosen}
        self._values = np.zeros(len(names))
        self._plain: list[tuple[int, int, Callable[[float], float]]] = []
        self._arrivals: list[tuple[int, int | None, Any, float, int]] = []
        self._spikes: list[tuple[int, float, float]] = []
        self.dimensions = 0
        to_come = sum(name.startswith("toa") for name in names)
        for place, name in enumerate(names):
            prior = priors[name]
            axis = None if prior.is_fixed else self.dimensions
            self.dimensions += not prior.is_fixed
            if name.startswith("toa"):
                shift, among = (origin, 1) if name in chosen else (0.0, to_come)
                self._arrivals.append((place, axis, prior, shift, among))
                to_come -= 1
            elif axis is None:
                self._values[place] = prior.peak
            else:
                self._plain.append((place, axis, _quantile_function(prior)))
                if _has_widened_spike(prior):
                    on_spike = math.log(prior.spike_height / _SPIKE_SHARE)
                    on_slab = math.log(prior.slab_fraction / (1 - _SPIKE_SHARE))
                    self._spikes.append((axis, on_spike, on_slab))

    def ln_weight(self, point: Sequence[float]) -> float:
        """The prior's density over the cube's, by which the likelihood must be multiplied."""
        return sum([slab if point[i] > _SPIKE_SHARE else spike for i, spike, slab in self._spikes])

    def __call__(self, point: Sequence[float]) -> Floats:
        values, before = self._values.copy(), None
        for place, axis, quantile in self._plain:
            values[place] = quantile(point[axis])
        for place, arrival_axis, prior, shift, among in self._arrivals:
            if arrival_axis is None:
                values[place] = before = prior.peak - shift
                continue
            taken = 0.0 if before is None else min(float(prior.cdf(before + shift)), 1 - 1e-9)
            share = 1 - (1 - point[arrival_axis]) ** (1 / among)
            values[place] = before = prior.rescale(taken + (1 - taken) * share) - shift
        return values


def _quantile_function(prior: Any) -> Callable[[float], float]:
    """bilby's own, but for the two usual priors, where it would take longer than the likelihood."""
    low, high = prior.minimum, prior.maximum
    if type(prior) is LogUniform:
        return lambda u: low * (high / low) ** u
    if _has_widened_spike(prior):
        slope = (high - low) / (1 - _SPIKE_SHARE)
        return lambda u: low + (u - _SPIKE_SHARE) * slope if u > _SPIKE_SHARE else low
    return lambda u: float(prior.rescale(u))


def _has_widened_spike(prior: Any) -> bool:
    usual = type(prior) is SlabSpikePrior and type(prior.slab) is Uniform
    return bool(usual and prior.spike_location == prior.minimum and 0 < prior.spike_height < 1)
