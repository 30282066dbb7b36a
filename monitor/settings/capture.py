"""The settings of the capture of the rotations around an alert."""

from monitor.settings.load import Section


class CaptureSettings(Section):
    enabled: bool = True
    """Save the rotations around each `warning` and `glitch`, as PSRFITS files."""
