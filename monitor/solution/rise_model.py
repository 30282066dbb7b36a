"""Model how the frequency changes through a glitch, and give its likelihood for single pulses.

With x the time since the epoch, delta nu / nu is the lasting step times

    1 - exp(-x / rise) + overshoot (exp(-x / decay) - exp(-x / rise))    for x > 0
    -slow_down                                                           for -lead < x < 0

and the residual is minus its integral. The step, the spin before it and the zero of each
stretch are linear, and are integrated out.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from monitor.records.arrays import Floats
from monitor.solution.pulses import LARGEST_STEP, PulseTimes
from monitor.solution.rise_noise import fit_noise

# A bin is this wide at the epoch, and grows by this part of its distance from there.
_FINEST_BIN_S = 0.5
_BIN_GROWTH = 0.05
_EARTH_RAD_S = 7.292e-5
# Vela's recovery over hours to days changes (d nu / dt) / nu by about half of this.
_RECOVERY_DRIFT_HZ = 1e-12
# The noise is measured about a line that may bend at these times, so no overshoot is part of it.
_KNOTS_S = (-100.0, -25.0, 0.0, 25.0, 75.0, 225.0)

# The priors are uniform in the logarithm over these ranges. A duration is the length of a
# slow-down, or the time by which a decay is longer than the rise.
RISE_S = 0.3, 1000.0
_DURATION_S = 3.0, 300.0
_AMPLITUDE = 0.1, 10.0
# An overshoot or a slow-down can put the epoch of a plain step, as in an alert, this far out.
_EPOCH_REACH_S = 400.0


class Shape(NamedTuple):
    """A shape is the course of a glitch. Its amplitudes are in units of the lasting step."""

    epoch_s: float
    rise_s: float
    overshoot: float = 0.0
    decay_s: float = 1.0
    slow_down: float = 0.0
    lead_s: float = 0.0

    def frequency(self, time_s: Floats) -> Floats:
        """Return the change in frequency at these times, in units of the lasting step."""
        since_s = time_s - self.epoch_s
        rising = np.exp(-since_s.clip(0) / self.rise_s)
        decaying = np.exp(-since_s.clip(0) / self.decay_s)
        slow = (-self.lead_s < since_s) & (since_s < 0)
        return np.asarray(1 - rising + self.overshoot * (decaying - rising) - self.slow_down * slow)

    def residual_s(self, time_s: Floats) -> Floats:
        """Return minus the integral of `frequency`: the residuals for a delta nu / nu of 1."""
        until_s = self.epoch_s - time_s
        past_s = np.minimum(until_s, 0)
        late_s = past_s - (1 + self.overshoot) * self.rise_s * np.expm1(past_s / self.rise_s)
        if self.overshoot:
            late_s += self.overshoot * self.decay_s * np.expm1(past_s / self.decay_s)
        if self.slow_down:
            late_s += self.slow_down * np.maximum(self.lead_s - (until_s - past_s), 0)
        return np.asarray(late_s)


def shape_at(point: Sequence[float], model: tuple[bool, ...], epochs_s: Floats) -> Shape:
    """Map the unit cube onto the priors of a model, which may have an overshoot and a slow-down."""
    has_overshoot, has_slow_down = model
    epoch_s = float(epochs_s[0] + point[0] * (epochs_s[1] - epochs_s[0]))
    rise_s = _log_uniform(point[1], RISE_S)
    overshoot = _log_uniform(point[2], _AMPLITUDE) if has_overshoot else 0.0
    decay_s = rise_s + (_log_uniform(point[3], _DURATION_S) if has_overshoot else 0.0)
    slow_down = _log_uniform(point[-2], _AMPLITUDE) if has_slow_down else 0.0
    lead_s = _log_uniform(point[-1], _DURATION_S) if has_slow_down else 0.0
    return Shape(epoch_s, rise_s, overshoot, decay_s, slow_down, lead_s)


def _log_uniform(share: float, limits: tuple[float, float]) -> float:
    return float(limits[0] * (limits[1] / limits[0]) ** share)


class BinnedPulses:
    """Binned pulses are weighted means, finest at the glitch, with their covariance."""

    def __init__(self, pulses: PulseTimes, correlated: bool) -> None:
        time_s = pulses.time_s
        reach_s = _EPOCH_REACH_S + 5 * pulses.epoch_error_s
        self.epochs_s: Floats = time_s[[0, -1]].clip(-reach_s, reach_s)
        """The epoch's prior is uniform between these two times."""
        spin, inverse_widths = _spin_terms(pulses)
        bends = (time_s[:, None] - _KNOTS_S).clip(0)
        self.noise = fit_noise(pulses, np.hstack([spin[:, :-1], bends]), correlated)

        weight = self.noise.weight
        place = np.sign(time_s) * np.log1p(np.abs(time_s) * _BIN_GROWTH / _FINEST_BIN_S)
        used = np.flatnonzero(weight)
        opens = (np.diff(place[used] // _BIN_GROWTH) != 0) | (np.diff(pulses.stretch[used]) != 0)
        bins = used[1:][opens].searchsorted(np.arange(len(time_s)), "right")
        share = weight / np.bincount(bins, weight)[bins]
        columns = time_s, pulses.residual_s, *spin.T
        means: Floats = np.array([np.bincount(bins, share * each) for each in columns], float)
        self.time_s: Floats = means[0]
        self._residual_s: Floats = means[1]
        self._spin = means[2:].T
        self.covariance_s2 = self.noise.covariance_s2(bins)

        # Each Gaussian prior is one more row of a least-squares problem, with a datum of 0.
        count = len(self.time_s)
        whiten = solve_triangular(np.linalg.cholesky(self.covariance_s2), np.eye(count), lower=True)
        design = np.vstack([whiten @ self._spin, np.diag(inverse_widths)])
        norms = np.linalg.norm(design, axis=0).clip(1e-300)
        self._to_spin = (np.linalg.pinv(design / norms) / norms[:, None])[:, :count] @ whiten
        self._project = np.pad(whiten, ((0, spin.shape[1]), (0, 0))) - design @ self._to_spin
        self._data = self._project @ self._residual_s

    def step_given(self, shape: Shape) -> tuple[float, float, float]:
        """Return ln L less a constant, and the mean and error of the lasting delta nu / nu.

        With m and d the model and the data, whitened and with the spin projected out, and a
        Gaussian prior of width s on the step: a = m.m + 1 / s^2, the mean is m.d / a, the error
        is a^(-1/2), and ln L = ((m.d)^2 / a - d.d - ln a) / 2.
        """
        model = self._project @ shape.residual_s(self.time_s)
        precision = float(model @ model) + LARGEST_STEP**-2
        step = float(model @ self._data) / precision
        chi_square = float(self._data @ self._data) - step**2 * precision
        return -(chi_square + math.log(precision)) / 2, step, precision**-0.5

    def without_spin_s(self, glitch_s: Floats) -> Floats:
        """Return the bins' residuals, less the spin that fits best beside those of this glitch."""
        spin_s: Floats = self._spin @ (self._to_spin @ (self._residual_s - glitch_s))
        return self._residual_s - spin_s


def _spin_terms(pulses: PulseTimes) -> tuple[Floats, Floats]:
    """Return the residuals' other terms as columns, and one over the width of each one's prior.

    The terms are each stretch's zero, the frequency, the Taylor series of a drift that may turn
    with the Earth, and last a change in spin-down at the glitch.
    """
    time_s = pulses.time_s
    free = [*(pulses.stretch == each for each in np.unique(pulses.stretch)), time_s]
    bounded = [
        pulses.drift_error_hz * _EARTH_RAD_S ** (order - 2) * time_s**order / math.factorial(order)
        for order in (2, 3, 4)
    ]
    bounded.append(_RECOVERY_DRIFT_HZ * time_s.clip(0) ** 2 / 2)
    return np.column_stack(free + bounded), np.repeat([0.0, 1.0], [len(free), len(bounded)])
