"""Hold an instant as a day and its seconds, since a float64 MJD resolves only 0.6 microseconds."""

from dataclasses import dataclass
from decimal import Decimal
from typing import Self

from monitor.records.arrays import DAY_S

# This day is in 1941, before any pulsar was observed. An earlier time means a file with no date.
FIRST_DATE_MJD = 30_000
# This day is in 2132. A header that gives a later date is damaged.
LAST_MJD = 100_000
UNIX_EPOCH_MJD = 40_587


def is_mjd(days: float) -> bool:
    """Return whether a number could be the MJD of a real observation."""
    return FIRST_DATE_MJD < days < LAST_MJD


@dataclass(frozen=True)
class Epoch:
    mjd: int
    seconds: float

    @classmethod
    def from_mjd(cls, mjd: float | Decimal | None) -> Self:
        """Split an MJD, keeping every digit of a Decimal. An unknown time is MJD 0."""
        day, fraction = divmod(mjd or 0.0, 1)
        return cls(int(day), float(fraction * int(DAY_S)))

    def as_mjd(self) -> float:
        return self.mjd + self.seconds / DAY_S

    def after(self, elapsed_s: float) -> "Epoch":
        days, seconds = divmod(self.seconds + elapsed_s, DAY_S)
        return Epoch(self.mjd + int(days), seconds)

    def seconds_since(self, earlier: "Epoch") -> float:
        return (self.mjd - earlier.mjd) * DAY_S + (self.seconds - earlier.seconds)


UNIX_EPOCH = Epoch(UNIX_EPOCH_MJD, 0.0)
