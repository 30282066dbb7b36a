"""Check the settings that a survey must keep from run to run."""

import json
import zlib
from dataclasses import asdict
from pathlib import Path

from monitor.archive.survey.catalogue import Catalogue
from monitor.errors import InputError
from monitor.formats import ReadOptions
from monitor.records.arrays import Floats
from monitor.settings.schema import Settings

# The findings depend on these. The others, such as the alerter's, may change from run to run.
_FIXED_SETTINGS = {
    "pulsar": {"period", "dm", "rm", "ephemeris", "site"},
    "ingest": {"max_bins", "channels", "polarisation"},
    "prefilter": True,
    "model": True,
    "confirm": True,
}

_OF_EACH_FILE = "that of each file"
_FLAGS = {
    f"the input's {name}": flag
    for name, flag in (
        ("period_s", "--period"),
        ("start_mjd", "--start-mjd"),
        ("time_unit", "--time-unit"),
        ("residual_unit", "--residual-unit"),
        ("tsamp_s", "--tsamp"),
        ("dtype", "--dtype"),
    )
}


def fix_settings(
    folder: Path,
    catalogue: Catalogue,
    settings: Settings,
    options: ReadOptions,
    template: Floats | None,
) -> None:
    """Note the settings in the catalogue, or refuse them if its findings were made with others."""
    fixed = settings.model_dump(mode="json", include=_FIXED_SETTINGS)  # type: ignore[arg-type]
    now = {f"{part}.{key}": value for part, keys in fixed.items() for key, value in keys.items()}
    now |= {f"the input's {name}": value for name, value in asdict(options).items()}
    if "dm" not in settings.pulsar.model_fields_set:
        now["pulsar.dm"] = _OF_EACH_FILE
    if not settings.pulsar.ephemeris:  # The site then matters only to the timing.
        del now["pulsar.site"]
    if template is not None:
        now["prefilter.template"] = f"one with CRC {zlib.crc32(template.tobytes()):x}"
    before = json.loads(catalogue.note("settings") or "{}")
    changed = [key for key in now if before.get(key, now[key]) != now[key]]
    # A changed flag is named first, as it may be why a setting's default has changed.
    changed.sort(key=lambda key: key not in _FLAGS)
    if changed and catalogue.analysed:
        name = _FLAGS.get(changed[0], changed[0])
        value = before[changed[0]]
        if value is None or value == _OF_EACH_FILE:
            was = f"{name} = {value}" if value else f"no {name}"
            advice = f"its survey has {was}; leave it out"
        else:
            advice = f"its survey has {name} = {value}; give the same"
        raise InputError(f"{folder}: {advice}, or name another folder")
    for name in list(catalogue.files) if changed else ():
        catalogue.remove_file(name)
    catalogue.put_note("settings", json.dumps(now))
