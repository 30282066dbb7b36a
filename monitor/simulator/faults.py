"""Describe the faults of a telescope, and schedule them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Literal, Self, get_args

from pydantic import Field, model_validator

from monitor.errors import InputError
from monitor.settings.load import Section

# The faults of the receiver come first. Their order is that of the signal's path, and decides what
# happens where they overlap.
FaultKind = Literal[
    "spikes",
    "burst",
    "hum",
    "baseline_step",
    "gain",
    "saturated",
    "constant",
    "zeroed",
    "nan",
    "fade",
    "off_source",
    "dropout",
    "phase_jump",
    "clock_step",
]

STEPS = ("phase_jump", "clock_step")
DIMMINGS = ("fade", "off_source")
SIGNAL_PATH = [kind for kind in get_args(FaultKind) if kind not in (*STEPS, *DIMMINGS, "dropout")]

# Each kind has a default duration in seconds and a default strength. They are enough to spoil a
# pulse of S/N 25 in 8192 bins.
_DEFAULTS: dict[FaultKind, tuple[float, float]] = {
    "zeroed": (1, 0),
    "constant": (1, 1),
    "nan": (1, 0),
    "saturated": (1, 8),
    "spikes": (1, 50),
    "burst": (0.2, 10),
    "hum": (10, 3),
    "baseline_step": (10, 5),
    "gain": (10, 0.2),
    "fade": (60, 0.95),
    "off_source": (30, 1),
    "dropout": (1, 0),
    "phase_jump": (0, 0.3),
    "clock_step": (0, 1e-3),
}

# This limit stops a mistyped `every_s` from filling the memory. No test needs nearly so many.
_MAX_REPEATS = 100_000

_Phase = Annotated[float, Field(ge=0, le=1)]


class Fault(Section):
    """A fault is something that goes wrong with the telescope, and not with the pulsar."""

    kind: FaultKind
    start_s: float = Field(ge=0)
    """The fault first occurs this long after the start of the data."""
    duration_s: float | None = Field(default=None, gt=0)
    """Each kind has a default duration. By default, a phase jump or a clock step lasts for good."""
    strength: float | None = None
    """Each kind has its own unit of strength, and its own default."""
    phases: tuple[_Phase, _Phase] | None = None
    """The fault spoils only this part of each row. [0.9, 0.1] means both ends."""
    every_s: float | None = Field(default=None, gt=0)
    """The fault repeats at this interval until the data ends."""
    frequency_hz: float = Field(default=50.0, gt=0)
    """Hum has this frequency, and spikes have this mean rate."""

    @model_validator(mode="after")
    def _suits_its_kind(self) -> Self:
        duration_s, strength = self.duration_and_strength()
        if self.phases and self.kind not in SIGNAL_PATH:
            raise ValueError(f"{self.kind} acts on whole rotations; leave out phases")
        if self.phases and self.phases[0] == self.phases[1]:
            raise ValueError("phases must be two different phases, such as [0.4, 0.5]")
        if self.kind in DIMMINGS and not 0 <= strength <= 1:
            raise ValueError(f"the strength of {self.kind} is the share of the pulse lost, 0 to 1")
        if self.every_s and self.every_s < duration_s:
            raise ValueError(f"every_s must be at least the fault's duration, {duration_s:g} s")
        return self

    def duration_and_strength(self) -> tuple[float, float]:
        """Return the duration and the strength, using the kind's default for any not given."""
        duration_s, strength = _DEFAULTS[self.kind]
        return self.duration_s or duration_s, strength if self.strength is None else self.strength


@dataclass(frozen=True)
class Episode:
    """An episode is one occurrence of a fault. A jump or a clock step takes no time."""

    fault: Fault
    start_turns: float
    """The start and the stop are counted in rotations from the start of the data."""
    stop_turns: float
    strength: float

    @property
    def rows(self) -> range:
        """Return the rotations that the episode touches. They may run past the end of the data."""
        # A time that is meant as a whole number of rotations must not touch one more by rounding.
        first = math.floor(round(self.start_turns, 6))
        return range(first, max(math.ceil(round(self.stop_turns, 6)), first + 1))


def schedule(faults: Sequence[Fault], period_s: float, rotations: int) -> list[Episode]:
    """Return every episode that begins within the data, in time order."""
    end_s = rotations * period_s
    every = (episode for fault in faults for episode in _episodes_of(fault, period_s, end_s))
    episodes = (episode for episode in every if episode.rows.start < rotations)
    return sorted(episodes, key=lambda episode: episode.start_turns)


def _episodes_of(fault: Fault, period_s: float, end_s: float) -> Iterator[Episode]:
    duration_s, strength = fault.duration_and_strength()
    every_s = fault.every_s or end_s
    repeats = (end_s - fault.start_s) / every_s
    if repeats > _MAX_REPEATS:
        raise InputError(f"{fault.kind} would repeat over {_MAX_REPEATS:,} times; raise every_s")
    for repeat in range(math.ceil(repeats)):
        start = (fault.start_s + repeat * every_s) / period_s
        stop = start + duration_s / period_s
        if fault.kind not in STEPS:
            yield Episode(fault, start, stop, strength)
            continue
        yield Episode(fault, start, start, strength)
        if duration_s:
            yield Episode(fault, stop, stop, -strength)
