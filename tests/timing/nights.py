"""A simulated Vela as Parkes would see it. The Earth's motion is astropy's, and not the stage's."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.time import Time, TimeDelta
from astropy.utils import iers
from scipy.interpolate import CubicSpline

from monitor.records.chunks import Pulses, Samples
from monitor.simulator.jitter import jitter

DAY_S = 86400
MJD, F0_HZ, F1_HZ_S = 57700, 11.18655, -1.56e-11
PERIOD_S, NBIN = 0.089388, 256
SITE = "pulsar.site=parkes"
PAR = f"""PSRJ J0835-4510
RAJ 08:35:20.6112
DECJ -45:10:34.86
F0 {F0_HZ} 1
F1 {F1_HZ_S} 1
PEPOCH {MJD}
DM 67.97
UNITS TDB
"""
_PARKES = EarthLocation.from_geocentric(-4554231.5, 2816759.1, -3454036.3, unit="m")
_VELA = SkyCoord("08h35m20.6112s -45d10m34.86s")


def to_barycentre_s(seconds, location=_PARKES):
    """What is added to UTC, as days of 86,400 s and seconds after MJD, to give TDB there."""
    days, parts = np.divmod(np.asarray(seconds) / DAY_S, 1)
    midnights = Time(MJD + days, format="mjd", scale="utc", location=location)
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        times = midnights.tai + TimeDelta(parts, format="jd")
        tdb = times.tdb
        clock_days = (tdb.jd1 - 2400000.5 - MJD - days) + (tdb.jd2 - parts)
        return clock_days * DAY_S + times.light_travel_time(_VELA).sec


@dataclass
class Sky:
    """Times are in seconds after MJD."""

    glitch_s: float = np.inf
    size: float = 1.2e-6
    step_at_s: float = np.inf
    step_s: float = 0.013
    """By how much the clock is then fast."""
    snr: float = 25.0
    seed: int = 0
    gain: Callable = np.ones_like
    """The factor on the pulses' strength, as a function of time."""

    def turns(self, seconds, delays_s):
        since_s = seconds + delays_s - self.step_s * (seconds > self.step_at_s)
        gained_s = self.size * np.maximum(seconds - self.glitch_s, 0)
        if np.isfinite(self.glitch_s):
            gained_s += self.size * (delays_s - to_barycentre_s(self.glitch_s)) * (gained_s > 0)
        return F0_HZ * (since_s + gained_s) + F1_HZ_S * since_s**2 / 2

    def pulses(self, start_s, length_s, period_s=PERIOD_S, offset=0):
        """Rotations that were folded at a fixed period, in messages of about 10 s."""
        rng = np.random.default_rng([self.seed, int(start_s)])
        rows = round(length_s / period_s)
        nodes_s = np.linspace(start_s, start_s + length_s + 1, 4 + int(length_s / 1000))
        edges_s = start_s + period_s * np.arange(rows + 1)
        turns = self.turns(edges_s, CubicSpline(nodes_s, to_barycentre_s(nodes_s))(edges_s))
        turns -= np.floor(turns[0])
        late_turns = jitter(int(turns[-1]) + 3, rng) * F0_HZ
        width_turns = 1e-3 * F0_HZ
        heights = np.exp(0.2 * rng.standard_normal(len(late_turns)))
        heights *= self.snr / (1.25 * width_turns * NBIN) ** 0.5
        heights *= self.gain(start_s + np.arange(len(heights)) / F0_HZ)
        for first in range(0, rows, 112):
            edges = turns[first : min(first + 112, rows) + 1]
            phase = edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(NBIN) + 0.5) / NBIN
            turn = np.rint(phase).astype(int)
            x = ((phase - turn - late_turns[turn]) / width_turns).astype(np.float32)
            flux = heights[turn] * np.exp(-np.minimum(x * x, 30)) + rng.standard_normal(x.shape)
            day, seconds = divmod(start_s + first * period_s, DAY_S)
            yield Pulses(MJD + int(day), seconds, offset + first, period_s, flux.astype("f4"))

    def samples(self, start_s, length_s):
        for chunk in self.pulses(start_s, length_s):
            time = chunk.mjd, chunk.seconds
            yield Samples(*time, chunk.offset * NBIN, PERIOD_S / NBIN, chunk.flux.ravel())

    def nights(self, *starts_s, length_s=1200):
        return [chunk for start_s in starts_s for chunk in self.pulses(start_s, length_s)]


def seconds(mjd):
    return (mjd - MJD) * DAY_S
