"""Work out when a pulsar is above a dish's elevation limit, with ERFA and no network.

    sin(elevation) = sin(latitude) sin(dec) + cos(latitude) cos(dec) cos(hour angle)

The elevation is geometric, with no refraction, and UT1 is taken as UTC.
"""

import math
from dataclasses import dataclass

import erfa
import numpy as np

from monitor.records.arrays import Floats
from monitor.records.sites import BARYCENTRE, GEOCENTRE, Site
from monitor.records.timing import Position

SIDEREAL_DAY = 1 / 1.00273781191135448
"""The Earth turns once in this many days."""


@dataclass(frozen=True)
class Passes:
    """A pulsar passes over a dish once a sidereal day, at times that this record gives.

    Precession moves the passes by a few seconds a year.
    """

    rising_mjd: float
    """The pulsar rises at this time, and at every whole number of sidereal days from it."""
    up_days: float
    """A pass lasts this long: 0 if the pulsar never rises, and SIDEREAL_DAY if it never sets."""

    def is_up(self, mjd: float) -> bool:
        return self._since_rising(mjd) < self.up_days

    def next_rising(self, mjd: float) -> float | None:
        """Return the MJD of the next rising, or None if the pulsar never rises or never sets."""
        if not 0 < self.up_days < SIDEREAL_DAY:
            return None
        return mjd + SIDEREAL_DAY - self._since_rising(mjd)

    def next_setting(self, mjd: float) -> float | None:
        """Return the MJD of the next setting, or None if the pulsar never rises or never sets."""
        if not 0 < self.up_days < SIDEREAL_DAY:
            return None
        return mjd + (self.up_days - self._since_rising(mjd)) % SIDEREAL_DAY

    def days_up(self, start_mjd: Floats | float, end_mjd: Floats | float) -> Floats:
        """Return how long the pulsar is up between each start and its end."""
        return self._days_up_until(end_mjd) - self._days_up_until(start_mjd)

    def _since_rising(self, mjd: float) -> float:
        return (mjd - self.rising_mjd) % SIDEREAL_DAY

    def _days_up_until(self, mjd: Floats | float) -> Floats:
        passes, rest = np.divmod(mjd - self.rising_mjd, SIDEREAL_DAY)
        return np.asarray(passes * self.up_days + np.minimum(rest, self.up_days))


def is_on_the_ground(site: Site | None) -> bool:
    return site not in (None, BARYCENTRE, GEOCENTRE)


def passes_over(
    site: Site | None, position: Position | None, min_elevation_deg: float, mjd: float
) -> Passes | None:
    """Return the passes around this date, or None without a position and a site on the ground."""
    if not (site and position and is_on_the_ground(site)):
        return None
    longitude, latitude, _ = erfa.gc2gd(erfa.WGS84, site.itrf_m)
    ra, dec, _ = erfa.atci13(*np.radians(position), 0.0, 0.0, 0.0, 0.0, erfa.DJM0, mjd)
    hour_angle = erfa.anpm(erfa.era00(erfa.DJM0, mjd) + longitude - ra)
    above = math.sin(math.radians(min_elevation_deg)) - math.sin(latitude) * math.sin(dec)
    cos_at_setting = np.clip(above / (math.cos(latitude) * math.cos(dec)), -1, 1)
    transit_mjd = float(mjd - hour_angle / math.tau * SIDEREAL_DAY)
    up_days = math.acos(cos_at_setting) / math.pi * SIDEREAL_DAY
    return Passes(transit_mjd - up_days / 2, up_days)
