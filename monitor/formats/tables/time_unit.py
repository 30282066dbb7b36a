"""Working out the unit of a table's `time` column from the length of a rotation."""

import logging
import math
from pathlib import Path

from monitor.errors import InputError
from monitor.formats.recording import ReadOptions
from monitor.formats.tables.columns import UNITS_S, unit_option
from monitor.records.arrays import DAY_S
from monitor.records.epoch import is_mjd

log = logging.getLogger(__name__)

# Seconds of the day can look like an MJD; but read as days, even the fastest pulsar's period
# would be over two minutes.
_MAX_PERIOD_IF_MJD_S = 100.0
# The periods of nearly all pulsars whose single pulses can be seen.
_MIN_PERIOD_S, _MAX_PERIOD_S = 5e-3, 25.0
# Units lie a factor of 1000 or more apart, so agreement can be loose.
_AGREEMENT = 0.05
_GUESSED = ("d", "s", "ms", "us", "ns")


def time_unit_s(
    path: Path, titled: str | None, first_time: float, period: float, options: ReadOptions
) -> float:
    """Give the seconds in one unit, from a time and a period that are both in that unit."""
    if unit := unit_option(path, "--time-unit", options.time_unit) or titled:
        return UNITS_S[unit]
    if is_mjd(first_time) and period * DAY_S < _MAX_PERIOD_IF_MJD_S:
        return DAY_S
    expected_s = options.period_s or options.default_period_s
    for unit_s in map(UNITS_S.__getitem__, _GUESSED):
        if math.isclose(period * unit_s, expected_s, rel_tol=_AGREEMENT):
            return unit_s

    plausible = [u for u in _GUESSED if _MIN_PERIOD_S < period * UNITS_S[u] < _MAX_PERIOD_S]
    if len(plausible) != 1:
        raise InputError(
            f"{path}: a rotation lasts {period:.6g} in a unit that is not evident; "
            f"give --time-unit ({' or '.join(plausible or _GUESSED)})"
        )
    (unit,) = plausible
    log.warning(
        "%s: taking a rotation to last %.6g %s; give --time-unit if that unit is wrong",
        path,
        period,
        unit,
    )
    return UNITS_S[unit]
