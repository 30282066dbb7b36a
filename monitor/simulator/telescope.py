"""The flux of a scenario, as a stream."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from monitor.formats.recording import Recording
from monitor.records.arrays import DAY_S, Float32s
from monitor.records.chunks import Pulses
from monitor.simulator.jitter import autoregress
from monitor.simulator.plan import Plan, plan_of
from monitor.simulator.pulsar import Pulsar
from monitor.simulator.receiver import receive
from monitor.simulator.scenario import Scenario
from monitor.simulator.seeds import Stream, generator

# 2 MB: enough to hide Python's overhead, and little enough to stay in the processor's cache.
_BLOCK_BINS = 2**19


def observe(scenario: Scenario) -> Iterator[Pulses]:
    """Stream the simulated rotations. Lost ones are jumps in `offset`."""
    return _chunks(plan_of(scenario))


def simulated_recording(scenario: Scenario, path: Path) -> Recording:
    """Present the scenario, which was read from `path`, as if it were a file of data."""
    plan = plan_of(scenario)
    return Recording(
        path=path,
        format_name="simulated scenario",
        start_mjd=plan.scenario.start_mjd,
        duration_s=plan.scenario.rotations * scenario.period_s,
        chunks=lambda: _chunks(plan),
        period_s=scenario.period_s,
        simulated=True,
    )


def blocks(plan: Plan) -> Iterator[tuple[int, Float32s]]:
    """All rotations, lost ones as NaN, in fresh arrays. Each comes with its first row's number."""
    scenario = plan.scenario
    rng = generator(scenario.seed, Stream.INTERFERENCE)
    starts = np.array([episode.start_turns for episode in plan.episodes])
    stops = np.array([episode.stop_turns for episode in plan.episodes])
    first_row, add_pulsar = 0, Pulsar(plan).add_to
    for flux in _noise(plan):
        stop_row = first_row + len(flux)
        add_pulsar(flux, first_row)
        current = np.flatnonzero((starts < stop_row) & (stops > first_row)).tolist()
        receive(flux, first_row, scenario, [plan.episodes[index] for index in current], rng)
        flux[plan.lost[first_row:stop_row]] = np.nan
        yield first_row, flux
        first_row = stop_row


def _chunks(plan: Plan) -> Iterator[Pulses]:
    period_s = plan.scenario.period_s
    start_day, start_fraction = divmod(plan.scenario.start_mjd, 1)
    for first_row, flux in blocks(plan):
        lost = plan.lost[first_row : first_row + len(flux)]
        edges = np.flatnonzero(np.diff(lost, prepend=True, append=True))
        for start, stop in edges.reshape(-1, 2).tolist():
            offset = first_row + start
            days, seconds = divmod(start_fraction * DAY_S + offset * period_s, DAY_S)
            yield Pulses(int(start_day + days), seconds, offset, period_s, flux[start:stop])


def _noise(plan: Plan) -> Iterator[Float32s]:
    """Blocks of rotations by bins: white noise of unit variance, and any red noise."""
    scenario = plan.scenario
    white_rng = generator(scenario.seed, Stream.WHITE_NOISE)
    red_rng = generator(scenario.seed, Stream.RED_NOISE)
    previous = red_rng.standard_normal()
    block_rows = max(_BLOCK_BINS // scenario.nbin, 1)
    for first_row in range(0, scenario.rotations, block_rows):
        rows = min(block_rows, scenario.rotations - first_row)
        flux = white_rng.standard_normal((rows, scenario.nbin), dtype=np.float32)
        _put_published_noise(flux, first_row, plan)
        if red := scenario.red_noise:
            correlation = math.exp(-scenario.period_s / scenario.nbin / red.timescale_s)
            series = autoregress(red_rng.standard_normal(flux.size), correlation, previous)
            previous = series[-1]
            flux += red.rms * series.reshape(flux.shape)
        yield flux


def _put_published_noise(flux: Float32s, first_row: int, plan: Plan) -> None:
    for pulse in plan.published.values():
        start = pulse.first_bin - first_row * flux.shape[1]
        if -len(pulse.noise) < start < flux.size:
            noise = pulse.noise[max(0, -start) : flux.size - start]
            flux.reshape(-1)[max(0, start) :][: len(noise)] = noise
