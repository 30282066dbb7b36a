"""Simulated scintillation, beam transits and periodic interference, for both simulators."""

from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d

from monitor.simulator.plan import plan_of
from monitor.simulator.scenario import Scenario
from monitor.simulator.telescope import _chunks
from tests.streams import cut
from tests.timing.nights import MJD, NBIN, PERIOD_S, SITE, Sky, to_barycentre_s

LONGEST_S = 40_000


def _smooth_noise(timescale_s, rng):
    """Return Gaussian noise of unit variance, as a function of time."""
    knots_s = np.arange(0, LONGEST_S, timescale_s / 16)
    noise = gaussian_filter1d(rng.standard_normal(len(knots_s)), 8, mode="wrap")
    return lambda times_s: np.interp(times_s, knots_s, noise / noise.std())


def exponential(timescale_s, seed):
    """Return the gain of fully modulated scintillation, whose mean is 1."""
    rng = np.random.default_rng(seed)
    real, imaginary = (_smooth_noise(timescale_s, rng) for _ in range(2))
    return lambda times_s: (real(times_s) ** 2 + imaginary(times_s) ** 2) / 2


def lognormal(timescale_s, seed, ln_rms=1.3):
    """Return a log-normal gain whose mean is 1."""
    noise = _smooth_noise(timescale_s, np.random.default_rng(seed))
    return lambda times_s: np.exp(ln_rms * noise(times_s) - ln_rms**2 / 2)


def transits(width_s, seed=0):
    """Return the gain of a Gaussian beam that the pulsar crosses every four half-power widths."""
    return lambda times_s: 0.5 ** (2 * (times_s / width_s % 4 - 2)) ** 2


def _period_error(seed):
    return 2e-5 * (seed % 3 - 1)


def at_parkes(length_s, snr, seed, gain=np.ones_like, glitch_s=np.inf, step_at_s=np.inf):
    """Return Gaussian pulses with the Earth's motion in them, and their settings."""
    sky = Sky(glitch_s, 1.4e-6, step_at_s, 1e-3, snr, seed, gain)
    return sky.pulses(0, length_s), [SITE]


def with_structure(length_s, snr, seed, gain=np.ones_like, glitch_s=np.inf, step_at_s=np.inf):
    """Return pulses with Vela's profile and structure, as at the barycentre, and their settings."""
    plan = plan_of(
        Scenario(
            seed=seed,
            start_mjd=MJD,
            duration_s=length_s,
            period_s=PERIOD_S,
            nbin=NBIN,
            snr=snr,
            modulation=0.3,
            structure={},
            period_error=_period_error(seed),
            glitch={"epoch_s": glitch_s, "delta_nu_over_nu": 1.4e-6} if glitch_s < np.inf else None,
            faults=[{"kind": "clock_step", "start_s": step_at_s}] * (step_at_s < np.inf),
        )
    )
    gains = gain(plan.due_turns * PERIOD_S)
    return _chunks(replace(plan, snr=plan.snr * gains, median_snr=plan.median_snr * gains)), []


def pulse_train(turns):
    """Return pulses as wide as Vela's, of unit height, one in each turn."""
    return np.exp(-np.minimum((((turns + 0.5) % 1 - 0.5) * PERIOD_S / 1e-3) ** 2, 30))


def sinusoid(turns):
    return np.cos(2 * np.pi * turns)


def interfered(simulator, wave, strength, crossing_s, seed, snr=25, harmonic=1, **sky):
    """Add a steady wave, about `strength` times the pulse's height, between two clean 900 s.

    The wave drifts from 15 ms on one side of the pulse to 15 ms on the other, and takes
    `crossing_s` over the middle 6 ms. It comes from the late side if `crossing_s` is positive.
    """
    stop_s = 900 + max(5 * abs(crossing_s), 600)
    chunks, settings = simulator(stop_s + 900, snr, seed, **sky)
    nodes_s = np.linspace(0, stop_s + 1000, 30)
    delays_s = CubicSpline(nodes_s, to_barycentre_s(nodes_s))
    height = strength * snr / (1.25e-3 / PERIOD_S * NBIN) ** 0.5

    def add_wave(chunk):
        times_s = PERIOD_S * (chunk.offset + np.arange(chunk.flux.size) / NBIN)
        if not 900 < times_s[0] < stop_s:
            return chunk
        if simulator is at_parkes:
            turns = Sky().turns(times_s, delays_s(times_s))
        else:
            turns = times_s / (PERIOD_S * (1 + _period_error(seed))) - 0.5
        turns += 6e-3 / PERIOD_S * (times_s - (900 + stop_s) / 2) / crossing_s
        flux = height * wave((harmonic * turns % 1).astype("f4")).reshape(chunk.flux.shape)
        return replace(chunk, flux=chunk.flux + flux.astype("f4"))

    return map(add_wave, cut(chunks, [112])), settings
