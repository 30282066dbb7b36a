"""Simulated single pulses through a glitch, and the fit of those in a store."""

import numpy as np
from scipy.integrate import cumulative_trapezoid

from monitor.settings.schema import VELA_PERIOD_S
from monitor.simulator.jitter import VELA_JITTER_S, autoregress, jitter
from monitor.solution.pulses import PulseTimes, pulses_about
from monitor.solution.rise import fit_rise
from monitor.store.reader import open_results

EPOCH_MJD = 60000.5
SIZE = 1.44e-6


def simulated(
    seed=0,
    rise_s=1e-3,
    overshoot=0.0,
    decay_s=60.0,
    slow_down=0.0,
    lead_s=60.0,
    wander_s=0.0,
    reach_s=2100.0,
    jitter_s=VELA_JITTER_S,
):
    """Vela's jitter, and a wander with a correlation time of a minute. The alert is 7 s late."""
    random = np.random.default_rng(seed)
    time_s = np.arange(-reach_s, reach_s, VELA_PERIOD_S)
    after_s = time_s.clip(0)
    frequency = 1 + overshoot * np.exp(-after_s / decay_s)
    frequency -= (1 + overshoot) * np.exp(-after_s / rise_s)
    frequency -= slow_down * ((-lead_s < time_s) & (time_s < 0))
    residual_s = 3e-7 * time_s - SIZE * cumulative_trapezoid(frequency, time_s, initial=0)
    residual_s += jitter(len(time_s), random, jitter_s)
    white = random.standard_normal(len(time_s))
    residual_s += wander_s * autoregress(white, np.exp(-VELA_PERIOD_S / 60), random.normal())
    kept = random.random(len(time_s)) > 0.007
    blank = np.zeros(kept.sum(), int)
    times = time_s[kept] - 7, residual_s[kept]
    return PulseTimes(EPOCH_MJD + 7 / 86400, 5.0, VELA_PERIOD_S, *times, blank * np.nan, blank)


def quick_fit(pulses, **options):
    return fit_rise(pulses, lambda share: None, live_points=100, **options)


def stored_pulses(folder):
    with open_results(folder) as results:
        return pulses_about(results, [alert for alert in results.alerts() if alert.spin_up][-1])


def misses(rise, epoch_mjd=EPOCH_MJD, size=SIZE):
    """How many of their errors the epoch and the size are from the truth."""
    epoch = (rise.epoch_mjd - epoch_mjd) * 86400 / rise.epoch_error_s
    return np.abs([epoch, (rise.delta_nu_over_nu - size) / rise.delta_nu_over_nu_error])
