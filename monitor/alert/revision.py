"""Bring the alerts that were announced into line with data that `exclude` has changed.

When the monitor itself sets a visit aside, `AlertSequence.retract` does that job instead.

The data is run twice, with the change and without. Only what differs between the two is the
change's doing: settings and releases may have changed since an alert was announced. An alert that
is still found keeps its id, and is corrected if need be. One that is lost is retracted. One that is
gained is raised, under an id that was never used.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import count, product

from monitor.alert import messages
from monitor.alert.sequence import next_record
from monitor.records.alerts import Alert, SpinUp
from monitor.records.arrays import DAY_S
from monitor.records.dates import in_scale
from monitor.records.faults import Fault

# Two estimates are of one glitch if they agree to this part of its size, or to three errors.
_SAME_SIZE = 0.1
# A rerun gives an alert's times to within this slack.
_SLACK_DAYS = 60 / DAY_S


@dataclass(eq=False)
class Life:
    """A life is one alert, from its first record to its last."""

    raised_mjd: float
    last: Alert
    triggers_mjd: set[float] = field(default_factory=set)

    def rests_on(self, stretch: Fault) -> bool:
        """Return whether the alert was raised in a stretch, or has its old frequency from it."""
        before_mjd = self.last.spin_up and self.last.spin_up.gap_start_mjd
        return any(
            stretch.start_mjd <= mjd <= stretch.end_mjd + _SLACK_DAYS
            for mjd in (self.raised_mjd, before_mjd or self.raised_mjd)
        )


def lives_of(records: Iterable[Alert]) -> list[Life]:
    """Return the alerts that have not been retracted, in the order in which they were raised."""
    lives: dict[str, Life] = {}
    for record in records:
        life = lives.setdefault(record.id, Life(record.mjd, record))
        life.last = record
        life.triggers_mjd.add(record.trigger_mjd)
    return [life for life in lives.values() if life.last.state != "retracted"]


def is_same_glitch(first: SpinUp, second: SpinUp) -> bool:
    error = math.hypot(first.delta_nu_over_nu_error, second.delta_nu_over_nu_error)
    same_size = math.isclose(
        first.delta_nu_over_nu, second.delta_nu_over_nu, rel_tol=_SAME_SIZE, abs_tol=3 * error
    )
    apart_s = abs(first.epoch_mjd - second.epoch_mjd) * DAY_S
    return same_size and apart_s < DAY_S + 3 * (first.epoch_error_s + second.epoch_error_s)


class Revision:
    """A revision works out the records that one change calls for. The sentence `why` names it."""

    def __init__(
        self, announced: Sequence[Alert], quiet_s: float, now_mjd: float, why: str
    ) -> None:
        self._announced = lives_of(announced)
        self._ids = {record.id for record in announced}
        self._quiet_s = quiet_s
        self._now_mjd = now_mjd
        self._why = why
        self.records: list[Alert] = []
        """These new records must be announced."""
        self.adopted: dict[str, Alert] = {}
        """This maps each alert's id in the run with the change to its last announced record."""

    def compare(self, without: list[Life], changed: list[Life], excluded: list[Fault]) -> None:
        """Compare the alerts of the two runs, given the stretches that the change leaves out."""
        announced_of = self._pairs(without, self._announced)
        former_of = self._pairs(changed, without)
        gained = [life for life in changed if life not in former_of]
        not_found = [life for life in self._announced if life not in announced_of.values()]
        announced_of |= self._pairs(gained, not_found)

        followed = {}
        for life in changed:
            former = former_of.get(life)
            if announced := announced_of.get(former or life):
                followed[announced] = life
                is_same = _says_the_same((former or announced).last, life.last)
                self.adopted[life.last.id] = (
                    announced.last if is_same else self._correct(announced, life)
                )
            elif not former:
                self.adopted[life.last.id] = self._raise(life)
        # Retractions and endings come last, so that a pager's incident does not close before a new
        # alert joins it.
        for announced in self._announced:
            if announced in followed:
                if followed[announced].last.state != "open":
                    self._end_if_open(
                        self.adopted[followed[announced].last.id], followed[announced].last.id
                    )
            elif announced not in not_found or any(map(announced.rests_on, excluded)):
                summary = f"Retracted. {self._why}"
                self._announce(
                    next_record(announced.last, "retracted", self._now_mjd, summary=summary)
                )
            else:
                self._end_if_open(announced.last)

    def _pairs(self, firsts: list[Life], seconds: list[Life]) -> dict[Life, Life]:
        """Pair the alerts of one glitch or of one spell of flicker, the closest first."""
        distances = {
            (first, second): (
                self._apart_s(first, second),
                abs(first.raised_mjd - second.raised_mjd),
            )
            for first, second in product(firsts, seconds)
        }
        pairs: dict[Life, Life] = {}
        for first, second in sorted(distances, key=distances.__getitem__):
            is_free = first not in pairs and second not in pairs.values()
            if is_free and distances[first, second][0] < math.inf:
                pairs[first] = second
        return pairs

    def _apart_s(self, first: Life, second: Life) -> float:
        """Return the time between two alerts' pulses or epochs, or infinity if they are unlike.

        The times of their records would not do, as a record may be dated by a wrong clock.
        """
        times = product(first.triggers_mjd, second.triggers_mjd)
        apart_s = min(abs(one - other) for one, other in times) * DAY_S
        if first.last.spin_up and second.last.spin_up:
            return apart_s if is_same_glitch(first.last.spin_up, second.last.spin_up) else math.inf
        are_flicker = not (first.last.spin_up or second.last.spin_up)
        return apart_s if are_flicker and apart_s < self._quiet_s else math.inf

    def _correct(self, announced: Life, found: Life) -> Alert:
        record = replace(
            found.last, id=announced.last.id, record_number=announced.last.record_number
        )
        summary = f"Correction. {record.summary} {self._why}"
        return self._announce(next_record(record, record.state, self._now_mjd, summary=summary))

    def _end_if_open(self, last: Alert, rerun_id: str | None = None) -> None:
        """End an alert that the alerter will no longer follow, and so would never end."""
        if last.state == "open":
            summary = f"Ended, as the monitor no longer follows it. {last.summary}"
            record = self._announce(next_record(last, "ended", self._now_mjd, summary=summary))
            if rerun_id:
                self.adopted[rerun_id] = record

    def _raise(self, found: Life) -> Alert:
        last = found.last
        names = (last.id if n == 1 else f"{last.id}-r{n}" for n in count(1))
        first = replace(
            last,
            id=next(name for name in names if name not in self._ids),
            record_number=1,
            type="initial",
            mjd=found.raised_mjd,
            summary=f"{last.summary} {self._why}",
        )
        # Nobody is woken for a flicker that is over. A glitch is news however late it is found.
        if last.state == "open" or not last.spin_up:
            return self._announce(first)
        words = in_scale(messages.glitch(last.spin_up, last.far_hz), last.time_scale)
        first = self._announce(replace(first, state="open", summary=f"{words} {self._why}"))
        return self._announce(next_record(first, "ended", last.mjd, summary=last.summary))

    def _announce(self, record: Alert) -> Alert:
        self.records.append(record)
        self._ids.add(record.id)
        return record


def _says_the_same(old: Alert, new: Alert) -> bool:
    if (old.state, old.level, old.pulses) != (new.state, new.level, new.pulses):
        return False
    if not (old.spin_up and new.spin_up):
        return True
    before, after = old.spin_up, new.spin_up
    gaps = (before.gap_start_mjd, after.gap_start_mjd), (before.gap_end_mjd, after.gap_end_mjd)
    return (
        all(abs((first or 0.0) - (second or 0.0)) < _SLACK_DAYS for first, second in gaps)
        and abs(before.delta_nu_over_nu - after.delta_nu_over_nu) <= after.delta_nu_over_nu_error
        and abs(before.epoch_mjd - after.epoch_mjd) * DAY_S <= after.epoch_error_s
        and bool(before.aliases) == bool(after.aliases)
    )
