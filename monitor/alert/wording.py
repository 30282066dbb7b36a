"""What an alert says to someone who has just been woken."""

import numpy as np

from monitor.records.alerts import SpinUp
from monitor.records.arrays import DAY_S

_YEAR_S = 365.25 * DAY_S
_UNITS = (("years", _YEAR_S), ("days", DAY_S), ("hours", 3600.0), ("minutes", 60.0))
# False alarms have been counted down to this rate, so none rarer is put into words.
_LEAST_MEASURED_HZ = 1 / _YEAR_S

INDEPENDENCE = "That assumes that broad pulses and nulls come independently."


def utc(mjd: float) -> str:
    """As in `2016-12-12 11:36:28`."""
    return str(np.datetime64("1858-11-17T00:00:00") + round(mjd * DAY_S)).replace("T", " ")


def duration(seconds: float) -> str:
    for name, unit_s in _UNITS:
        if seconds >= 2 * unit_s:
            return f"{seconds / unit_s:,.0f} {name}"
    return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.2g} s"


def interval(far_hz: float) -> str:
    """The least mean time between such false alarms."""
    return "a year" if far_hz < _LEAST_MEASURED_HZ else duration(1 / far_hz)


def rarity(far_hz: float) -> str:
    if far_hz < _LEAST_MEASURED_HZ:
        return "By chance, this is rarer than once a year."
    return f"Chance would do this at most once in {interval(far_hz)}."


def flicker(count: int, flux_ratio: float, span_s: float, last_mjd: float) -> str:
    """`flux_ratio` is that of the shallowest, or 0 if all are events."""
    what = "vanished or nearly vanished"
    if flux_ratio:
        what = f"dimmed to {max(flux_ratio, 0.01):.0%} of its usual flux or less"
    when = "at" if count == 1 else f"{count:,} times in {duration(span_s)}, last at"
    return f"The pulse {what} {when} {utc(last_mjd)} UTC."


def pair(mjd: float) -> str:
    return f"The null at {utc(mjd)} UTC came right after a broad pulse, as before the 2016 glitch."


def glitch(spin_up: SpinUp, far_hz: float) -> str:
    return (
        f"The pulsar spun up at {utc(spin_up.epoch_mjd)} UTC "
        f"(+/- {duration(spin_up.epoch_error_s)}), by delta nu / nu = "
        f"{spin_up.delta_nu_over_nu:.2e} +/- {spin_up.delta_nu_over_nu_error:.1e}. {rarity(far_hz)}"
    )
