"""Define the settings under `capture`, which saves the rotations around an alert."""

from pydantic import Field

from monitor.records.arrays import DAY_S
from monitor.settings.load import Section


class CaptureSettings(Section):
    enabled: bool = True
    """Save the rotations around each `warning` and `glitch`."""
    before_s: float = Field(1800.0, ge=0, le=DAY_S)
    """Begin this long before the alert's trigger."""
    after_s: float = Field(1800.0, ge=0, le=DAY_S)
    """End this long after the alert is raised."""
    max_disk_gb: float = Field(20.0, gt=0)
    """Keep the buffer and all captures within this size."""
    min_free_gb: float = Field(2.0, ge=0)
    """Leave this much of the disk free."""
