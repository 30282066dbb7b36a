"""Turn the settings into options for reading, and fill in settings from a file's header."""

from dataclasses import replace
from pathlib import Path

from monitor.ephemeris.spin_parameters import StartingModel, frame_for, read_starting_model
from monitor.errors import InputError
from monitor.formats.recording import ReadOptions, Recording
from monitor.formats.template import read_template
from monitor.logs import file_logger
from monitor.records.arrays import Floats
from monitor.records.sites import BARYCENTRE, GEOCENTRE, HOW_TO_NAME
from monitor.records.timing import Frame, System
from monitor.settings.schema import PulsarSettings, Settings

log = file_logger(__name__)


def read_options(
    settings: Settings,
    start_mjd: float | None = None,
    time_unit: str | None = None,
    residual_unit: str | None = None,
    tsamp_s: float | None = None,
    dtype: str | None = None,
) -> ReadOptions:
    """Return the options for reading files under these settings.

    A file's header wins over a default, and a setting that was given wins over both.
    """
    pulsar = settings.pulsar
    period_s = pulsar.period if "period" in pulsar.model_fields_set else None
    polarisation = settings.ingest.polarisation
    return ReadOptions(
        *(pulsar.period, period_s, start_mjd, time_unit, residual_unit, tsamp_s, dtype, pulsar.dm),
        polarised=polarisation.enabled,
        basis=polarisation.basis if "basis" in polarisation.model_fields_set else None,
        pol_type=polarisation.pol_type,
    )


def for_recording(settings: Settings, recording: Recording) -> Settings:
    """Return the settings, with what the file says of its pulsar where the user said nothing.

    Arrival times say little about their pulsar, so their `.par` file is used instead.
    """
    stated = {"period": recording.period_s, "dm": recording.dm, "name": recording.source_name}
    given = settings.pulsar.model_fields_set
    if model := _starting_model(settings, recording):
        stated = {"period": model.period_s, "dm": model.dm, "name": model.name}
        given = given - {"period"}  # The model's period has all the digits that TOAs need.
    update = {key: stated[key] for key in stated.keys() - given if stated[key] is not None}
    return settings.model_copy(update={"pulsar": settings.pulsar.model_copy(update=update)})


def _starting_model(settings: Settings, recording: Recording) -> StartingModel | None:
    path = settings.pulsar.ephemeris
    kind = recording.frame.kind
    if not path or kind == "pulses" or recording.period_s:
        return None
    model = read_starting_model(path, recording.start_mjd)
    if model.binary and kind == "toas":
        raise InputError(
            f"{path}: the pulsar is in a binary, whose orbit is not modelled here; "
            "replay its residuals, as tempo2's general2 writes them"
        )
    return model


def frame_of(pulsar: PulsarSettings, recording: Recording) -> Frame:
    """Return the frame that says what a recording's arrival times mean.

    `pulsar` must come from `for_recording`.
    """
    stated = recording.frame
    if recording.barycentric:
        stated = replace(stated, systems=(System(BARYCENTRE),))
    elif stated.kind == "residuals" and not pulsar.site:
        # Timing programs list residuals by barycentric time, unless the column says otherwise.
        site = BARYCENTRE if recording.barycentric is None else GEOCENTRE
        stated = replace(stated, systems=(System(site),))
    frame = frame_for(pulsar, stated, recording.start_mjd)
    if frame.kind == "toas":
        _check_toas(recording.path, pulsar, pulsar.over(frame))
    return frame


def _check_toas(path: Path, pulsar: PulsarSettings, frame: Frame) -> None:
    for site, name in frame.systems:
        if site is None:
            code = name.split()[0]
            raise InputError(
                f"{path}: the site {code!r} is unknown; set pulsar.site to {HOW_TO_NAME}"
            )
        if not frame.reaches_barycentre(site):
            raise InputError(
                f"{path}: the pulsar's position is unknown; give a .par file with RAJ and DECJ as "
                "pulsar.ephemeris, or set pulsar.ra and pulsar.dec"
            )
    if not pulsar.ephemeris:
        log.warning(
            "%s: taking it to be %s, with a period near %g s; TOAs that are hours apart need "
            "--set pulsar.ephemeris=FILE.par",
            *(path, pulsar.name, pulsar.period),
        )


def template_from(settings: Settings) -> Floats | None:
    path = settings.prefilter.template
    return read_template(path) if path else None
