"""Dates as ISO 8601 writes them."""

import re
from datetime import UTC, datetime, timedelta

from monitor.records.epoch import UNIX_EPOCH_MJD

ISO_DATE = re.compile(r"\s*\d{4}-\d\d-\d\d")
_MJD_ZERO = datetime.fromtimestamp(0, UTC) - timedelta(days=UNIX_EPOCH_MJD)
_DAY = timedelta(days=1)


def mjd_of_iso(text: str) -> float:
    """Of a time such as 2016-12-12T11:36:00.25, in UTC unless it names a zone.

    Every day has 86,400 s, as in the headers of recordings. Raises ValueError.
    """
    if not ISO_DATE.match(text):
        raise ValueError(text)
    time = datetime.fromisoformat(text.strip().upper().removesuffix("UTC").rstrip())
    return (time.replace(tzinfo=time.tzinfo or UTC) - _MJD_ZERO) / _DAY
