"""Map a sampler's unit cube onto the priors, with a weight that keeps the evidence exact.

The plain map would be each prior's quantile function. But a wide pulse fits only if its high orders
are all but 0, which is a tiny part of their prior. A nested sampler then loses its wide points
early, and its evidence is out by several times the error that it states. So a coefficient's spike
takes half of its axis. On the other half ln(C + s) is uniform, where s is the coefficient that
would have an S/N of 1 at that width. The likelihood is multiplied by the prior's density over this
one, which leaves the evidence and the posterior as they were.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from bilby.core.prior import LogUniform, SlabSpikePrior, Uniform

from monitor.fitting.priors import BilbyPriors
from monitor.records.arrays import Floats

_SPIKE_SHARE = 0.5


class _Coefficient(NamedTuple):
    place: int
    axis: int
    beta_place: int
    floor: float
    """The floor is the s of the module's docstring, at a width of 1."""
    limit: float
    share: float
    """The coefficient's spike takes this share of the axis."""
    on_spike: float
    on_slab: float
    """`on_spike` and `on_slab` are each part's prior probability, over its share of the axis."""


class PriorTransform:
    """A prior transform maps a point of the cube to the values of `names` and ln of their weight.

    The `chosen` priors override the `usual` ones. Their arrival times are on a scale on which the
    window's first bin is at `origin`, whereas the values count from that bin. A fixed parameter
    takes no dimension. `noise` is sigma times the square root of a bin's width.

    Arrival times come in order. With the usual priors they are then n uniform values, sorted: the
    k-th, from 0, is the least of n - k that lie after the one before.
    """

    def __init__(
        self,
        names: Sequence[str],
        usual: BilbyPriors,
        chosen: BilbyPriors,
        noise: float,
        origin: float = 0.0,
    ) -> None:
        self._values = [0.0] * len(names)
        self._plain: list[tuple[int, int, Callable[[float], float]]] = []
        self._arrivals: list[tuple[int, int | None, Any, float, int]] = []
        self._coefficients: list[_Coefficient] = []
        self.dimensions = 0
        to_come = sum(name.startswith("toa") for name in names)
        beta_place = 0
        for place, name in enumerate(names):
            prior = chosen[name] if name in chosen else usual[name]
            axis = None if prior.is_fixed else self.dimensions
            self.dimensions += not prior.is_fixed
            if name.startswith("toa"):
                shift = origin if name in chosen else 0.0
                among = 1 if name in chosen else to_come
                self._arrivals.append((place, axis, prior, shift, among))
                to_come -= 1
                beta_place = place + 1
            elif axis is None:
                self._values[place] = prior.peak
            elif name.startswith("C") and _is_usual_coefficient(prior):
                self._coefficients.append(_coefficient(prior, place, axis, beta_place, noise))
            else:
                self._plain.append((place, axis, _quantile_function(prior)))

    def __call__(self, point: Sequence[float]) -> tuple[Floats, float]:
        values = self._values.copy()
        ln_weight = 0.0
        before = None
        for place, axis, quantile in self._plain:
            values[place] = quantile(point[axis])
        for place, axis, beta_place, floor, limit, share, on_spike, on_slab in self._coefficients:
            if point[axis] < share:
                ln_weight += math.log(on_spike)
                continue
            floor /= math.sqrt(max(values[beta_place], 1e-300))
            ln_range = math.log1p(limit / floor)
            values[place] = floor * math.expm1(ln_range * (point[axis] - share) / (1 - share))
            ln_weight += math.log(on_slab * (values[place] + floor) * ln_range / limit)
        for place, arrival_axis, prior, shift, among in self._arrivals:
            if arrival_axis is None:
                values[place] = before = prior.peak - shift
                continue
            passed = 0.0 if before is None else min(float(prior.cdf(before + shift)), 1 - 1e-9)
            share = 1 - (1 - point[arrival_axis]) ** (1 / among)
            values[place] = before = prior.rescale(passed + (1 - passed) * share) - shift
        return np.array(values, dtype=float), ln_weight


def _is_usual_coefficient(prior: Any) -> bool:
    if type(prior) is SlabSpikePrior and prior.spike_location == 0 and prior.spike_height < 1:
        prior = prior.slab
    return type(prior) is Uniform and prior.minimum == 0


def _coefficient(prior: Any, place: int, axis: int, beta_place: int, noise: float) -> _Coefficient:
    """Return the map of one coefficient's axis.

    Its floor uses the integral of (H_i(x) exp(-x^2))^2, which is (2i - 1)!! sqrt(pi / 2).
    """
    order = place - beta_place - 1
    spike = getattr(prior, "spike_height", 0.0)
    floor = noise / math.sqrt(math.prod(range(1, 2 * order, 2)) * math.sqrt(math.pi / 2))
    share = _SPIKE_SHARE if spike else 0.0
    on_spike = spike / _SPIKE_SHARE
    on_slab = (1 - spike) / (1 - share)
    return _Coefficient(place, axis, beta_place, floor, prior.maximum, share, on_spike, on_slab)


def _quantile_function(prior: Any) -> Callable[[float], float]:
    if type(prior) is LogUniform:  # bilby's `rescale` would take longer than the likelihood.
        low, high = prior.minimum, prior.maximum
        return lambda u: low * (high / low) ** u
    return lambda u: float(prior.rescale(u))
