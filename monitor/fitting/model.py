"""Describe what is fitted and how: the model with the user's changes, and the method.

Nothing here imports bilby, which takes seconds.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeVar

import numpy as np

from monitor.errors import InputError
from monitor.records.arrays import Float32s, Floats, Integers
from monitor.records.shapelet import MAX_ORDERS, Prior
from monitor.settings.schema import ModelSettings

Number = TypeVar("Number", int, float)

QUADRATURE = "quadrature"
USUAL_SAMPLER = "dynesty"


@dataclass(frozen=True)
class Model:
    """A model is the monitor's own, with any changes that the user has made.

    Each field means what a flag of kookaburra's kb_single_pulse means. None leaves it to the
    settings.
    """

    settings: ModelSettings
    orders: int | None = None
    later_orders: tuple[int, ...] = ()
    baseline_terms: int | None = None
    spike_probability: float | None = None
    coefficient_limit: float | None = None
    beta_min_s: float | None = None
    beta_max_s: float | None = None
    beta_is_log_uniform: bool = True
    window_turns: float | None = None
    tau_centre: float | Literal["auto"] | None = None
    """The prior on tau is centred at this fraction of the window, or with `auto` at its peak.

    A number also stops the window from following the pulse.
    """
    tau_windows: float | None = None
    """Tau may lie this many windows from its centre.

    From 1 up, it may lie anywhere in the window.
    """

    @property
    def tau_reach(self) -> float:
        return self.tau_windows or self.settings.tau_windows

    def window_bins(self, nbin: int, turn_bins: float | None = None) -> range:
        """Return the bins of a row that are fitted, if the pulse is in its middle.

        A gated row, with fewer bins than a turn, may lack some of them.
        """
        turns = self.window_turns or self.settings.window_turns
        whole = round(turn_bins or nbin)
        first = 0 if turns >= 1 else int((1 - turns) * (whole - 1) / 2) + 1
        before = (whole - nbin) // 2
        return range(first - before, whole - first - before)

    def prior(
        self, flux: Float32s, bin_s: float, period_s: float, cut: tuple[int, int] = (0, 0)
    ) -> Prior:
        """Return the prior for one window of flux. Beta is never less than a bin.

        `cut` counts the bins that a gate has removed from the window's start and from its end. The
        prior on tau then keeps only the times that are left.
        """
        usual = self.settings.prior(len(flux), bin_s, period_s)
        centre = _peak(flux) if self.tau_centre == "auto" else self.tau_centre
        span_s = (len(flux) - 1) * bin_s
        uncut_s = (len(flux) - 1 + sum(cut)) * bin_s
        reach = self.tau_reach
        if any(cut) and reach < 1:
            centre_s = uncut_s / 2 - cut[0] * bin_s if centre is None else centre * span_s
            tau_s = max(centre_s - reach * uncut_s, 0.0), min(centre_s + reach * uncut_s, span_s)
        else:
            centre = 0.5 if centre is None else centre
            tau_s = (
                ((centre - reach) * span_s, (centre + reach) * span_s)
                if reach < 1
                else (0.0, span_s)
            )
        prior = replace(
            usual,
            orders=self.orders or usual.orders,
            later_orders=self.later_orders,
            baseline_terms=_either(self.baseline_terms, usual.baseline_terms),
            spike_probability=_either(self.spike_probability, usual.spike_probability),
            coefficient_limit=self.coefficient_limit or usual.coefficient_limit,
            beta_min_s=max(_either(self.beta_min_s, usual.beta_min_s), bin_s),
            beta_max_s=self.beta_max_s or usual.beta_max_s,
            beta_is_log_uniform=self.beta_is_log_uniform,
            tau_min_s=tau_s[0],
            tau_max_s=tau_s[1],
        )
        if len(flux) < (fewest := sum(prior.shapelets) + prior.baseline_terms + 4):
            raise InputError(
                f"the window has {len(flux)} bins and this model needs {fewest}; "
                "raise --truncate-data, or lower -s or -b"
            )
        if not prior.beta_min_s < prior.beta_max_s <= period_s:
            raise InputError(
                f"beta would run from {prior.beta_min_s:.3g} to {prior.beta_max_s:.3g} s, but "
                f"should rise, between a bin ({bin_s:.3g} s) and a rotation ({period_s:.3g} s); "
                "--beta-min and --beta-max are in days, or in --time-unit"
            )
        return prior


def _either(chosen: Number | None, usual: Number) -> Number:
    return usual if chosen is None else chosen


def _peak(flux: Float32s) -> float:
    """Return the mean place of the bins in the peak's top quarter, as a fraction of the window."""
    if not (len(flux) > 1 and np.isfinite(flux).all()):
        return 0.5
    height = flux - np.median(flux)
    return float(np.flatnonzero(height >= 0.75 * height.max()).mean() / (len(flux) - 1))


@dataclass(frozen=True)
class Shapes:
    """Shapes are an informed prior, with one row for each pulse that it was learned from.

    Times run from the first bin of that pulse's window.
    """

    pulse: Integers
    tau_s: Floats
    beta_s: Floats
    coefficients: Floats
    """The coefficients are scaled so that each shape has a peak of 1."""
    lag_s: float


@dataclass(frozen=True)
class Method:
    """A method says how a model is fitted, and in which unit the result gives its times."""

    sampler: str = QUADRATURE
    """The sampler is QUADRATURE, or the name of one of bilby's samplers."""
    sampler_kwargs: Mapping[str, Any] = field(default_factory=dict)
    seed: int = 0
    time_unit: str = "d"
    """Times in the result and in `priors` have this unit: d, s, ms, us or ns."""
    priors: Mapping[str, Any] = field(default_factory=dict)
    """These bilby priors override the model's own, and need a sampler. See `read_prior_file`."""
    shapes: Shapes | None = None
    """An informed prior replaces the model's, and needs the quadrature. See `learn_shapes`."""


def beyond_quadrature(shapelets: tuple[int, ...], has_priors: bool) -> str | None:
    """Name what the quadrature cannot do in this model, or return None if it can fit it."""
    if len(shapelets) > 1:
        return "several shapelets"
    if shapelets[0] > MAX_ORDERS:
        return f"more than {MAX_ORDERS} orders"
    return "the priors of a file" if has_priors else None
