"""Turn the pulses of a plan into flux."""

import math
from collections.abc import Sequence

import numpy as np

from monitor.records.arrays import Float32s, Floats, Integers
from monitor.simulator.plan import Plan
from monitor.simulator.profile import Component, bins_about, gaussians, height_at, peak_turns
from monitor.simulator.spin import SPILL_TURNS
from monitor.simulator.structure import BrightPulses, varied_pulses

# The median of this many pulses gives the scale of them all to a few parts in a thousand.
_SCALE_PULSES = 256


class Pulsar:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        scenario = plan.scenario
        _, distances = bins_about(
            np.linspace(0, 1, _SCALE_PULSES) / scenario.nbin, scenario.nbin, scenario.profile
        )
        pulses = self._shapes(distances, 0)
        self._scale = 1 / float(np.median(np.linalg.norm(pulses, axis=1)))
        self._energy = self._scale * float(np.median(pulses.sum(axis=1)))
        """The bins of a usual pulse of S/N 1 add up to this energy."""

    def add_to(self, flux: Float32s, first_row: int) -> None:
        """Add to `flux`, which is rotations by bins, every pulse that reaches into it."""
        plan = self._plan
        scenario = self._plan.scenario
        reach = [first_row - SPILL_TURNS, first_row + len(flux) + SPILL_TURNS]
        first, stop = np.searchsorted(plan.due_turns, reach).tolist()
        arrival_turns = plan.arrival_turns[first:stop] - first_row
        snr = plan.snr[first:stop].copy()
        for index in plan.events.keys() & range(first, stop):
            own = [index - first]
            event = plan.events[index]
            profile = scenario.profile_of(event)
            if event.flux_ratio is None or profile is not scenario.profile:
                _add_pulses(flux, profile, arrival_turns[own], snr[own])
                snr[own] = 0
        if not scenario.structure:
            _add_pulses(flux, scenario.profile, arrival_turns, snr)
            return
        bins, distances = bins_about(arrival_turns, scenario.nbin, scenario.profile)
        heights = (self._scale * snr).astype(np.float32)[:, None]
        _add_at(flux, bins, heights * self._shapes(distances, first))
        for kind, pulses in plan.bright:
            if len(here := pulses[slice(*np.searchsorted(pulses, [first, stop]))]):
                self._add_spikes(flux, kind, arrival_turns[here - first], plan.median_snr[here])

    def _shapes(self, distances: Float32s, first: int) -> Float32s:
        """Return consecutive pulses from number `first` on, before they are scaled to their S/N."""
        scenario = self._plan.scenario
        if not scenario.structure:
            return np.asarray(gaussians(distances, scenario.nbin, scenario.profile).sum(axis=0))
        return varied_pulses(
            distances, scenario.nbin, scenario.profile, scenario.structure, scenario.seed, first
        )

    def _add_spikes(
        self, flux: Float32s, kind: BrightPulses, arrival_turns: Floats, median_snr: Floats
    ) -> None:
        """Add the spikes of bright pulses. They are scaled by energy, which binning preserves."""
        profile = self._plan.scenario.profile
        height = kind.height * height_at(profile, peak_turns(profile)) - height_at(
            profile, kind.centre_turns
        )
        share = (
            height
            * kind.width_turns
            / math.fsum(part.amplitude * part.width_turns for part in profile)
        )
        spike = [Component(centre_turns=kind.centre_turns, width_turns=kind.width_turns)]
        bins, distances = bins_about(arrival_turns, flux.shape[1], spike)
        [spikes] = gaussians(distances, flux.shape[1], spike)
        energy = share * self._energy * median_snr
        _add_at(flux, bins, spikes * (energy / spikes.sum(axis=1)).astype(np.float32)[:, None])


def _add_pulses(
    flux: Float32s, profile: Sequence[Component], arrival_turns: Floats, snr: Floats
) -> None:
    """Add pulses to `flux` (rotations by bins), each scaled so that sqrt(sum of squares) = snr."""
    bins, distances = bins_about(arrival_turns, flux.shape[1], profile)
    pulses = gaussians(distances, flux.shape[1], profile).sum(axis=0)
    _add_at(flux, bins, pulses * (snr / np.linalg.norm(pulses, axis=1)).astype(np.float32)[:, None])


def _add_at(flux: Float32s, bins: Integers, values: Float32s) -> None:
    """Add values to `flux` as one series, so that a pulse runs on into the next row.

    Any bins outside `flux` are left out.
    """
    inside = (bins >= 0) & (bins < flux.size)
    np.add.at(flux.reshape(-1), bins[inside], values[inside])
