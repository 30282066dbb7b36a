"""The monitor's state in a word, and why."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from monitor.records.arrays import Table
from monitor.records.depths import Sensitivity
from monitor.vetoes.rules import Veto

State = Literal["silent", "learning", "watching", "blind"]
STATES: tuple[State, ...] = get_args(State)

RECENT_ROTATIONS = 64
"""The state is that of most of these, so that one spike does not change it."""
STILL_LEARNING = "the background rate is still being measured, so only a strong flicker stands out"


@dataclass(frozen=True)
class Condition:
    state: State
    reason: str = ""

    def __str__(self) -> str:
        return f"{self.state}: {self.reason}" if self.reason else self.state


def sensitivity_in(recent: Table) -> Sensitivity | None:
    """None if none of them is live."""
    live = recent[recent["live_ns"] > 0]
    return (
        Sensitivity(*(float(live[name].mean()) for name in Sensitivity._fields))
        if len(live)
        else None
    )


def condition_of(
    recent: Table, flowing: bool, learning_background: bool, lost: int = 0
) -> Condition:
    """`lost` is how many rotations have gone missing since the last of `recent`."""
    if not flowing:
        return Condition("silent", "no data is coming")
    if 2 * lost > RECENT_ROTATIONS:
        return Condition("blind", "the rotations are missing or all NaN")
    if len(recent) == 0:
        return Condition("learning", "looking for the pulse")
    live = np.count_nonzero(recent["live_ns"])
    if 2 * live < len(recent):
        vetoes = recent["veto"][recent["veto"] > 0]
        veto = Veto(int(np.bincount(vetoes).argmax())) if len(vetoes) else Veto.NO_NEIGHBOURS
        return Condition("blind", veto.reason)
    return Condition("learning", STILL_LEARNING) if learning_background else Condition("watching")
