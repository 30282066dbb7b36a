"""Describe what a simulation holds, for comparison with what the monitor finds in it."""

import math
from typing import Any

import numpy as np

from monitor.records.arrays import DAY_S
from monitor.simulator.plan import Plan, plan_of
from monitor.simulator.scenario import Scenario


def truth_of(scenario: Scenario) -> dict[str, Any]:
    """Return a scenario's events, glitch, faults and losses, ready for JSON. No flux is made."""
    return describe(plan_of(scenario))


def describe(plan: Plan) -> dict[str, Any]:
    """Return the truth of a plan. Every `pulse` counts rows from 0, including the lost ones."""
    scenario = plan.scenario
    bright = {math.floor(turns) for _, pulses in plan.bright for turns in plan.due_turns[pulses]}
    return {
        "simulated": True,
        "scenario": scenario.model_dump(mode="json"),
        "rotations": scenario.rotations,
        "events": [
            {
                "pulse": math.floor(plan.due_turns[index]),
                "mjd": _mjd(scenario, float(plan.arrival_turns[index])),
                "kind": event.kind,
                "snr": float(plan.snr[index]),
            }
            for index, event in plan.events.items()
        ],
        "bright": sorted(pulse for pulse in bright if 0 <= pulse < scenario.rotations),
        "glitch": _glitch(scenario),
        "faults": [
            {
                "kind": episode.fault.kind,
                "first_pulse": episode.rows[0],
                "last_pulse": min(episode.rows[-1], scenario.rotations - 1),
                "strength": episode.strength,
            }
            for episode in plan.episodes
        ],
        "lost": np.flatnonzero(plan.lost).tolist(),
    }


def _glitch(scenario: Scenario) -> dict[str, float] | None:
    glitch = scenario.glitch
    # A timing table may well hold a glitch, but not one that we put there.
    if glitch is None or scenario.timing or glitch.epoch_s >= scenario.duration_s:
        return None
    turns = glitch.epoch_s / scenario.period_s
    return {
        "pulse": math.floor(turns),
        "mjd": _mjd(scenario, turns),
        "delta_nu_over_nu": glitch.delta_nu_over_nu,
    }


def _mjd(scenario: Scenario, turns: float) -> float:
    return scenario.start_mjd + turns * scenario.period_s / DAY_S
