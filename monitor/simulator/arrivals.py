"""When the pulses arrive: the spin, in rotations of the folding period, and Vela's jitter."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.signal import lfilter

from monitor.records.arrays import Floats
from monitor.simulator.faults import STEPS, Episode
from monitor.simulator.real_timing import MeasuredTiming
from monitor.simulator.scenario import Scenario

SPILL_TURNS = 3
"""No pulse has flux further than this from where it is due, however wide and jittery it is."""

VELA_JITTER_S = 0.253e-3

# (share of the variance, correlation at lag 1), fitted to the autocorrelation of Vela's arrival
# times before the 2016 glitch: 0.19, 0.11, 0.086, 0.069, 0.063, 0.03 and 0.016 at lags 1, 2, 3,
# 4, 5, 8 and 20. The first term is white.
_TERMS = ((0.59, 0.0), (0.30, 0.30), (0.11, 0.88))


def due_turns(
    scenario: Scenario, episodes: Sequence[Episode], measured: MeasuredTiming | None
) -> Floats:
    """Arrival times before jitter, in order, from before the data's start to after its end.

    A drifting pulse crosses the ends of rows, so there need not be one pulse for each row.
    """

    def residual_turns(turns: Floats) -> Floats:
        if measured:
            return np.interp(turns, measured.rows, measured.residual_s) / scenario.period_s
        return _drift_s(scenario, (turns + scenario.phase) * scenario.period_s) / scenario.period_s

    steps = [
        (episode.start_turns, _step_turns(episode, scenario.period_s))
        for episode in episodes
        if episode.fault.kind in STEPS
    ]
    drift = np.abs(residual_turns(np.arange(scenario.rotations, dtype=float))).max()
    # Twice, because the drift goes on through the spare pulses themselves.
    spare = SPILL_TURNS + math.ceil(2 * (drift + sum(abs(step) for _, step in steps)))
    turns = np.arange(-spare, scenario.rotations + spare, dtype=float)
    due = turns + scenario.phase + residual_turns(turns)
    for when, step in steps:
        due[np.searchsorted(due, when) :] += step
    return np.sort(due)


def _drift_s(scenario: Scenario, time_s: Floats) -> Floats:
    """Observed minus predicted arrival time: the integral of the fractional period error."""
    residual_s = scenario.period_error * time_s
    if doppler := scenario.doppler:
        rate = 2 * np.pi / doppler.cycle_s
        residual_s += doppler.amplitude / rate * (1 - np.cos(rate * time_s))
    if glitch := scenario.glitch:
        shortening = glitch.delta_nu_over_nu / (1 + glitch.delta_nu_over_nu)
        residual_s -= shortening * np.maximum(time_s - glitch.epoch_s, 0)
    return residual_s


def _step_turns(episode: Episode, period_s: float) -> float:
    # The backend folds by its clock, so a step in the clock moves the pulse, modulo the period.
    turns = episode.strength / period_s if episode.fault.kind == "clock_step" else episode.strength
    return math.remainder(turns, 1)


def jitter(n: int, rng: np.random.Generator, rms_s: float = VELA_JITTER_S) -> Floats:
    """Timing residuals of `n` consecutive pulses, in seconds, stationary from the first.

    The autocorrelation at lag k > 0 is 0.30 * 0.30^k + 0.11 * 0.88^k, so long averages scatter
    1.7 times more than those of white noise would.
    """
    residual_s = np.zeros(n)
    for share, correlation in _TERMS:
        term = autoregress(rng.standard_normal(n), correlation, rng.standard_normal())
        residual_s += rms_s * np.sqrt(share) * term
    return residual_s


def autoregress(white: Floats, correlation: float, previous: float) -> Floats:
    """x[i] = r x[i-1] + sqrt(1 - r^2) white[i], going on from x[-1] = `previous`.

    The variance of `white` is kept.
    """
    gain = np.sqrt(1 - correlation**2)
    series: Floats = lfilter([gain], [1, -correlation], white, zi=[correlation * previous])[0]
    return series
