"""Read and write times for people: dates in UTC or ISO 8601, and durations."""

import re
from datetime import UTC, datetime, timedelta
from typing import Literal

import numpy as np

from monitor.records.arrays import DAY_S, YEAR_S
from monitor.records.epoch import FIRST_DATE_MJD, UNIX_EPOCH_MJD

TimeScale = Literal["UTC", "TDB"]
"""The data's times are UTC at the telescope, or TDB at the solar system's barycentre."""

ISO_DATE = re.compile(r"\s*\d{4}-\d\d-\d\d")
_MJD_ZERO = datetime.fromtimestamp(0, UTC) - timedelta(days=UNIX_EPOCH_MJD)
_DAY = timedelta(days=1)
_UNITS = (("years", YEAR_S), ("days", DAY_S), ("hours", 3600.0), ("minutes", 60.0))


def mjd_of_iso(text: str) -> float:
    """Return the MJD of a time such as 2016-12-12T11:36:00.25, or raise ValueError.

    The time is in UTC unless it names a zone. Every day has 86,400 s, as in the headers of
    recordings.
    """
    if not ISO_DATE.match(text):
        raise ValueError(text)
    time = datetime.fromisoformat(text.strip().upper().removesuffix("UTC").rstrip())
    return (time.replace(tzinfo=time.tzinfo or UTC) - _MJD_ZERO) / _DAY


def utc(mjd: float) -> str:
    """Return a date to the nearest second, as in `2016-12-12 11:36:28`."""
    return str(np.datetime64("1858-11-17T00:00:00") + round(mjd * DAY_S)).replace("T", " ")


def when(mjd: float, scale: TimeScale = "UTC") -> str:
    """Return a date with its time scale, or for undated data the seconds since MJD 0."""
    return f"{utc(mjd)} {scale}" if mjd > FIRST_DATE_MJD else f"{mjd * DAY_S:,.1f} s"


def in_scale(text: str, scale: TimeScale) -> str:
    """Relabel the dates in a text, which `when` called UTC for want of their time scale."""
    return re.sub(r"(?<=\d\d:\d\d:\d\d )UTC", scale, text)


def duration(seconds: float) -> str:
    for name, unit_s in _UNITS:
        if seconds >= 2 * unit_s:
            return f"{seconds / unit_s:,.0f} {name}"
    return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.2g} s"


def unix_s(mjd: float) -> float:
    return (mjd - UNIX_EPOCH_MJD) * DAY_S
