"""Simulated campaigns of TOAs at Parkes, across a glitch that recovers, with timing noise."""

from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np

import monitor
from tests.timing.nights import DAY_S, F0_HZ, F1_HZ_S, MJD, PAR, to_barycentre_s

START_S = 2600.6 * DAY_S
SIDEREAL_DAY_S = 86164.0905
# As Vela's in 2024: the part of the lasting step, and the days over which it decays.
DECAYS = (0.0056, 15.1), (0.0047, 2.45), (0.007, 0.39)


def visits_s(cadence, rng, days=100):
    """Return the times of the TOAs, from the first. The middle day is where a glitch may be."""
    daily = np.arange(days) * SIDEREAL_DAY_S
    near_transit = daily + rng.uniform(-3, 3, days) * 3600
    if cadence == "transit":
        return daily
    if cadence == "transit, then free":
        return daily + rng.uniform(-900, 900, days) * (np.arange(days) > days / 2 + 14)
    if cadence == "daily":
        return near_transit
    if cadence == "six a day":
        return (daily[:, None] + np.arange(6) * 2000.0).ravel()
    if cadence == "long tracks":
        return (daily[:, None] + np.arange(8) * 9800.0).ravel()
    if cadence == "weekly":
        return (np.arange(days // 2) - days // 4 + days // 14) * 7.0 * DAY_S
    if cadence == "about weekly":
        return visits_s("weekly", rng, days) + rng.uniform(-1, 1, days // 2) * DAY_S
    assert cadence == "long gap"
    return near_transit + rng.integers(10, 60) * SIDEREAL_DAY_S * (np.arange(days) > days / 2)


@dataclass(frozen=True)
class Campaign:
    """Times are seconds after `nights.MJD`: of UTC for the visits, and of TDB for the glitch."""

    times_s: np.ndarray
    glitch_s: float
    lasting: float = 2.38e-6
    nudot_step: float = 0.0066
    decays: tuple = DECAYS
    error_s: float = 50e-6
    noise: float = 1.0
    """The factor on the amplitude of Vela's timing noise."""
    seed: int = 0

    @classmethod
    def of(cls, cadence, seed, days=100, **changes):
        rng = np.random.default_rng([seed, 1])
        times_s = START_S + visits_s(cadence, rng, days)
        after = times_s.searchsorted(START_S + (days // 2 + 0.83) * SIDEREAL_DAY_S)
        glitch_s = rng.uniform(times_s[after - 1] + 600, times_s[after] - 600)
        return cls(times_s, glitch_s, seed=seed, **changes)

    def with_any_recovery(self, quickest_days=0.2):
        """Return it with one to three decays, of the sizes and times that Vela's have had."""
        rng = np.random.default_rng([self.seed, 2])
        count = rng.integers(1, 4)
        parts = np.exp(rng.uniform(np.log(0.002), np.log(0.02), count))
        days = np.exp(rng.uniform(np.log(quickest_days), np.log(30), count))
        decays = tuple(zip(parts, days, strict=True))
        return replace(self, decays=decays, nudot_step=rng.uniform(0.003, 0.01))

    @property
    def size(self):
        return self.lasting * (1 + sum(part for part, _ in self.decays))

    @property
    def unseen(self):
        """The part of the size that has decayed by the first TOA after the glitch."""
        age_days = (self.times_s[self.times_s > self.glitch_s][0] - self.glitch_s) / DAY_S
        gone = sum(part * -np.expm1(-age_days / days) for part, days in self.decays)
        return self.lasting * gone / self.size

    @property
    def epoch_tdb_mjd(self):
        return MJD + self.glitch_s / DAY_S

    def _lead_s(self, tdb_s):
        """Return the pulsar's phase, in seconds, beyond that of a steady spin at F0."""
        age_s = np.maximum(tdb_s - self.glitch_s, 0)
        gained = age_s + sum(
            part * days * DAY_S * -np.expm1(-age_s / days / DAY_S) for part, days in self.decays
        )
        nu_hz = F0_HZ + F1_HZ_S * self.glitch_s
        spin_down = F1_HZ_S * (tdb_s**2 + self.nudot_step * age_s**2) / 2
        return (spin_down + nu_hz * self.lasting * gained) / F0_HZ

    def _timing_noise_s(self, rng):
        """Return random walks in phase, frequency and spin-down, drawn hour by hour."""
        hours_s = np.arange(self.times_s[0] - 3600, self.times_s[-1] + 7200, 3600)
        walk = np.zeros(len(hours_s))
        for strength in (1e-37, 1e-24, 5e-15):
            walk = np.cumsum(walk * 3600 + rng.normal(0, (strength * 3600) ** 0.5, len(hours_s)))
        return self.noise * np.interp(self.times_s, hours_s, walk)

    def arrivals_s(self):
        rng = np.random.default_rng([self.seed, 3])
        noise_s = self._timing_noise_s(rng)
        whole_s = np.round(self.times_s)
        delay_s = to_barycentre_s(whole_s)
        doppler = to_barycentre_s(whole_s + 1) - delay_s
        tdb_s = whole_s + delay_s
        turns = F0_HZ * (tdb_s + self._lead_s(tdb_s) + noise_s)
        apparent_hz = (F0_HZ + F1_HZ_S * tdb_s) * (1 + doppler)
        errors_s = self.error_s * rng.standard_normal(len(turns))
        return whole_s + (np.rint(turns) - turns) / apparent_hz + errors_s

    def tim(self):
        mjds = (MJD + Decimal(each) / DAY_S for each in self.arrivals_s())
        lines = (f"t 0.0 {mjd:.14f} {self.error_s * 1e6:.3f} pks\n" for mjd in mjds)
        return "FORMAT 1\n" + "".join(lines)

    def replay(self, folder):
        """Return the folder of results."""
        folder.mkdir(exist_ok=True)
        (folder / "toas.tim").write_text(self.tim())
        (folder / "before.par").write_text(PAR)
        settings = {"pulsar.ephemeris": folder / "before.par"}
        monitor.replay(folder / "toas.tim", folder / "out", settings=settings)
        return folder / "out"
