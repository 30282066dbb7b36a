"""Define the settings under `alerts`."""

from typing import Self

from pydantic import Field, NonNegativeInt, model_validator

from monitor.records.arrays import DAY_S, YEAR_S
from monitor.records.dips import RARITIES
from monitor.settings.load import RelativePath, Section


class DipCounts(Section):
    usual_snr: float = Field(gt=0)
    """The counts were made at this median S/N."""
    live_seconds: float = Field(gt=0)
    """The counts span this much live time."""
    counts: tuple[NonNegativeInt, ...] = Field(min_length=len(RARITIES), max_length=len(RARITIES))
    """This many dips reached each of the ten rungs, shallowest first."""
    events: int = Field(0, ge=0)
    """This many dips were events."""
    broad: int = Field(0, ge=0)
    """This many pulses were broad."""


class BackgroundSettings(Section):
    events: int = Field(0, ge=0)
    """This many events were seen in earlier quiet times. The default is the paper's."""
    live_seconds: float = Field(1200.0, gt=0)
    """The earlier quiet times span this much live time."""
    assume_lognormal: bool = False
    """Assume that `live_seconds` had only log-normal dips. Real pulses give more, so this is for
    simulations."""
    survey: RelativePath | None = None
    """Add the counts in this survey's results folder."""
    dips: tuple[DipCounts, ...] = ()
    """Add this list of counts from quiet times."""
    delay_s: float = Field(6 * 3600.0, ge=0)
    """New counts join the background after this much live time, or a sixth of all live time if that
    is less."""


class AlertSettings(Section):
    background: BackgroundSettings = BackgroundSettings()
    watch_far_hz: float = Field(1 / DAY_S, gt=0)
    """Allow this false-alarm rate for `watch`: once a day."""
    warning_far_hz: float = Field(1 / (30 * DAY_S), gt=0)
    """Allow this rate for `warning`: once in 30 days."""
    glitch_far_hz: float = Field(1 / YEAR_S, gt=0, le=1e-4)
    """Allow this rate for `glitch`: once a year."""
    min_glitch_size: float = Field(3e-8, ge=0)
    """A smaller delta nu / nu counts as timing noise."""
    longest_burst_s: float = Field(6 * 3600.0, gt=0)
    """Dips further apart than this are never one burst."""
    quiet_s: float = Field(3600.0, gt=0)
    """An alert ends this long after its last unusual pulse, or after a glitch was found. A glitch
    alert also waits for at least eight more TOAs."""

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.warning_far_hz > self.watch_far_hz:
            raise ValueError("warning_far_hz should be no more than watch_far_hz")
        return self
