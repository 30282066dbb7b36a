"""The settings of the alerter."""

from typing import Self

from pydantic import Field, NonNegativeInt, model_validator

from monitor.records.arrays import DAY_S, YEAR_S
from monitor.records.dips import RARITIES
from monitor.settings.load import RelativePath, Section


class DipCounts(Section):
    usual_snr: float = Field(gt=0)
    """The median S/N at which they were counted."""
    live_seconds: float = Field(gt=0)
    """The live time at that S/N."""
    counts: tuple[NonNegativeInt, ...] = Field(min_length=len(RARITIES), max_length=len(RARITIES))
    """The dips that reached each of the ten rungs, from the shallowest."""
    events: int = Field(0, ge=0)
    """The events among them."""
    broad: int = Field(0, ge=0)
    """The broad pulses in that time."""


class BackgroundSettings(Section):
    events: int = Field(0, ge=0)
    """Events seen in quiet times before this monitor started. The default is the paper's."""
    live_seconds: float = Field(1200.0, gt=0)
    """The live time in which they were seen."""
    assume_lognormal: bool = False
    """Assume that `live_seconds` had only the dips that log-normal pulses give. Real pulses give
    more, so this is for simulations."""
    survey: RelativePath | None = None
    """The results folder of a survey, whose counts at every depth are added to these."""
    dips: tuple[DipCounts, ...] = ()
    """A list of further counts from quiet times, at every depth. A survey fills it in."""
    delay_s: float = Field(6 * 3600.0, ge=0)
    """The monitor's own counts join the background after this much live time. A new monitor waits
    only a sixth of the live time that it has."""


class AlertSettings(Section):
    background: BackgroundSettings = BackgroundSettings()
    watch_far_hz: float = Field(1 / DAY_S, gt=0)
    """The false-alarm rate for `watch`: once a day."""
    warning_far_hz: float = Field(1 / (30 * DAY_S), gt=0)
    """The false-alarm rate for `warning`: once in 30 days."""
    glitch_far_hz: float = Field(1 / YEAR_S, gt=0, le=1e-4)
    """The false-alarm rate for `glitch`: once a year."""
    min_glitch_size: float = Field(3e-8, ge=0)
    """The least delta nu / nu that raises `glitch`. Smaller steps are left as timing noise."""
    longest_burst_s: float = Field(6 * 3600.0, gt=0)
    """Faint pulses further apart than this are never taken as one burst."""
    quiet_s: float = Field(3600.0, gt=0)
    """An alert ends this long after its last unusual pulse, or after a glitch was found. With
    sparse TOAs, a glitch alert also waits for at least eight more."""

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.warning_far_hz > self.watch_far_hz:
            raise ValueError("warning_far_hz should be no more than watch_far_hz")
        return self
