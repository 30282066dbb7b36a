"""Simulated residuals and TOAs, as verdicts, and the stages that follow the confirmer."""

import numpy as np

from monitor.pipeline import Pipeline
from monitor.records.arrays import DAY_S
from monitor.records.findings import Findings
from monitor.records.rotations import blank_verdicts
from monitor.records.sites import BARYCENTRE
from monitor.records.timing import Frame, System
from monitor.settings.schema import Settings
from monitor.simulator.jitter import jitter
from tests.alert.streams import PERIOD_S, START_MJD, YEAR_S, rotations, seconds

RESIDUALS = Frame("residuals")
AT_BARYCENTRE = Frame("toas", (System(BARYCENTRE),), drift_hz=-1.395e-12)


class Watch(Pipeline):
    def __init__(self, frame=RESIDUALS, **alerts):
        super().__init__(Settings(alerts=alerts), None, frame)
        self.toas, self.steps, self.faults = [], [], []

    def feed(self, rows, late_vetoes=()):
        if not len(rows):
            return []
        findings = self.feed_findings(Findings(rows.copy(), late_vetoes=tuple(late_vetoes)))
        self.toas += findings.toas
        self.steps += findings.phase_steps
        self.faults += findings.faults
        return list(findings.alerts)

    def snapshot(self):
        stages = {"timing": self.timing, "alert": self.alerter}
        return {f"{s}.{k}": v for s, stage in stages.items() for k, v in stage.snapshot().items()}


def timed(length_s, seed, period_s=PERIOD_S):
    """Rows with simulated Vela jitter, and their times in seconds."""
    rows = rotations(np.arange(round(length_s / period_s)), period_s)
    rows["residual_s"] = jitter(len(rows), np.random.default_rng(seed))
    return rows, rows["pulse"] * period_s


def glitched(length_s, epoch_s, size, seed, period_s=PERIOD_S):
    rows, times_s = timed(length_s, seed, period_s)
    rows["residual_s"] -= size * np.maximum(times_s - epoch_s, 0)
    return rows, times_s


def doppler_s(times_s, phase):
    """The Earth's rotation and the most that its orbit can add, wholly uncorrected."""
    turning = 2 * np.pi / 86164.1
    return 1.5e-6 / turning * np.sin(turning * times_s + phase) + 2e-11 * times_s**2 / 2


def pulls(spin_up, epoch_s, size):
    return (
        (seconds(spin_up.epoch_mjd) - epoch_s) / spin_up.epoch_error_s,
        (spin_up.delta_nu_over_nu - size) / spin_up.delta_nu_over_nu_error,
    )


def nightly(years, toas, seed, glitches=(), noise=1.0):
    """Barycentric TOAs a minute apart, on nine nights in ten, with a clock step each month.

    The noise in phase is a power law, and not the random walks that the stage assumes. `glitches`
    are pairs of a time in seconds and a size.
    """
    rng = np.random.default_rng(seed)
    days = np.flatnonzero(rng.random(round(years * 365.25)) < 0.9)
    times_s = (days[:, None] * 86164.1 + 60.0 * np.arange(toas)).ravel()
    lead_s = AT_BARYCENTRE.drift_hz * times_s**2 / 2 + 9e-23 * times_s**3 / 6
    lead_s += noise * red_noise_s(times_s, rng)
    steps_s = np.sort(rng.uniform(0, times_s[-1], round(12 * years)))
    sizes_s = rng.choice([-1, 1], len(steps_s)) * 10 ** rng.uniform(-4.3, 0, len(steps_s))
    lead_s += np.append(0, sizes_s.cumsum())[steps_s.searchsorted(times_s)]
    for epoch_s, size in glitches:
        age_s = np.maximum(times_s - epoch_s, 0)
        lead_s += size * (0.98 * age_s - 0.02 * 5 * DAY_S * np.expm1(-age_s / (5 * DAY_S)))
    rate = np.gradient(AT_BARYCENTRE.drift_hz * times_s**2 / 2, times_s, edge_order=2)
    due_s = -np.remainder(np.remainder(times_s, PERIOD_S) + lead_s, PERIOD_S) / (1 + rate)
    rows = blank_verdicts(len(times_s))
    rows["pulse"], rows["period_s"] = np.arange(len(rows)), PERIOD_S
    rows["mjd"] = rows["decided_mjd"] = START_MJD + times_s / DAY_S
    rows["arrival_s"] = due_s + rng.normal(0, 17e-6, len(rows)) + times_s - seconds(rows["mjd"])
    rows["arrival_error_s"] = 10e-6
    return rows


def red_noise_s(times_s, rng):
    """With an index of -6. Less a cubic, its rms is 0.2 ms in 100 days and 4 ms in a year."""
    per_year = np.geomspace(0.03, 300, 400)
    rms_s = 0.03 * per_year**-2.5 * np.log(per_year[1] / per_year[0]) ** 0.5
    phases = rng.uniform(0, 2 * np.pi, len(per_year))
    waves = zip(rms_s * 2**0.5, 2 * np.pi * per_year / YEAR_S, phases, strict=True)
    # Its own frequency and spin-down at the start are in the starting model.
    return sum(
        a * (np.sin(w * times_s + p) - w * times_s * np.cos(p) + (w * times_s) ** 2 / 2 * np.sin(p))
        if w * YEAR_S < 1
        else a * np.sin(w * times_s + p)
        for a, w, p in waves
    )
