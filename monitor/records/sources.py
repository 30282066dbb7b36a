"""Identify the source of data by its label, and by the period at which it is folded."""

import math
import re
from typing import NamedTuple

SAME_SOURCE = 2.5e-3
"""Periods that differ by more than this fraction are those of two sources.

Parkes's diode is 0.5% from Vela. Vela's own spin-down takes over 50 years to change it so much.
"""

_VELA = re.compile(r"vela|083[35][-+_ m]?45", re.IGNORECASE)
_DESIGNATION = re.compile(r"([JB]?)(\d{4}[-+]\d\d)", re.IGNORECASE)
_CALIBRATION_MODES = ("CAL", "LEVCAL", "FON", "FOF", "PCM")


class Source(NamedTuple):
    label: str = ""
    """The label is the name in the data's header or messages, or is empty."""
    period_s: float | None = None
    """The data is folded at this period, which is None if it is not known."""

    @property
    def is_diode(self) -> bool:
        label = self.label.upper()
        return label.endswith("_R") or label in _CALIBRATION_MODES

    def is_like(self, other: "Source") -> bool:
        """Return whether the two sources can belong to one observation."""
        if (self.is_diode, _key(self.label)) != (other.is_diode, _key(other.label)):
            return False
        if self.period_s is None or other.period_s is None:
            return True
        return math.isclose(self.period_s, other.period_s, rel_tol=SAME_SOURCE)


def label_of(name: str | None, mode: str) -> str | None:
    """Return a header's name of the source, ending in `_R` if its observing mode is a diode's."""
    if mode.upper() in _CALIBRATION_MODES and not Source(name or "").is_diode:
        return f"{name or ''}_R"
    return name


def names_same_pulsar(label: str, name: str) -> bool | None:
    """Return whether two names are those of one pulsar, or None if the names cannot tell.

    A J name and a B name may belong to one pulsar, and a backend's label may be any word.
    """
    keys = _key(label), _key(name)
    if not all(keys):
        return label.strip().lower() == name.strip().lower() or None
    if keys[0] == keys[1] or "Vela" in keys:
        return keys[0] == keys[1]
    systems = {match[1].upper() for each in (label, name) if (match := _DESIGNATION.search(each))}
    return False if systems in ({"J"}, {"B"}) else None


def _key(label: str) -> str:
    """Return the part of a label that identifies a pulsar, or an empty string if it names none."""
    if _VELA.search(label):
        return "Vela"
    match = _DESIGNATION.search(label)
    return match[2] if match else ""
