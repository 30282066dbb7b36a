"""Read an array's period, sampling time and date from `NAME.json` or its container's keys."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Self

from monitor.errors import InputError
from monitor.files import open_text
from monitor.formats.base import limits
from monitor.formats.listing import sidecars_of
from monitor.logs import file_logger
from monitor.records.arrays import DAY_S
from monitor.records.dates import ISO_DATE, mjd_of_iso

log = file_logger(__name__)

# The first key that is present is used. The names include those of the ZeroMQ protocol and FITS.
_KEYS = {
    "period_s": ("period_s", "period"),
    "tsamp_s": ("tsamp_s", "tsamp"),
    "start_mjd": ("start_mjd", "mjd", "mjd-obs", "date-obs"),
}


@dataclass(frozen=True)
class Notes:
    period_s: float | None = None
    tsamp_s: float | None = None
    start_mjd: float | None = None
    simulated: bool = False

    @classmethod
    def among(cls, path: Path, keys: Mapping[Any, Any]) -> Self:
        """Read a container's keys.

        They may be meant for other programs, so a bad one only warns.
        """
        keys = _lowered(keys)
        found = {}
        for field in _KEYS:
            try:
                found[field] = _value(path, field, keys)
            except InputError as error:
                log.warning("%s; going on without it", str(error).rpartition(";")[0])
        return cls(**found, simulated=keys.get("simulated") is True)

    def over(self, other: "Notes") -> "Notes":
        pairs = ((getattr(self, each.name), getattr(other, each.name)) for each in fields(self))
        return Notes(*(mine or theirs for mine, theirs in pairs))


def read_sidecar(recording: Path) -> Notes:
    path = next((each for each in sidecars_of(recording) if each.exists()), None)
    if path is None:
        return Notes()
    try:
        with open_text(path) as file:
            keys = _lowered(json.load(file))
    except (ValueError, AttributeError, RecursionError) as error:
        raise InputError(f"{path}: it is not a JSON object; correct it or remove it") from error
    found = {field: _value(path, field, keys) for field in _KEYS}
    return Notes(**found, simulated=keys.get("simulated") is True)


def _lowered(keys: Mapping[Any, Any]) -> dict[str, Any]:
    return {str(key).lower(): value for key, value in keys.items() if value is not None}


def _value(path: Path, field: str, keys: dict[str, Any]) -> float | None:
    name = next((name for name in _KEYS[field] if name in keys), None)
    if name is None:
        return None
    try:
        value = _mjd(keys[name], keys) if field == "start_mjd" else _seconds(keys[name])
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(
            f"{path}: its {name}, {str(keys[name])[:40]!r}, cannot be read; give it as a number"
        ) from error
    if field == "start_mjd":
        limits.check_mjd(path, value)
    else:
        limits.check_step(path, name, value)
    return value


def _mjd(date: Any, keys: dict[str, Any]) -> float:
    if isinstance(date, str) and ISO_DATE.fullmatch(date) and "time-obs" in keys:
        date = f"{date}T{keys['time-obs']}"
    mjd = mjd_of_iso(date) if isinstance(date, str) and ISO_DATE.match(date) else float(date)
    return mjd + float(keys.get("seconds", 0)) / DAY_S


def _seconds(value: Any) -> float:
    """Return a value in seconds. In astropy's tables it may be a Quantity."""
    return float(value.to_value("s") if hasattr(value, "unit") else value)
