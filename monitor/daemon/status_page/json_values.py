"""Make values small enough for the page, and plain enough for JSON."""

import math
import time

from monitor.records.arrays import Floats
from monitor.records.dates import duration


def number(value: float | None) -> float | None:
    """Return a finite value as a float, and any other as None. JSON has no NaN or infinity."""
    return float(value) if value is not None and math.isfinite(value) else None


def numbers(values: Floats, decimals: int = 2) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in values.round(decimals).tolist()]


def ago(unix_time_s: float | None) -> str:
    """Return a time in words like `3 minutes ago`, by this host's clock and not the browser's."""
    if unix_time_s is None:
        return ""
    return f"{duration(max(round(time.time() - unix_time_s), 1))} ago"
