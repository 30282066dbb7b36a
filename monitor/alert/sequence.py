"""Give the records of one kind of alert their ids, their numbers and their order."""

from dataclasses import replace
from typing import Any, ClassVar, Literal

from monitor.records.alerts import Alert, Level
from monitor.records.arrays import DAY_S
from monitor.records.dates import utc
from monitor.records.epoch import FIRST_DATE_MJD
from monitor.records.faults import Fault
from monitor.records.state import Stateful

# Besides the latest alert, this many earlier ones can still be retracted.
_MOST_EARLIER = 8

State = Literal["open", "ended", "retracted"]


class AlertSequence(Stateful):
    """Alerts of one kind follow each other. An earlier one can only be retracted."""

    SAVED: ClassVar = {
        "alerts": "_alerts",
        "newest_stamp": "_newest_stamp",
        "latest": "latest",
        "pulse": "pulse",
        "earlier": "_earlier",
    }
    ADDED_LATER = ("pulse", "earlier")
    latest: Alert | None = None
    _earlier: list[tuple[int, Alert]]
    """Each of the few alerts before the latest has its pulse and its last record here."""

    def __init__(self, kind: str) -> None:
        self._kind = kind
        self._alerts = 0
        self._newest_stamp = ""
        self.pulse = -1
        """The latest alert was raised at this rotation."""
        self._earlier = []

    @property
    def open(self) -> Alert | None:
        return self.latest if self.latest and self.latest.state == "open" else None

    def begin(self, level: Level, mjd: float, pulse: int, **facts: Any) -> Alert:
        """Return the first record of an alert, with an id such as `flicker-20161212-113628`."""
        stamp = utc(mjd).replace("-", "").replace(":", "").replace(" ", "-")
        stamp = stamp if mjd > FIRST_DATE_MJD else f"{mjd * DAY_S:08.0f}s"
        self._alerts += 1
        # Data time can repeat itself, after a clock step; the count of alerts cannot.
        suffix = "" if stamp > self._newest_stamp else f"-{self._alerts}"
        self._newest_stamp = max(stamp, self._newest_stamp)
        name = f"{self._kind}-{stamp}{suffix}"
        if self.latest:
            self._earlier = [*self._earlier, (self.pulse, self.latest)][-_MOST_EARLIER:]
        self.pulse = pulse
        self.latest = Alert(name, 1, level, "initial", "open", mjd, **facts)
        return self.latest

    def follow(self, state: State, mjd: float, **changes: Any) -> Alert:
        """Return the next record of the latest alert."""
        assert self.latest
        return self.follow_record(self.latest, state, mjd, **changes)

    def follow_record(self, last: Alert, state: State, mjd: float, **changes: Any) -> Alert:
        """Return the next record of an alert of any age, given its last one."""
        record = next_record(last, state, mjd, **changes)
        if self.latest and self.latest.id == record.id:
            self.latest = record
        return record

    def retract(self, fault: Fault) -> list[Alert]:
        """Retract each alert that rests on data which is now set aside."""
        summary = f"Retracted. {fault.summary}"

        def is_unfounded(pulse: int, alert: Alert) -> bool:
            return alert.state != "retracted" and fault.underlies(pulse, alert.spin_up)

        retracted = [
            next_record(alert, "retracted", fault.mjd, summary=summary)
            for pulse, alert in self._earlier
            if is_unfounded(pulse, alert)
        ]
        self._earlier = [each for each in self._earlier if not is_unfounded(*each)]
        if self.latest and is_unfounded(self.pulse, self.latest):
            retracted.append(self.follow("retracted", fault.mjd, summary=summary))
        return retracted

    @property
    def recent(self) -> list[Alert]:
        """Return the last record of each alert that may yet be followed up, oldest first."""
        return [alert for _, alert in self._earlier] + ([self.latest] if self.latest else [])

    def adopt(self, records: dict[str, Alert], announced: dict[str, Any] | None) -> None:
        """Go on from other records of these alerts, given by their ids here, and forget the rest.

        `announced` is the snapshot of the sequence that made those, whose ids must not be reused.
        """
        self.latest = self.latest and records.get(self.latest.id)
        self._earlier = [(p, records[each.id]) for p, each in self._earlier if each.id in records]
        if announced:
            self._alerts = max(self._alerts, announced["alerts"])
            self._newest_stamp = max(self._newest_stamp, announced["newest_stamp"])


def next_record(alert: Alert, state: State, mjd: float, **changes: Any) -> Alert:
    return replace(
        alert,
        record_number=alert.record_number + 1,
        type="retraction" if state == "retracted" else "update",
        state=state,
        mjd=mjd,
        **changes,
    )
