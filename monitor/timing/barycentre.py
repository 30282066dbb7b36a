"""Convert UTC at a telescope to TDB at the solar system's barycentre, with ERFA and no network.

    t_b = t + (TAI - UTC) + 32.184 s + (TDB - TT) + r . n / c - Shapiro delay

where r is the telescope's place and n the pulsar's direction. ERFA's Earth is good to about 15
microseconds, and UT1 is taken as UTC, which costs 1.5 more. Both errors change slowly.
"""

import functools

import erfa
import numpy as np
from numpy.polynomial.polynomial import polyfit

from monitor.records.arrays import DAY_S, Floats
from monitor.records.epoch import Epoch
from monitor.records.sites import Site
from monitor.records.timing import Position

_SUN_S = 4.925490947e-6  # This is G M / c^3.
_HOUR_S = 3600.0
# A polynomial through these parts of an hour is good to a nanosecond.
_NODES = np.array([0.02, 0.2, 0.5, 0.8, 0.98])


def delay_s(site: Site, position: Position, time: Epoch) -> float:
    """Return the seconds that are added to a time at the site to give that at the barycentre."""
    if site.itrf_m is None:
        return 0.0
    hour, part = divmod(time.seconds / _HOUR_S, 1)
    day, hour = divmod(24 * time.mjd + int(hour), 24)
    total_s = 0.0
    for coefficient in _hour_of_delays(site.itrf_m, position, day, hour):
        total_s = total_s * part + coefficient
    return total_s


def barycentric_mjd(site: Site, position: Position, mjd: float) -> float:
    """Return the TDB at which a pulse that reaches the site at this UTC reaches the barycentre."""
    return mjd + delay_s(site, position, Epoch.from_mjd(mjd)) / DAY_S


def topocentric_mjd(site: Site, position: Position, tdb_mjd: float) -> float:
    """Return the inverse of `barycentric_mjd`, to ten microseconds."""
    mjd = tdb_mjd
    for _ in range(2):
        mjd += tdb_mjd - barycentric_mjd(site, position, mjd)
    return mjd


@functools.lru_cache(maxsize=128)
def _hour_of_delays(
    itrf_m: tuple[float, float, float], position: Position, day: int, hour: int
) -> list[float]:
    """Return the polynomial of one hour's delays, highest power first.

    Leap seconds come between hours, so each hour is smooth.
    """
    return list(polyfit(_NODES, _delays_s(itrf_m, position, day, (hour + _NODES) / 24), 4)[::-1])


def _delays_s(
    itrf_m: tuple[float, float, float], position: Position, day: int, utc_days: Floats
) -> Floats:
    # The bare functions return a status, where the others would warn of a year beyond their tables.
    date = erfa.DJM0 + day
    to_tt_s = leap_seconds(day) + erfa.TTMTAI
    tt_days = utc_days + to_tt_s / DAY_S
    from_sun, earth, _ = erfa.ufunc.epv00(date, tt_days)
    place_m = np.asarray(itrf_m) @ erfa.c2t00b(date, tt_days, date, utc_days, 0.0, 0.0)
    direction = erfa.s2c(*np.radians(position))
    roemer_s = (earth["p"] * erfa.DAU + place_m) @ direction / erfa.CMPS
    sun_au = np.linalg.norm(from_sun["p"], axis=-1)
    shapiro_s = -2 * _SUN_S * np.log(sun_au + from_sun["p"] @ direction)
    einstein_s = erfa.dtdb(date, tt_days, 0.0, 0.0, 0.0, 0.0)
    return np.asarray(to_tt_s + einstein_s + roemer_s - shapiro_s)


@functools.lru_cache(maxsize=4)
def leap_seconds(mjd: int) -> float:
    """Return TAI - UTC. A leap second that ERFA does not know of shows as a step in phase."""
    year, month, day, _ = erfa.jd2cal(erfa.DJM0, mjd)
    return float(erfa.ufunc.dat(year, month, day, 0.0)[0])
