"""Record rulings on stretches of data that have already been analysed and stored."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple

from monitor.records.alerts import SpinUp
from monitor.records.arrays import DAY_S

if TYPE_CHECKING:
    from monitor.vetoes.rules import Veto

FaultState = Literal["in doubt", "set aside", "cleared"]
# A stretch ends as its last rotation starts, and the pulse arrives within this time of that.
_LAST_PULSE_S = 10.0


@dataclass(frozen=True)
class Fault:
    """A fault is a row of the table `faults`, and gives the state of a stretch of rotations.

    Even a cleared stretch has one. It replaces any earlier fault with the same `first_pulse`.
    """

    first_pulse: int
    last_pulse: int
    start_mjd: float
    end_mjd: float
    state: FaultState
    reason: "Veto"
    summary: str
    mjd: float
    """The ruling was made at this data time."""

    def covers(self, pulse: int) -> bool:
        return self.first_pulse <= pulse <= self.last_pulse

    def overlaps(self, other: "Fault") -> bool:
        return self.first_pulse <= other.last_pulse and other.first_pulse <= self.last_pulse

    def underlies(self, pulse: int, spin_up: SpinUp | None) -> bool:
        """Return whether an alert was raised in this stretch, or took its old frequency from it."""
        before_mjd = spin_up.gap_start_mjd if spin_up else None
        if before_mjd is None or pulse <= self.last_pulse:
            return self.covers(pulse)
        return self.start_mjd <= before_mjd <= self.end_mjd + _LAST_PULSE_S / DAY_S


class Ruling(NamedTuple):
    """A ruling tells the alerter of a fault or a new visit, just before the verdict in `row`."""

    row: int
    fault: Fault | None = None
    first_pulses: tuple[int, ...] = ()
    """When a visit begins, these are the first pulses of all the visits that may yet be set aside.
    The new visit is last."""
