"""What the settings mean for the reading of files, and what a file's header means for them."""

from monitor.formats.recording import ReadOptions, Recording
from monitor.formats.template import read_template
from monitor.records.arrays import Floats
from monitor.settings.schema import Settings


def read_options(
    settings: Settings,
    start_mjd: float | None = None,
    time_unit: str | None = None,
    residual_unit: str | None = None,
) -> ReadOptions:
    """A file's header wins over a default, and a setting that was given wins over both."""
    pulsar = settings.pulsar
    period_s = pulsar.period if "period" in pulsar.model_fields_set else None
    return ReadOptions(pulsar.period, period_s, start_mjd, time_unit, residual_unit)


def for_recording(settings: Settings, recording: Recording) -> Settings:
    """What the file says of its pulsar, where the user said nothing."""
    stated = {"period": recording.period_s, "dm": recording.dm, "name": recording.source_name}
    unset = stated.keys() - settings.pulsar.model_fields_set
    update = {key: stated[key] for key in unset if stated[key] is not None}
    return settings.model_copy(update={"pulsar": settings.pulsar.model_copy(update=update)})


def template_from(settings: Settings) -> Floats | None:
    path = settings.prefilter.template
    return read_template(path) if path else None
