"""When the pulses are due, in rotations of the folding period from the start of the data."""

import math
from collections.abc import Sequence

import numpy as np

from monitor.records.arrays import Floats
from monitor.simulator.faults import STEPS, Episode
from monitor.simulator.real_timing import MeasuredTiming
from monitor.simulator.scenario import Scenario

SPILL_TURNS = 3
"""No pulse has flux further than this from where it is due, however wide and jittery it is."""


def due_turns(
    scenario: Scenario, episodes: Sequence[Episode], measured: MeasuredTiming | None
) -> Floats:
    """Arrival times before jitter, in order, from before the data's start to after its end.

    A drifting pulse crosses the ends of rows, so there need not be one pulse for each row.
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
    # Twice, because the drift goes on through the spare pulses themselves.
    spare = SPILL_TURNS + math.ceil(2 * (drift + sum(abs(step) for _, step in steps)))
    turns = np.arange(-spare, scenario.rotations + spare, dtype=float)
    due = turns + scenario.phase + residual_turns(turns)
    for when, step in steps:
        due[np.searchsorted(due, when) :] += step
    return np.sort(due)


def _drift_s(scenario: Scenario, time_s: Floats) -> Floats:
    """Observed minus predicted arrival time: the integral of the fractional period error."""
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
