"""The settings of the alerter."""

from typing import Self

from pydantic import Field, model_validator

from monitor.records.arrays import DAY_S
from monitor.settings.load import RelativePath, Section


class BackgroundSettings(Section):
    events: int = Field(0, ge=0)
    """Events seen in quiet times before this monitor started. The default is the paper's."""
    live_seconds: float = Field(1200.0, gt=0)
    """The live time in which they were seen."""
    survey: RelativePath | None = None
    """The results folder of a survey, whose events and live time are added to those above."""
    delay_s: float = Field(6 * 3600.0, ge=0)
    """The monitor's own history joins the background once this much live time has followed it."""


class AlertSettings(Section):
    background: BackgroundSettings = BackgroundSettings()
    watch_far_hz: float = Field(1 / DAY_S, gt=0)
    """The false-alarm rate at which `watch` is raised: once a day."""
    warning_far_hz: float = Field(1 / (30 * DAY_S), gt=0)
    """That of `warning`: once in 30 days."""
    glitch_far_hz: float = Field(1 / (365.25 * DAY_S), gt=0, le=1e-4)
    """That of `glitch`: once a year."""
    longest_burst_s: float = Field(6 * 3600.0, gt=0)
    """Events further apart than this are never taken as one burst."""
    quiet_s: float = Field(3600.0, gt=0)
    """An alert ends this long after its last event, or after a glitch was found."""

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.warning_far_hz > self.watch_far_hz:
            raise ValueError("warning_far_hz should be no more than watch_far_hz")
        return self
