"""The settings of the store."""

from pydantic import Field

from monitor.settings.load import Section


class StorageSettings(Section):
    keep_pulses_days: float | None = Field(None, gt=0)
    """The daemon keeps this many days' worth of the newest rotations; gaps do not count. Events,
    alerts and live time are never removed. Without it, nothing is."""
