"""Define an alert's records, and the status of the stage that raises them."""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Literal, Self

from monitor.records.dates import TimeScale, in_scale


class Level(IntEnum):
    NONE = 0
    WATCH = 1
    WARNING = 2
    GLITCH = 3

    @property
    def label(self) -> str:
        return self.name.lower()


@dataclass(frozen=True)
class SpinUp:
    """A spin-up gives the measured epoch and size of a glitch."""

    epoch_mjd: float
    """The epoch is in the data's own time, as the alert's other dates are."""
    epoch_error_s: float
    delta_nu_over_nu: float
    delta_nu_over_nu_error: float
    sigma: float
    gap_start_mjd: float | None = None
    """If the glitch came in a gap, this and `gap_end_mjd` are the times of the TOAs either side."""
    gap_end_mjd: float | None = None
    clock_step_ruled_out: bool | None = None
    """This flag is None in alerts from releases that did not record it."""
    epoch_tdb_mjd: float | None = None
    """The epoch at the barycentre is None unless the data's times can be converted to it."""
    aliases: tuple[float, ...] = ()
    """These other sizes also fit, with another count of turns. The size's error covers them."""


@dataclass(frozen=True)
class Alert:
    """An `Alert` is one record in the life of an alert, whose records all share one `id`."""

    id: str
    record_number: int
    """An alert's records are numbered from 1."""
    level: Level
    type: Literal["initial", "update", "retraction"]
    state: Literal["open", "ended", "retracted"]
    mjd: float
    """The record was made at this data time."""
    trigger_mjd: float
    """The trigger is the glitch, the last event or, if there is no event, the deepest dip."""
    far_hz: float
    summary: str
    pulses: tuple[int, ...] = ()
    """The burst's events have these rotation numbers."""
    spin_up: SpinUp | None = None
    time_scale: TimeScale = "UTC"

    def in_scale(self, scale: TimeScale) -> Self:
        """Return a copy whose times are labelled with a scale, which the alerter does not know."""
        return replace(self, summary=in_scale(self.summary, scale), time_scale=scale)


@dataclass(frozen=True)
class AlertStatus:
    """The status describes the alerter for the metrics and the status page."""

    level: Level
    """The level is the highest among the open alerts."""
    far_hz: float
    """The recent events have this false-alarm rate, which is infinite if there are none."""
    background_events: int
    background_live_s: float
    learning: bool
    """While the alerter is learning, it knows too little of the background for a flicker like that
    of 2016 to raise a warning."""
    open_alerts: tuple[Alert, ...]
    """Each open alert is given by its latest record."""
