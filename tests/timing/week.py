"""A simulated week at an observatory that makes mistakes. Each fault replaces one night's data."""

from dataclasses import dataclass, replace

import numpy as np

from monitor.records.chunks import Pulses, Samples
from tests.timing.nights import DAY_S, MJD, NBIN, PERIOD_S, Sky, seconds

DUSK_S, SIZE = 60_000, 1.4e-6
TSAMP_S = PERIOD_S / NBIN
DIODE_PERIOD_S = 1 / 11.123


@dataclass
class Week:
    kind: str = "pulses"
    labelled: bool = False
    glitch_gap: int = 99
    """The glitch comes after this night."""
    nights: int = 7
    night_s: float = 700
    seed: int = 0
    snr: float = 25

    @property
    def sky(self):
        glitch_s = self.dusk_s(self.glitch_gap) + 30_000
        return Sky(glitch_s=glitch_s, size=SIZE, seed=self.seed, snr=self.snr)

    def dusk_s(self, night):
        return DUSK_S + night * 86_164

    def chunks(self, faults):
        """`faults` has a function from FAULTS for each bad night."""
        for night in range(self.nights):
            yield from faults.get(night, Week.vela)(self, self.dusk_s(night))

    def vela(self, start_s, length_s=None, slow=0.0, days=0, lose_one_in=0):
        """With a clock that is `slow` by that part and out by some `days`."""
        period_s = PERIOD_S * (1 + slow)
        chunks = self.sky.pulses(start_s, length_s or self.night_s, period_s)
        flux = np.concatenate([chunk.flux for chunk in chunks]).ravel()
        if lose_one_in:
            flux = np.delete(flux, slice(None, None, lose_one_in))
        return self._messages(flux, start_s + days * DAY_S, PERIOD_S, NBIN, "J0835-4510")

    def diode(self, start_s, length_s=60):
        return self._other(start_s, length_s, DIODE_PERIOD_S, "J0835-4510_R")

    def pulsar(self, start_s, length_s=600, period_s=0.1794892):
        """J1453-6413, whose period is almost twice Vela's. It flickers in the second half."""
        return self._other(start_s, length_s, period_s, "J1453-6413")

    def _other(self, start_s, length_s, period_s, label):
        rng = np.random.default_rng([self.seed, int(start_s)])
        step_s = period_s / NBIN if self.kind == "pulses" else TSAMP_S
        turn, phase = np.divmod(np.arange(round(length_s / step_s)) * step_s / period_s, 1)
        flux = 10.0 * (phase < 0.5)
        if not label.endswith("_R"):
            heights = 15 * np.exp(0.2 * rng.standard_normal(int(turn[-1]) + 1))
            heights[len(heights) // 2 :: 40] = 0
            flux = heights[turn.astype(int)] * np.exp(-(((phase - 0.5) / 0.012) ** 2))
        flux = (flux + rng.standard_normal(len(flux))).astype("f4")
        return self._messages(flux, start_s, period_s, NBIN, label)

    def _messages(self, flux, start_s, period_s, nbin, label):
        source, length = label * self.labelled, 56 * nbin
        step_s = period_s / nbin if self.kind == "pulses" else TSAMP_S
        flux = flux[: len(flux) // nbin * nbin]
        for first in range(0, len(flux), length):
            day, time_s = divmod(start_s + first * step_s, DAY_S)
            part = flux[first : first + length]
            chunk = Samples(MJD + int(day), time_s, first, step_s, part)
            if self.kind == "pulses":
                rows = part.reshape(-1, nbin)
                chunk = Pulses(chunk.mjd, time_s, first // nbin, period_s, rows)
            yield replace(chunk, source=source)


def _begins_misdated(days):
    return lambda week, s: [*week.vela(s - 125, 120, days=days), *week.vela(s)]


SOURCES = {
    "diode": lambda week, s: [*week.diode(s - 65), *week.vela(s)],
    "pulsar before": lambda week, s: [*week.pulsar(s - 620), *week.vela(s)],
    "pulsar in the gap": lambda week, s: [*week.vela(s), *week.pulsar(s + 20_000)],
}
DATES = {
    "1970": _begins_misdated(40_587 - MJD),
    "2000": _begins_misdated(51_544 - MJD),
    "GPS rollover": _begins_misdated(-7168),
    "a year ahead": lambda week, s: week.vela(s, days=365),
}
CLOCKS = {
    "1 ppm slow": lambda week, s: week.vela(s, slow=1e-6),
    "1 ppm fast": lambda week, s: week.vela(s, slow=-1e-6),
    "1e-4 slow": lambda week, s: week.vela(s, slow=1e-4),
    "1e-4 fast": lambda week, s: week.vela(s, slow=-1e-4),
    "lost samples": lambda week, s: week.vela(s, lose_one_in=20_000),
}
FAULTS = SOURCES | DATES | CLOCKS


def night_of(mjd):
    """The night, and the seconds into it."""
    night, late_s = divmod(seconds(mjd) - DUSK_S + 1000, 86_164)
    return int(night), late_s - 1000
