"""Describe a table of numbers in any container, and interpret the titles of its columns."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from monitor.errors import InputError
from monitor.records.arrays import DAY_S

WANTED_COLUMNS = "time, flux and pulse_number, or mjd and residual"
UNITS_S = {"d": DAY_S, "h": 3600.0, "min": 60.0, "s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_SPELLINGS = {
    "d": "d|days?|mjd",
    "h": "h|hrs?|hours?",
    "min": "mins?|minutes?",
    "s": "s|secs?|seconds?",
    "ms": "ms|msec|milliseconds?",
    # The prefix may be u, the micro sign, mu, or what a legacy code page leaves of those two.
    "us": "[u\u00b5\u03bc\ufffd](?:s|sec)|microseconds?",
    "ns": "ns|nsec|nanoseconds?",
}
_ANY_UNIT = "|".join(_SPELLINGS.values())
_NAMES = {
    "time": "time",
    "flux": "flux",
    "pulse_number": "pulse[-_ .]?(?:number|num|no)",
    "mjd": "mjd",
    "residual": "residuals?",
}

# These names are tried where no column has a name above. They are general2's, whose residuals are
# in seconds and whose errors are in microseconds, and others that people give.
_OTHER_NAMES = {
    "mjd": (("sat", None), ("bat", None), ("bbat", None), ("toa", None)),
    "residual": (("post", "s"), ("pre", "s"), ("res(?:id)?s?", None)),
    "error": (("(?:residual|res|toa)?[-_ ]?(?:err(?:or)?|sigma|unc(?:ertainty)?)", None),),
}
_BARYCENTRIC = {"sat": False, "toa": False, "bat": True, "bbat": True}
# These names are tried for a column of dates, where no column is called time or mjd.
_DATES = ("(?:time[-_ ])?(?:utc|isot?)(?:[-_ ]time)?", "date[-_ ]?time", "time[-_ ]?stamp", "date")

Block = Sequence[NDArray[Any]]
"""A block holds some rows of a table, as one array for each column that was asked for."""


@dataclass(frozen=True)
class Column:
    index: int
    unit: str | None
    """The unit is a key of UNITS_S, or None if the table does not give one."""
    has_other_name: bool = False
    """This is true if the column goes by one of _OTHER_NAMES."""
    barycentric: bool | None = None
    """This says whether a column of dates is barycentric, if its title tells."""


@dataclass(frozen=True)
class Columns:
    path: Path
    container: str
    """Messages call the container by this name, such as 'text'."""
    known: dict[str, Column]
    read: Callable[[Sequence[Column]], Iterator[Block]]
    """This function streams the wanted columns in blocks of rows, none of them empty."""

    @property
    def time(self) -> Column:
        """Return the column of times in a table of flux."""
        return self.known.get("time") or replace(self.known["mjd"], unit="d")


def unit_named(spelling: str) -> str | None:
    text = spelling.strip().strip("()[]").lower()
    return next((unit for unit, pattern in _SPELLINGS.items() if re.fullmatch(pattern, text)), None)


def unit_option(path: Path, option: str, spelling: str | None) -> str | None:
    """Interpret the value, if any, that the user gave to an option for a unit."""
    if spelling is None:
        return None
    if (unit := unit_named(spelling)) is None:
        raise InputError(f"{path}: {option} {spelling} is unknown; use one of {', '.join(UNITS_S)}")
    return unit


def interpret(titles: Sequence[str]) -> dict[str, list[Column]]:
    """Find the columns that we know, by titles such as `Time`, `time_s` or `Time (s)`."""
    found = {name: each for name, pattern in _NAMES.items() if (each := _titled(titles, pattern))}
    for name, others in _OTHER_NAMES.items() if "flux" not in found else ():
        for pattern, unit in others:
            for column in _titled(titles, pattern):
                named = Column(column.index, column.unit or unit, True, _BARYCENTRIC.get(pattern))
                found.setdefault(name, [named])
    for pattern in _DATES if not found.keys() & {"time", "mjd"} else ():
        if columns := _titled(titles, pattern):
            found.setdefault("time", [replace(columns[0], barycentric=False)])
    return found


def _titled(titles: Sequence[str], pattern: str) -> list[Column]:
    with_unit = rf"{pattern}(?:[-_ /]+({_ANY_UNIT})|[_ ]*[(\[](.*)[)\]])?"
    matches = (re.fullmatch(with_unit, title.strip().strip("{}").lower()) for title in titles)
    return [Column(i, unit_named(m[1] or m[2] or "")) for i, m in enumerate(matches) if m]


def is_readable(titles: Sequence[str]) -> bool:
    """Return whether these are the titles of a table of flux or of arrival times."""
    names = interpret(titles).keys()
    return bool(names & {"flux", "residual"} and names & {"time", "mjd"})


def known_columns(path: Path, titles: Sequence[str], units: Sequence[str]) -> dict[str, Column]:
    """Return the one column for each name that we know.

    A unit that the table states for a column wins over one in its title.
    """
    stated = dict(enumerate(map(unit_named, units)))
    known = {}
    for name, (column, *others) in interpret(titles).items():
        if others:
            count = 1 + len(others)
            raise InputError(f"{path}: it has {count} columns for {name}; keep one of them")
        known[name] = replace(column, unit=stated.get(column.index) or column.unit)
    return known
