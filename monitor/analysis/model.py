"""The model of a fit: the monitor's own, with whatever the user changes in it."""

from dataclasses import dataclass, replace
from typing import Literal, TypeVar

import numpy as np

from monitor.errors import InputError
from monitor.records.arrays import Float32s
from monitor.records.shapelet import Prior
from monitor.settings.schema import ModelSettings

Number = TypeVar("Number", int, float)


@dataclass(frozen=True)
class Model:
    """Each choice has the meaning of a flag of kb_single_pulse. None leaves it to the settings."""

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
    """As a part of the window; `auto` is at its peak. A number also holds the window in place."""
    tau_windows: float | None = None
    """How far tau may lie from that centre. From 1 up, it may lie anywhere in the window."""

    @property
    def tau_reach(self) -> float:
        return self.tau_windows or self.settings.tau_windows

    def window_bins(self, nbin: int) -> range:
        """The bins of a rotation that are fitted, if the pulse is in its middle."""
        turns = self.window_turns or self.settings.window_turns
        first = 0 if turns >= 1 else int((1 - turns) * (nbin - 1) / 2) + 1
        return range(first, nbin - first)

    def prior(self, flux: Float32s, bin_s: float, period_s: float) -> Prior:
        """For one window of flux. Beta is never under a bin."""
        usual = self.settings.prior(len(flux), bin_s, period_s)
        centre = _peak(flux) if self.tau_centre == "auto" else self.tau_centre
        centre = 0.5 if centre is None else centre
        reach, span_s = self.tau_reach, (len(flux) - 1) * bin_s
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
            tau_min_s=(centre - reach) * span_s if reach < 1 else 0.0,
            tau_max_s=(centre + reach) * span_s if reach < 1 else span_s,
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
    """The mean place of the bins in the top quarter of the peak, as a part of the window."""
    if not (len(flux) > 1 and np.isfinite(flux).all()):
        return 0.5
    height = flux - np.median(flux)
    return float(np.flatnonzero(height >= 0.75 * height.max()).mean() / (len(flux) - 1))
