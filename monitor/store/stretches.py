"""Divide a store from before format 6, which names no visits, into stretches of rotations."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from monitor.records.arrays import DAY_S
from monitor.records.chunks import OBSERVATION_GAP_S
from monitor.records.sources import SAME_SOURCE
from monitor.store.reader import Results
from monitor.store.rows import Row

# An alert is dated a few rotations after its data, and a restart may step the time back a little.
_SLACK_S = 10.0


@dataclass
class Stretch:
    """A stretch is a run of rotations of one period, with no long gap and no step back in time."""

    first_pulse: int
    start_mjd: float
    period_s: float
    last_pulse: int = 0
    end_mjd: float = 0.0
    has_pulse: bool = False

    def pulse_at(self, mjd: float) -> int:
        pulse = self.first_pulse + round((mjd - self.start_mjd) * DAY_S / self.period_s)
        return min(max(pulse, self.first_pulse), self.last_pulse)

    def take_from(self, later: "Stretch", length_s: float) -> None:
        """Move this much of the start of the next stretch to the end of this one."""
        self.end_mjd = min(later.start_mjd + length_s / DAY_S, later.end_mjd)
        self.last_pulse = later.pulse_at(self.end_mjd) - 1
        later.first_pulse = self.last_pulse + 1
        later.start_mjd = self.end_mjd

    def holds(self, mjd: float) -> bool:
        return self.start_mjd - _SLACK_S / DAY_S <= mjd <= self.end_mjd + _SLACK_S / DAY_S


def stretches_of(results: Results) -> list[Stretch]:
    stretches: list[Stretch] = []
    last_mjd = last_period_s = np.inf
    for records in results.records():
        mjd = records["mjd"]
        period_s = records["period_s"].astype(np.float64)
        gaps_s = np.diff(mjd, prepend=last_mjd) * DAY_S
        changes = np.abs(np.diff(period_s, prepend=last_period_s)) > SAME_SOURCE * period_s
        begins = changes | (gaps_s > OBSERVATION_GAP_S) | (gaps_s < -_SLACK_S)
        firsts = np.union1d(0, begins.nonzero()[0])
        for first, part in zip(firsts, np.split(records, firsts[1:]), strict=True):
            if begins[first]:
                stretches.append(
                    Stretch(part["pulse"].item(0), mjd.item(first), period_s.item(first))
                )
            stretch = stretches[-1]
            stretch.last_pulse = part["pulse"].item(-1)
            stretch.end_mjd = part["mjd"].item(-1)
            stretch.has_pulse |= bool(np.isfinite(part["residual_s"]).any())
        last_mjd = mjd.item(-1)
        last_period_s = period_s.item(-1)
    return stretches


def placed(rows: Iterable[Row], stretches: list[Stretch]) -> Iterator[Row]:
    """Yield each row whose `mjd` lies in a stretch, with that `stretch` and its `pulse` added.

    The rows and the stretches must be in their stored order, as a date may come more than once.
    """
    first = 0
    last_mjd = -np.inf
    for row in rows:
        later = range(first + (row["mjd"] < last_mjd - _SLACK_S / DAY_S), len(stretches))
        index = next((i for i in later if stretches[i].holds(row["mjd"])), None)
        if index is not None:
            first = index
            last_mjd = row["mjd"]
            yield row | {"stretch": index, "pulse": stretches[index].pulse_at(row["mjd"])}
