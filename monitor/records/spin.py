"""When each rotation of the pulsar starts, as seen at the telescope."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from monitor.records.arrays import Floats
from monitor.records.epoch import Epoch


class Spin(Protocol):
    @property
    def identity(self) -> str:
        """The same for two spins only if they number and time their rotations alike."""

    @property
    def period_s(self) -> float:
        """A typical period, good to 1 part in 1000 at any time."""

    def turn_at(self, time: Epoch) -> int:
        """The number of the rotation that is under way."""

    def starts_s(self, first_turn: int, count: int, since: Epoch) -> Floats:
        """When some consecutive rotations start."""


@dataclass(frozen=True)
class SteadySpin:
    """A constant period, with rotation 0 starting at `origin`."""

    origin: Epoch
    period_s: float

    @property
    def identity(self) -> str:
        return repr(self)

    def turn_at(self, time: Epoch) -> int:
        return math.floor(time.seconds_since(self.origin) / self.period_s)

    def start_of(self, turn: int) -> Epoch:
        return self.origin.after(turn * self.period_s)

    def starts_s(self, first_turn: int, count: int, since: Epoch) -> Floats:
        turns = np.arange(first_turn, first_turn + count)
        return turns * self.period_s - since.seconds_since(self.origin)
