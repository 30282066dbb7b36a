"""Format numbers, rates and chances for the report."""

import math

import numpy as np

from monitor.records.arrays import DAY_S, YEAR_S, Floats
from monitor.records.dates import duration
from monitor.report.statistics.rates import Count

_PER = (("minute", 60.0), ("hour", 3600.0), ("day", DAY_S), ("year", YEAR_S))
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_LEAST_RARITY = 1e-12
# Coefficients that are almost always switched off would otherwise get a dozen decimals.
_LEAST_MEDIAN_ERROR = 3e-4
KINDS = {"full_null": "null", "quasi_null": "quasi-null", "broad": "broad pulse"}


def several(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def figure(value: float, digits: int = 2) -> str:
    """Format a number to so many significant digits."""
    if value == 0 or not math.isfinite(value):
        return "0" if value == 0 else "\N{INFINITY}"
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    if -4 <= int(exponent) < 6:
        return f"{float(f'{mantissa}e{exponent}'):,.{max(0, digits - 1 - int(exponent))}f}"
    return mantissa + _times_ten_to(int(exponent))


def measured(value: float, error: float) -> str:
    """Format a value as in `(1.45 ± 0.05) x 10^-6`, to the error's first or second digit."""
    exponent = int(f"{value:e}".split("e")[1])
    decimals = min(6, max(1, exponent - int(f"{error / 3:e}".split("e")[1])))
    mantissas = " ± ".join(f"{x / 10**exponent:.{decimals}f}" for x in (value, error))
    return f"({mantissas}){_times_ten_to(exponent)}"


def plus_minus(value: float, error: float) -> str:
    """Format a value as in `11.185186 ± 0.000012`, to the error's first or second digit."""
    decimals = max(0, -int(f"{error / 3:e}".split("e")[1]))
    return f"{value:,.{decimals}f} ± {error:,.{decimals}f}".replace("-", "\N{MINUS SIGN}")


def measured_time(value_s: float, error_s: float) -> str:
    """Format a time as in `111 ± 5 s`, in the largest unit of which the error has at least two."""
    units = ((f"{name}s", unit_s) for name, unit_s in reversed(_PER) if error_s >= 2 * unit_s)
    name, unit_s = next(units, ("s", 1.0))
    return f"{plus_minus(value_s / unit_s, error_s / unit_s)} {name}"


def median_of(values: Floats) -> str:
    """Return the median, with half the distance between the ranks that hold it to one sigma."""
    reach = 0.5 / math.sqrt(len(values))
    low, median, high = np.quantile(values, [0.5 - reach, 0.5, 0.5 + reach])
    return plus_minus(median, max((high - low) / 2, _LEAST_MEDIAN_ERROR))


def _times_ten_to(exponent: int) -> str:
    return f" \N{MULTIPLICATION SIGN} 10{str(exponent).translate(_SUPERSCRIPTS)}"


def chance(p: float, least: float = 1e-12) -> str:
    """Format a p value. `least` is the smallest that the method can give."""
    text = f"p ≤ {figure(least, 1)}" if p <= least else f"p = {figure(p, 3 if p > 0.1 else 2)}"
    return text.replace(" ", "\N{NO-BREAK SPACE}")


def rate_unit(count: Count) -> tuple[str, float]:
    """Return the shortest unit of time in which about one event, or more, is expected."""
    return next((per for per in _PER if per[1] * max(count.events, 1) >= count.live_s), _PER[-1])


def rate(count: Count) -> str:
    name, unit_s = rate_unit(count)
    low, high = (figure(rate_hz * unit_s) for rate_hz in count.interval_hz)
    if not count.events:
        return f"under {high} per {name} (the top of a 95% interval)"
    return f"{figure(count.rate_hz * unit_s)} per {name} (95% interval {low} to {high})"


def counted(runs: int, merged: bool) -> str:
    """Name what a rate counts: events, or runs of them if any are adjacent."""
    return f"{several(runs, 'run')} of events" if merged else several(runs, "event")


def tally(count: Count, merged: bool) -> str:
    return f"{counted(count.events, merged)} in {duration(count.live_s)}"


def percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.095 else f"{figure(100 * share)}%"


def expected(count: float) -> str:
    """Format an expected number of pulses."""
    return f"{count:,.0f}" if count >= 10 else figure(count) if count >= 1e-3 else "under 0.001"


def rarity(p: float | None) -> str:
    """Format a rarity to one digit, as far out a model's tail only puts the pulses in order."""
    if p is None:
        return ""
    mantissa, exponent = f"{max(p, _LEAST_RARITY):.0e}".split("e")
    return f"{'≤ ' if p <= _LEAST_RARITY else ''}{mantissa}{_times_ten_to(int(exponent))}"
