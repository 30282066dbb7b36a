"""Hours to years of a pulsar, with measurements simulated in place of flux.

An amplitude is the pulse's true S/N plus unit noise, and ln B is the function of it that the
quadrature gives on average. The rest is the real thing: neighbours, vetoes, depths and alerts.
"""

import math
from types import SimpleNamespace

import numpy as np

from monitor.alert.stage import Alerter
from monitor.confirm.stage import Confirmer
from monitor.records.arrays import DAY_S
from monitor.records.rotations import MEASUREMENT, Measured
from monitor.settings.load import load
from monitor.settings.schema import VELA_PERIOD_S, Settings
from monitor.simulator.energy import Scintillation, energies, scintillation_gain

START_MJD = 57734.0
_BLOCK = 1 << 16


def rotations_in(seconds):
    return round(seconds / VELA_PERIOD_S)


def seconds(mjd):
    return (mjd - START_MJD) * DAY_S


def true_snr(rng, length_s, snr, scatter, tail="lognormal", scintillation=False):
    count = rotations_in(length_s)
    pulses = snr * energies(tail, scatter, count, rng)
    if scintillation:
        pulses *= scintillation_gain(np.arange(count) * VELA_PERIOD_S, Scintillation(), rng)
    return pulses


class _Confirmer(Confirmer):
    def _fit(self, row, window):
        return SimpleNamespace(ln_bf=0.44 * max(float(row["amplitude"]), 0) ** 2 - 15)

    def _window_of(self, pulse):
        return np.zeros(1638, np.float32)


class Monitor:
    def __init__(self, *overrides):
        self.settings = load(Settings, None, overrides)
        self.alerter = Alerter(self.settings.alerts)
        self._confirmer = _Confirmer(self.settings.confirm, self.settings.model)
        self._pulse, self.live_s, self.events = 0, 0.0, 0

    def confirm(self, amplitudes):
        table = np.zeros(len(amplitudes), MEASUREMENT)
        table["pulse"] = pulses = self._pulse + np.arange(len(table))
        table["mjd"] = START_MJD + pulses * (VELA_PERIOD_S / DAY_S)
        table["period_s"], table["ln_noise_tolerance"] = VELA_PERIOD_S, 1
        table["amplitude"], table["snr"], table["low_ln_bf"] = (
            amplitudes,
            amplitudes,
            amplitudes < 9,
        )
        table["residual_s"] = np.nan
        self._pulse += len(table)
        return self._confirmer.feed([Measured(table, np.empty((len(table), 0), np.float32))])

    def watch(self, amplitudes):
        """Give the alerts that these measured amplitudes raise."""
        alerts = []
        for part in np.array_split(amplitudes, math.ceil(len(amplitudes) / _BLOCK)):
            found = self.confirm(part)
            self.live_s += found.verdicts["live_ns"].sum() / 1e9
            self.events += sum(event.counts for event in found.events)
            alerts += self.alerter.feed(found.verdicts, found.late_vetoes)
        return alerts
