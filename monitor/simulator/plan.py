"""Decide everything about a simulation but its noise. The flux and the truth both follow this."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from monitor.errors import InputError
from monitor.records.arrays import Floats
from monitor.simulator.energy import energies, scintillation_gain
from monitor.simulator.faults import DIMMINGS, Episode, schedule
from monitor.simulator.from_ln_bf import TunedPulse, tune_pulse
from monitor.simulator.jitter import jitter
from monitor.simulator.scenario import Event, Scenario
from monitor.simulator.seeds import Stream, generator
from monitor.simulator.spin import MeasuredTiming, due_turns, read_timing
from monitor.simulator.structure import BrightPulses, bright_pulses

# A plan keeps 33 bytes for each rotation. This is ten days of Vela, in 330 MB.
_MAX_ROTATIONS = 10_000_000

_EVENT_SNR = {"full_null": 0.0, "quasi_null": 4.0, "broad": 30.0}

# An event is seen only if all of the confirmer's window arrives. This is half of that window.
_HALF_WINDOW_TURNS = 0.1


@dataclass(frozen=True)
class Plan:
    """A plan lists every pulse, loss and fault. Times are in rotations from the data's start."""

    scenario: Scenario
    """This copy of the scenario has the start and the duration that any timing table gives."""
    due_turns: Floats
    """Each pulse would arrive at this time if it had no jitter. The times rise."""
    arrival_turns: Floats
    snr: Floats
    """Each pulse has this optimal S/N, after any fade. With structure, it sets only the energy."""
    median_snr: Floats
    """The median pulse has this S/N at the time of each pulse."""
    bright: Sequence[tuple[BrightPulses, NDArray[np.intp]]]
    """Each kind of bright pulse is paired with the indices of its pulses."""
    events: dict[int, Event]
    """The events are in time order, and are keyed by their index into the arrays above."""
    tuned: dict[int, TunedPulse]
    """The events that are given by their ln B have the same keys here."""
    lost: NDArray[np.bool_]
    """One flag for each row says whether the row is lost."""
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
    arrival = due + jitter_s / scenario.period_s
    tuned = {
        index: tune_pulse(event, scenario.profile_of(event), due[index], arrival[index], scenario)
        for index, event in events.items()
        if event.ln_bf is not None
    }
    median_snr = np.full(due.size, scenario.snr)
    if sky := scenario.scintillation:
        rng = generator(scenario.seed, Stream.SCINTILLATION)
        median_snr *= scintillation_gain(due * scenario.period_s, sky, rng)
    snr = median_snr * _usual_energies(scenario, due.size)
    for index, event in events.items():
        snr[index] = tuned[index].snr if index in tuned else _snr_of(event, median_snr[index])
    for series in (snr, median_snr):
        _dim(series, due, episodes)
    return Plan(
        scenario=scenario,
        due_turns=due,
        arrival_turns=arrival,
        snr=snr,
        median_snr=median_snr,
        bright=list(_bright(scenario, due.size, list(events))),
        events=events,
        tuned=tuned,
        lost=_lost_rows(scenario, due[list(events)], episodes, measured),
        episodes=episodes,
    )


def _usual_energies(scenario: Scenario, count: int) -> Floats:
    """Draw the pulses' energies. Any under `least_flux_ratio` is reflected about that limit."""
    rng = generator(scenario.seed, Stream.ENERGY)
    least = scenario.least_flux_ratio
    energy = energies(scenario.tail, scenario.modulation, count, rng)
    too_faint = energy < least
    energy[too_faint] = 2 * least - energy[too_faint]
    return energy


def _snr_of(event: Event, median_snr: float) -> float:
    if event.flux_ratio is not None:
        return event.flux_ratio * median_snr
    return _EVENT_SNR[event.kind] if event.snr is None else event.snr


def _dim(snr: Floats, due: Floats, episodes: Sequence[Episode]) -> None:
    """Apply the fades and the times off source to `snr`, in place."""
    for episode in episodes:
        if episode.fault.kind in DIMMINGS:
            start, stop = episode.start_turns, episode.stop_turns
            during = slice(*np.searchsorted(due, [start, stop]))
            progress = (due[during] - start) / (stop - start)
            depth = np.sin(np.pi * progress) ** 2 if episode.fault.kind == "fade" else 1
            snr[during] *= 1 - episode.strength * depth


def _bright(
    scenario: Scenario, count: int, events: list[int]
) -> Iterator[tuple[BrightPulses, NDArray[np.intp]]]:
    for number, kind in enumerate(scenario.structure.bright if scenario.structure else ()):
        chances = generator(scenario.seed, Stream.BRIGHT, number).random(count)
        yield kind, np.setdiff1d(bright_pulses(kind, chances), events).astype(np.intp)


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
        lost = scenario.dish_generator(Stream.LOSS).random(rotations) < scenario.lost_fraction
        # A receiver cannot know of a loss at either end, and would count rotations differently.
        lost[[0, -1]] = False
    for episode in episodes:
        if episode.fault.kind == "dropout":
            lost[episode.rows.start : episode.rows.stop] = True
    for edge in (-_HALF_WINDOW_TURNS, _HALF_WINDOW_TURNS):
        lost[np.clip(event_turns + edge, 0, rotations - 1).astype(np.int64)] = False
    return lost
