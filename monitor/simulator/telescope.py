"""Stream the flux of a scenario."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from monitor.formats.recording import Recording
from monitor.records.arrays import Float32s, runs_of
from monitor.records.chunks import Pulses
from monitor.records.epoch import Epoch
from monitor.records.stokes import Stokes, stokes_of_rows
from monitor.simulator.jitter import autoregress
from monitor.simulator.plan import Plan, plan_of
from monitor.simulator.pulsar import Pulsar
from monitor.simulator.receiver import receive
from monitor.simulator.scenario import Scenario
from monitor.simulator.seeds import Stream, generator

# A block of 2 MB is large enough to hide Python's overhead, and stays in the processor's cache.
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


def blocks(plan: Plan, polarised: bool = False) -> Iterator[tuple[int, Float32s, Stokes | None]]:
    """Yield each block's first row number, flux and polarisation, in fresh arrays.

    The blocks cover all rotations, and the flux of a lost one is NaN.
    """
    scenario = plan.scenario
    rng = scenario.dish_generator(Stream.INTERFERENCE)
    starts = np.array([episode.start_turns for episode in plan.episodes])
    stops = np.array([episode.stop_turns for episode in plan.episodes])
    first_row = 0
    add_pulsar = Pulsar(plan).add_to
    polarise = _polariser(plan) if polarised else None
    for flux in _noise(plan):
        stop_row = first_row + len(flux)
        noise = flux.copy() if polarise else flux
        add_pulsar(flux, first_row)
        stokes = polarise(flux - noise, first_row) if polarise else None
        current = np.flatnonzero((starts < stop_row) & (stops > first_row)).tolist()
        episodes = [plan.episodes[index] for index in current]
        receive(flux, first_row, scenario, episodes, rng)
        # Interference is taken to be unpolarised.
        shared = [each for each in episodes if each.fault.kind in ("gain", "zeroed", "nan")]
        for plane in () if stokes is None else stokes:
            receive(plane, first_row, scenario, shared, rng)
        flux[plan.lost[first_row:stop_row]] = np.nan
        yield first_row, flux, stokes
        first_row = stop_row


def _polariser(plan: Plan) -> Callable[[Float32s, int], Stokes] | None:
    """Return a function that makes noisy Q, U and V from rows that hold the pulsar alone."""
    scenario = plan.scenario
    due_turns = plan.due_turns
    if not (model := scenario.polarisation):
        return None
    rng = generator(scenario.seed, Stream.POLARISATION)
    fractions = model.fractions(due_turns, rng)
    borders_turns = (due_turns[1:] + due_turns[:-1]) / 2

    def polarise(pulsar: Float32s, first_row: int) -> Stokes:
        stokes = rng.standard_normal((3, *pulsar.shape), dtype=np.float32)
        lit = np.flatnonzero(pulsar)
        turns = first_row + lit / scenario.nbin
        pulses = borders_turns.searchsorted(turns)
        place = turns - due_turns[pulses], turns * scenario.period_s
        stokes.reshape(3, -1)[:, lit] += model.planes(pulsar.flat[lit], fractions[pulses], *place)
        return stokes

    return polarise


def _chunks(plan: Plan) -> Iterator[Pulses]:
    period_s = plan.scenario.period_s
    epoch = Epoch.from_mjd(plan.scenario.start_mjd)
    for first_row, flux, stokes in blocks(plan, polarised=True):
        lost = plan.lost[first_row : first_row + len(flux)]
        for start, stop in runs_of(~lost):
            offset = first_row + start
            time = epoch.after(offset * period_s)
            rows = time.mjd, time.seconds, offset, period_s, flux[start:stop]
            yield Pulses(*rows, stokes=stokes_of_rows(stokes, start, stop))


def _noise(plan: Plan) -> Iterator[Float32s]:
    """Yield blocks of rotations by bins, with white noise of unit variance and any red noise."""
    scenario = plan.scenario
    white_rng = scenario.dish_generator(Stream.WHITE_NOISE)
    red_rng = scenario.dish_generator(Stream.RED_NOISE)
    previous = red_rng.standard_normal()
    block_rows = max(_BLOCK_BINS // scenario.nbin, 1)
    for first_row in range(0, scenario.rotations, block_rows):
        rows = min(block_rows, scenario.rotations - first_row)
        flux = white_rng.standard_normal((rows, scenario.nbin), dtype=np.float32)
        if not scenario.dish:
            _put_tuned_noise(flux, first_row, plan)
        if red := scenario.red_noise:
            correlation = math.exp(-scenario.period_s / scenario.nbin / red.timescale_s)
            series = autoregress(red_rng.standard_normal(flux.size), correlation, previous)
            previous = series[-1]
            flux += red.rms * series.reshape(flux.shape)
        yield flux


def _put_tuned_noise(flux: Float32s, first_row: int, plan: Plan) -> None:
    """Give each tuned pulse in this block the window of noise for which it was tuned."""
    for pulse in plan.tuned.values():
        start = pulse.first_bin - first_row * flux.shape[1]
        if -len(pulse.noise) < start < flux.size:
            noise = pulse.noise[max(0, -start) : flux.size - start]
            flux.reshape(-1)[max(0, start) :][: len(noise)] = noise
