"""The settings of the capture of the rotations around an alert."""

from pydantic import Field

from monitor.records.arrays import DAY_S
from monitor.settings.load import Section


class CaptureSettings(Section):
    enabled: bool = True
    """Save the rotations around each `warning` and `glitch`, as PSRFITS files."""
    before_s: float = Field(1800.0, ge=0, le=DAY_S)
    """How much is saved from before an alert's trigger."""
    after_s: float = Field(1800.0, ge=0, le=DAY_S)
    """How much is saved from after the alert is raised."""
    max_disk_gb: float = Field(20.0, gt=0)
    """The most that the buffer and all captures may take, those of drills too. Old captures are
    removed, and then bins are averaged, to keep within it. A real glitch's is never removed."""
    min_free_gb: float = Field(2.0, ge=0)
    """The free space that the capture leaves on the disk, for the store and for others."""
