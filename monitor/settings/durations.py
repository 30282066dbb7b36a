"""Parse durations as people type them: in seconds, or with a unit."""

import math
import re
from decimal import Decimal

LONGEST_USUAL_PERIOD_S = 25.0
"""Only a handful of sources with single pulses have a longer period than this."""
HOW_TO_WRITE = "should be in seconds, or have a unit (s, ms, us or ns), as in 89.39ms"
_POWERS_OF_TEN = {"": 0, "m": -3, "u": -6, "\N{GREEK SMALL LETTER MU}": -6, "n": -9}
_DURATION = re.compile(
    r"([-+]?(?:\d[\d_]*\.?[\d_]*|\.\d[\d_]*)(?:e[-+]?\d{1,4})?)\s*"
    r"(?:([mun\N{GREEK SMALL LETTER MU}]?)s(?:ecs?)?|seconds?)?"
)


def seconds_of(text: str) -> float:
    """Return a duration in seconds, or raise ValueError.

    The scaling is decimal, so `89.39ms` gives exactly the same float as `0.08939`.
    """
    # Folding the case also turns the micro sign into a mu.
    if match := _DURATION.fullmatch(text.strip().casefold()):
        seconds = float(Decimal(match[1]).scaleb(_POWERS_OF_TEN[match[2] or ""]))
        if math.isfinite(seconds):
            return seconds
    raise ValueError(f"{text!r} {HOW_TO_WRITE}")


def with_likelier_unit(period: float) -> str:
    """Return a number that is too large for a period in seconds, with `ms` or `us` appended."""
    return f"{period:.12g}{'ms' if period <= 1e3 * LONGEST_USUAL_PERIOD_S else 'us'}"
