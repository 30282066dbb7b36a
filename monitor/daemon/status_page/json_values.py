"""Arrays made small enough for a plot, and plain enough for JSON."""

import math

from monitor.records.arrays import Floats


def number(value: float | None) -> float | None:
    """JSON has neither NaN nor infinity."""
    return float(value) if value is not None and math.isfinite(value) else None


def numbers(values: Floats, decimals: int = 2) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in values.round(decimals).tolist()]
