"""Record what the people on call have done about the monitor's findings."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

from monitor.records.alerts import Alert, Level
from monitor.records.dates import TimeScale, when


@dataclass(frozen=True)
class Act:
    """An act acknowledges an alert, excludes a span of data, or undoes an exclusion."""

    id: str
    """The id is unique, so that an act which is requested twice is done once."""
    kind: Literal["ack", "exclude", "undo"]
    who: str
    utc: str
    """The act was requested at this time by the host's clock, as in `2027-03-01 04:10:00`."""
    note: str = ""
    """The note gives the reason in the person's own words."""
    alert: str = ""
    """An acknowledgement names its alert by this id."""
    level: str = ""
    """The alert had this level when it was acknowledged. A rise needs another acknowledgement."""
    start_mjd: float | None = None
    """The span that is excluded or put back starts here, in the data's own time."""
    end_mjd: float | None = None
    time_scale: TimeScale = "UTC"
    outcome: str = ""
    """These sentences say what came of the act."""

    @property
    def span(self) -> str:
        """Return the span in words, as in `from A to B`."""
        start = when(self.start_mjd or 0.0, self.time_scale)
        end = when(self.end_mjd or 0.0, self.time_scale)
        return f"from {start} to {end}"

    def __str__(self) -> str:
        what = {
            "ack": f"acknowledged {self.alert}",
            "exclude": f"excluded the data {self.span}",
            "undo": f"put back the data {self.span}",
        }[self.kind]
        why = f': "{self.note}"' if self.note else ""
        return f"At {self.utc} UTC, {self.who} {what}{why}."


def acks_of(alert: Alert, acts: Iterable[Act]) -> list[Act]:
    """Return the acknowledgements that hold for an alert at its present level."""
    own = (act for act in acts if act.alert == alert.id)
    return [act for act in own if Level[act.level.upper()] >= alert.level]


def unacknowledged(last_records: Iterable[Alert], acts: Sequence[Act]) -> tuple[Alert, ...]:
    """Return the glitch alerts, open or ended, that are neither retracted nor acknowledged."""
    standing = (each for each in last_records if each.state != "retracted")
    return tuple(each for each in standing if each.spin_up and not acks_of(each, acts))
