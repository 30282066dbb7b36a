"""Make a pulse that has a given Bayes factor, which is how the paper describes its pulses.

Near the threshold, noise moves ln B by more than the published values differ. So each such pulse
has a window of noise of its own, and gets the amplitude that has its ln B in that very noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from monitor.errors import InputError
from monitor.prefilter.template import window_bins
from monitor.records.arrays import Float32s
from monitor.settings.schema import FEWEST_BINS, ModelSettings
from monitor.simulator.profile import Component, gaussians, peak_turns
from monitor.simulator.scenario import Event, Scenario
from monitor.simulator.seeds import Stream, generator

_BRIGHTEST_SNR = 1e4


@dataclass(frozen=True)
class TunedPulse:
    """A tuned pulse has the requested ln B when it is added to its own window of noise."""

    snr: float
    first_bin: int
    """The window begins this many bins after the start of the data."""
    noise: Float32s


def tune_pulse(
    event: Event,
    profile: Sequence[Component],
    due_turns: float,
    arrival_turns: float,
    scenario: Scenario,
) -> TunedPulse:
    """Draw a window of noise, and find the S/N at which the event has its ln B in that noise.

    The S/N is 0 if the noise alone has a higher ln B than was asked for.
    """
    from monitor.shapelet.quadrature import fit_window

    assert event.ln_bf is not None
    nbin = scenario.nbin
    model = ModelSettings()
    wanted = event.ln_bf - scenario.ln_bf_bias
    if nbin < FEWEST_BINS:
        raise InputError(f"an event with ln_bf needs nbin of {FEWEST_BINS} or more")
    bins = window_bins(nbin, model)
    bin_s = scenario.period_s / nbin
    first_bin = round((due_turns + peak_turns(scenario.profile)) * nbin) - bins // 2
    noise = generator(scenario.seed, Stream.TUNED_NOISE, event.rotation).standard_normal(
        bins, np.float32
    )
    place = (np.arange(bins) + (first_bin - arrival_turns * nbin)).astype(np.float32)
    pulse = gaussians(place, nbin, profile).sum(axis=0)
    pulse /= np.linalg.norm(
        gaussians(np.arange(-nbin, nbin, dtype=np.float32), nbin, profile).sum(axis=0)
    )
    prior = model.prior(bins, bin_s, scenario.period_s)

    def excess(snr: float) -> float:
        fit = fit_window(noise + np.float32(snr) * pulse, bin_s, prior)
        assert fit
        return fit.ln_bf - wanted

    low, high = 0.0, 8.0
    if excess(low) >= 0:
        return TunedPulse(0.0, first_bin, noise)
    while excess(high) < 0:
        low, high = high, 2 * high
        if high > _BRIGHTEST_SNR:
            raise InputError(
                f"rotation {event.rotation}: no pulse has ln B {wanted:g} in {nbin} bins"
            )
    return TunedPulse(brentq(excess, low, high, xtol=0.01), first_bin, noise)
