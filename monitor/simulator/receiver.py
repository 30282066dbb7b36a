"""Turn the sky's flux into recorded flux, with interference, gain and a backend's faults."""

import math
from collections.abc import Sequence

import numpy as np

from monitor.records.arrays import Float32s, Integers
from monitor.simulator.faults import SIGNAL_PATH, Episode
from monitor.simulator.scenario import Scenario

# A saturated digitiser clips at this many sigma above the usual baseline.
_CEILING_SIGMA = 6.0


def receive(
    flux: Float32s,
    first_row: int,
    scenario: Scenario,
    episodes: Sequence[Episode],
    rng: np.random.Generator,
) -> None:
    """Turn `flux` (rotations by bins, in units of the noise) into what is recorded, in place."""
    flux *= scenario.scale
    flux += scenario.offset
    series = flux.reshape(-1)
    first_bin = first_row * scenario.nbin
    for kind in SIGNAL_PATH:
        for episode in episodes:
            if episode.fault.kind == kind:
                bins = _bins_of(episode, first_bin, first_bin + series.size, scenario.nbin)
                here = bins - first_bin
                series[here] = _spoiled(series[here], bins, episode, scenario, rng)


def _bins_of(episode: Episode, first_bin: int, stop_bin: int, nbin: int) -> Integers:
    """Return the bins of a range that an episode touches, counted from the start of the data."""
    start = math.floor(round(episode.start_turns * nbin, 3))
    stop = math.ceil(round(episode.stop_turns * nbin, 3))
    bins = np.arange(max(start, first_bin), min(stop, stop_bin))
    if episode.fault.phases is None:
        return bins
    low, high = episode.fault.phases
    phase = bins % nbin / nbin
    after = phase >= low
    before = phase < high
    return bins[after & before if low < high else after | before]


def _spoiled(
    flux: Float32s, bins: Integers, episode: Episode, scenario: Scenario, rng: np.random.Generator
) -> Float32s:
    """Apply a fault to the flux of these bins in place, and return that flux."""
    level = episode.strength * scenario.scale
    cycles_per_bin = episode.fault.frequency_hz * scenario.period_s / scenario.nbin
    match episode.fault.kind:
        case "spikes":
            flux += level * (rng.random(flux.size) < cycles_per_bin)
        case "burst":
            flux += level * (1 + rng.standard_normal(flux.size))
        case "hum":
            flux += level * np.sin(2 * np.pi * cycles_per_bin * bins)
        case "baseline_step":
            flux += level
        case "gain":
            flux *= episode.strength
        case "saturated":
            np.minimum(flux + level, scenario.offset + _CEILING_SIGMA * scenario.scale, out=flux)
        case "constant":
            flux[:] = scenario.offset + level
        case "zeroed":
            flux[:] = 0
        case "nan":
            flux[:] = np.nan
    return flux
