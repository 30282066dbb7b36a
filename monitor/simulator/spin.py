"""Work out when the pulses are due, from a model of the spin or from measured arrival times."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from monitor.errors import InputError
from monitor.formats import open_recording
from monitor.formats.recording import ReadOptions
from monitor.records.arrays import DAY_S, Floats, Integers
from monitor.records.chunks import Arrivals
from monitor.simulator.faults import STEPS, Episode
from monitor.simulator.scenario import Scenario, Timing

SPILL_TURNS = 3
"""No pulse has flux further than this from where it is due, however wide and jittery it is."""


@dataclass(frozen=True)
class MeasuredTiming:
    """Measured timing is a table of arrival times, laid on the rotations of a scenario."""

    scenario: Scenario
    """This copy of the scenario has its final start and duration."""
    rows: Integers
    """The arrivals fall in these rotations, in order. Some may lie outside the scenario."""
    residual_s: Floats


def due_turns(
    scenario: Scenario, episodes: Sequence[Episode], measured: MeasuredTiming | None
) -> Floats:
    """Return the arrival times before jitter, in folding periods from the start of the data.

    The times rise, and run from before the data's start to after its end. A drifting pulse
    crosses the ends of rows, so there need not be one pulse for each row.
    """

    def residual_turns(turns: Floats) -> Floats:
        if measured:
            return np.interp(turns, measured.rows, measured.residual_s) / scenario.period_s
        return _drift_s(scenario, (turns + scenario.phase) * scenario.period_s) / scenario.period_s

    steps = [
        (episode.start_turns, _step_turns(episode, scenario.period_s))
        for episode in episodes
        if episode.fault.kind in STEPS
    ]
    drift = np.abs(residual_turns(np.arange(scenario.rotations, dtype=float))).max()
    # The margin is doubled because the drift goes on through the spare pulses themselves.
    spare = SPILL_TURNS + math.ceil(2 * (drift + sum(abs(step) for _, step in steps)))
    turns = np.arange(-spare, scenario.rotations + spare, dtype=float)
    due = turns + scenario.phase + residual_turns(turns)
    for when, step in steps:
        due[np.searchsorted(due, when) :] += step
    return np.sort(due)


def _drift_s(scenario: Scenario, time_s: Floats) -> Floats:
    """Return observed minus predicted arrival time: the integral of the fractional period error."""
    residual_s = scenario.period_error * time_s
    if doppler := scenario.doppler:
        rate = 2 * np.pi / doppler.cycle_s
        residual_s += doppler.amplitude / rate * (1 - np.cos(rate * time_s))
    if glitch := scenario.glitch:
        shortening = glitch.delta_nu_over_nu / (1 + glitch.delta_nu_over_nu)
        residual_s -= shortening * np.maximum(time_s - glitch.epoch_s, 0)
    return residual_s


def _step_turns(episode: Episode, period_s: float) -> float:
    # The backend folds by its clock, so a step in the clock moves the pulse, modulo the period.
    turns = episode.strength / period_s if episode.fault.kind == "clock_step" else episode.strength
    return math.remainder(turns, 1)


def read_timing(scenario: Scenario, timing: Timing) -> MeasuredTiming:
    """Read a table of arrival times. The scenario ends with the table, if not sooner."""
    period_s = scenario.period_s
    mjd, residual_s = _read_table(timing, period_s)
    given = scenario.model_fields_set
    start_mjd = scenario.start_mjd
    if "start_mjd" not in given:
        start_mjd = float(mjd[0]) - scenario.phase * period_s / DAY_S

    # Rotations are counted from one arrival to the next, so that a slightly wrong period cannot add
    # up to a false gap. A barycentric table and a topocentric scenario differ by up to 1e-4.
    intervals = np.rint(np.diff(mjd) * DAY_S / period_s).astype(np.int64)
    if (intervals < 1).any():
        raise InputError(f"{timing.path}: two arrivals in one rotation; is period_s right?")
    first_row = round((mjd[0] - start_mjd) * DAY_S / period_s - scenario.phase)
    rows = first_row + np.concatenate([[0], np.cumsum(intervals)])

    rotations = int(rows[-1]) + 1
    if "duration_s" in given:
        rotations = min(rotations, scenario.rotations)
    if not ((rows >= 0) & (rows < rotations)).any():
        raise InputError(
            f"{timing.path}: no arrival falls within the scenario; "
            f"set start_mjd between {mjd[0]:.5f} and {mjd[-1]:.5f}"
        )
    span = {"start_mjd": start_mjd, "duration_s": rotations * period_s}
    return MeasuredTiming(
        scenario.model_copy(update=span), rows, np.unwrap(residual_s, period=period_s)
    )


def _read_table(timing: Timing, period_s: float) -> tuple[Floats, Floats]:
    options = ReadOptions(period_s, period_s, residual_unit=timing.residual_unit)
    mjd = []
    residual_s = []
    for chunk in open_recording(timing.path, options).chunks():
        if not isinstance(chunk, Arrivals) or chunk.toas is not None:
            held = "TOAs" if isinstance(chunk, Arrivals) else "flux"
            raise InputError(f"{timing.path}: holds {held}; timing needs a table of mjd,residual")
        mjd.append(chunk.mjd)
        residual_s.append(chunk.residual_s)
    return np.concatenate(mjd), np.concatenate(residual_s)
