"""What may be said of an array: in `NAME.json` beside it, or in its container's own keys."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Self

from monitor.errors import InputError
from monitor.formats.base import limits
from monitor.formats.base.dates import ISO_DATE, mjd_of_iso
from monitor.formats.listing import sidecars_of
from monitor.records.arrays import DAY_S
from monitor.textfile import open_text

# The first that is there is taken. Among them are the wire's words and those of FITS.
KEYS = {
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
        """Take those of a container's keys that we know, in any letter case."""
        keys = {str(key).lower(): value for key, value in keys.items() if value is not None}
        found = {}
        for field, names in KEYS.items():
            if name := next((name for name in names if name in keys), None):
                found[field] = _number(path, name, keys[name])
        if "start_mjd" in found:
            found["start_mjd"] += _number(path, "seconds", keys.get("seconds", 0)) / DAY_S
            limits.check_mjd(path, found["start_mjd"])
        for field, what in (("period_s", "period"), ("tsamp_s", "sampling time")):
            if field in found:
                limits.check_step(path, what, found[field])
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
            keys = dict(json.load(file).items())
    except (ValueError, AttributeError, RecursionError) as error:
        raise InputError(f"{path}: it is not a JSON object; correct it or remove it") from error
    return Notes.among(path, keys)


def _number(path: Path, name: str, value: Any) -> float:
    try:
        if name in KEYS["start_mjd"] and isinstance(value, str) and ISO_DATE.match(value):
            return mjd_of_iso(value)
        return float(value.to_value("s") if hasattr(value, "unit") else value)
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(
            f"{path}: its {name} is {str(value)[:40]!r}, which is not a number; correct it"
        ) from error
