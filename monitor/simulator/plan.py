"""Everything about a simulation but its noise: the one source of both the flux and the truth."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from monitor.errors import InputError
from monitor.records.arrays import Floats
from monitor.simulator.faults import DIMMINGS, Episode, schedule
from monitor.simulator.jitter import jitter
from monitor.simulator.measured import MeasuredTiming, read_timing
from monitor.simulator.scenario import Event, Scenario
from monitor.simulator.spin import due_turns
from monitor.simulator.streams import Stream, generator

# A plan keeps 25 bytes for each rotation. This is ten days of Vela, in 250 MB.
_MAX_ROTATIONS = 10_000_000

_EVENT_SNR = {"full_null": 0.0, "quasi_null": 4.0, "broad": 30.0}

# Half of the confirmer's window, all of which an event needs if it is to be seen.
_HALF_WINDOW_TURNS = 0.1


@dataclass(frozen=True)
class Plan:
    """Times are in rotations from the start of the data."""

    scenario: Scenario
    """With the start and the duration that a timing table gives, if there is one."""
    due_turns: Floats
    """For each pulse, in order: its arrival time before jitter."""
    arrival_turns: Floats
    snr: Floats
    """For each pulse: its optimal S/N, after any fade."""
    events: dict[int, Event]
    """By index into the arrays above, in time order."""
    lost: NDArray[np.bool_]
    """For each row."""
    episodes: Sequence[Episode]


def plan_of(scenario: Scenario) -> Plan:
    """Decide every pulse, loss and fault of a scenario."""
    measured = read_timing(scenario, scenario.timing) if scenario.timing else None
    if measured:
        scenario = measured.scenario
    if scenario.duration_s / scenario.period_s > _MAX_ROTATIONS:
        raise InputError(f"the scenario spans over {_MAX_ROTATIONS:,} rotations; lower duration_s")

    episodes = schedule(scenario.faults, scenario.period_s, scenario.rotations)
    due = due_turns(scenario, episodes, measured)
    events = {
        int(np.searchsorted(due, event.rotation)): event
        for event in sorted(scenario.events, key=lambda event: event.rotation)
        if event.rotation < scenario.rotations
    }
    rms_s = 0.0 if measured else scenario.jitter_s
    jitter_s = jitter(due.size, generator(scenario.seed, Stream.JITTER), rms_s)
    return Plan(
        scenario=scenario,
        due_turns=due,
        arrival_turns=due + jitter_s / scenario.period_s,
        snr=_brightness(scenario, due, events, episodes),
        events=events,
        lost=_lost_rows(scenario, due[list(events)], episodes, measured),
        episodes=episodes,
    )


def _brightness(
    scenario: Scenario, due: Floats, events: dict[int, Event], episodes: Sequence[Episode]
) -> Floats:
    rng = generator(scenario.seed, Stream.ENERGY)
    snr = scenario.snr * rng.lognormal(sigma=scenario.modulation, size=due.size)
    for index, event in events.items():
        snr[index] = _EVENT_SNR[event.kind] if event.snr is None else event.snr
    for episode in episodes:
        if episode.fault.kind in DIMMINGS:
            start, stop = episode.start_turns, episode.stop_turns
            during = slice(*np.searchsorted(due, [start, stop]))
            progress = (due[during] - start) / (stop - start)
            depth = np.sin(np.pi * progress) ** 2 if episode.fault.kind == "fade" else 1
            snr[during] *= 1 - episode.strength * depth
    return snr


def _lost_rows(
    scenario: Scenario,
    event_turns: Floats,
    episodes: Sequence[Episode],
    measured: MeasuredTiming | None,
) -> NDArray[np.bool_]:
    rotations = scenario.rotations
    if measured:
        lost = ~np.isin(np.arange(rotations), measured.rows)
    else:
        lost = generator(scenario.seed, Stream.LOSS).random(rotations) < scenario.lost_fraction
        # A receiver cannot know of a loss at either end, and would count rotations differently.
        lost[[0, -1]] = False
    for episode in episodes:
        if episode.fault.kind == "dropout":
            lost[episode.rows.start : episode.rows.stop] = True
    for edge in (-_HALF_WINDOW_TURNS, _HALF_WINDOW_TURNS):
        lost[np.clip(event_turns + edge, 0, rotations - 1).astype(np.int64)] = False
    return lost
