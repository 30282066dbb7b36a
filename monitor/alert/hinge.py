"""Least squares for a hinge, a step or a spike anywhere in a series of averaged residuals."""

import math
from typing import NamedTuple

import numpy as np

from monitor.jit import kernel
from monitor.records.alerts import SpinUp
from monitor.records.arrays import DAY_S, Floats, Table

# Drifts that the ephemeris may have left in, as the widths of Gaussian priors.
_SIDEREAL_RAD_S = 7.292115e-5
_ROTATION_S = 1.55e-6 / _SIDEREAL_RAD_S  # The Earth's radius in light seconds.
STEADY_DRIFT_HZ = 5e-11  # Twice the most that the Earth's orbit gives.

# The columns of a scan. Row k is about the time from average k - 1 to average k.
UP, DOWN, STEP, SPIKE, UP_AT_S, DOWN_AT_S, _SS, _SR, _RR, _SY, _RY = range(11)
_TERMS = 6


class Scan(NamedTuple):
    rows: Floats
    chi2: float
    """Of the smooth model alone."""
    gains: list[float]
    """The most by which each of UP, DOWN, STEP and SPIKE lowers chi^2."""
    places: list[int]
    """The rows at which they do."""

    @property
    def epoch_s(self) -> float:
        """Of the best spin-up."""
        return float(self.rows[self.places[UP], UP_AT_S])


def scan(
    averages: Table,
    factor: float,
    least_scatter_s2: float,
    known_s: float | None,
    known_step: bool,
    drift_hz: float,
) -> Scan:
    """Try every feature everywhere, with a hinge (and perhaps a step) at `known_s` fitted too."""
    rows, work = np.zeros((len(averages), 11)), np.zeros((_TERMS + 2, len(averages) + _TERMS))
    known_s = known_s or math.inf
    chi2 = _whiten(averages, factor, least_scatter_s2, known_s, known_step, drift_hz, work)
    _try_features(averages, work, rows)
    places = rows[:, :4].argmax(axis=0).tolist()
    return Scan(rows, chi2, [rows.item(k, kind) for kind, k in enumerate(places)], places)


@kernel
def _whiten(
    averages: Table,
    factor: float,
    least_scatter_s2: float,
    known_s: float,
    known_step: bool,
    drift_hz: float,
    work: Floats,
) -> float:
    """Fit the smooth model, and return its chi^2.

    y = offset(stretch) + a t + b t^2 / 2 + c sin(w t) + d cos(w t), with priors on b, c and d,
    which count as extra data. `work` gets an orthonormal basis of the terms (by modified
    Gram-Schmidt), then what is left of y, in units of its errors, then 1 / error.
    """
    n, start = len(averages), 0
    for i in range(n):
        average = averages[i]
        t, since_s = average["time_s"] - averages[n - 1]["time_s"], average["time_s"] - known_s
        work[0, i], work[1, i] = t, drift_hz * t * t / 2
        work[2, i] = _ROTATION_S * math.sin(_SIDEREAL_RAD_S * t)
        work[3, i] = _ROTATION_S * math.cos(_SIDEREAL_RAD_S * t)
        work[4, i], work[5, i] = max(since_s, 0.0), 1.0 if known_step and since_s > 0 else 0.0
        work[_TERMS, i] = average["residual_s"]
        variance_s2 = factor * max(average["scatter_s2"], least_scatter_s2) / average["count"]
        work[-1, i] = 1 / math.sqrt(variance_s2)
        if i == n - 1 or averages[i + 1]["stretch"] != average["stretch"]:
            for term in range(_TERMS + 1):
                total = mean = 0.0
                for j in range(start, i + 1):
                    total += work[-1, j] ** 2
                    mean += work[-1, j] ** 2 * work[term, j]
                for j in range(start, i + 1):
                    work[term, j] = (work[term, j] - mean / total) * work[-1, j]
            start = i + 1
    norm2 = 0.0
    for term in range(_TERMS + 1):
        if term < _TERMS:
            work[term, n + term] = 1.0 if 1 <= term <= 3 else 1e-3  # The others are all but free.
        for earlier in range(term + 1):
            norm2 = 0.0
            for i in range(n + _TERMS):
                norm2 += work[earlier, i] * work[term, i]
            if earlier < term:
                for i in range(n + _TERMS):
                    work[term, i] -= norm2 * work[earlier, i]
        if term < _TERMS:
            for i in range(n + _TERMS):
                work[term, i] /= math.sqrt(norm2)
    return norm2


@kernel
def _try_features(averages: Table, work: Floats, rows: Floats) -> None:
    """A feature f lowers chi^2 by (f . y)^2 / (f . f), once the smooth model is projected out.

    With s = 1 and r = t - t_k from average k on, a hinge at t_k - x is r + x s. Its five products
    are sums from the end of the series, so all epochs together cost O(n).
    """
    n = len(averages)
    sums = np.zeros((2, _TERMS + 1))  # Of s and of r with each row of `work`.
    w0 = w1 = w2 = stretch_w = later_rr = 0.0  # Moments of t - t_k within the stretch.
    for k in range(n - 1, 0, -1):
        row, time_s = rows[k], averages[k]["time_s"]
        shift_s = averages[k + 1]["time_s"] - time_s if k < n - 1 else 0.0
        if k == n - 1 or averages[k + 1]["stretch"] != averages[k]["stretch"]:
            later_rr += w2 - w1 * w1 / w0 if w0 else 0.0
            w0 = w1 = w2 = stretch_w = 0.0
            for j in range(k, -1, -1):
                if averages[j]["stretch"] != averages[k]["stretch"]:
                    break
                stretch_w += work[-1, j] ** 2
        weight = work[-1, k] ** 2
        w0, w1, w2 = w0 + weight, w1 + shift_s * w0, w2 + shift_s * (2 * w1 + shift_s * w0)
        ss, sr = w0 - w0 * w0 / stretch_w, w1 - w0 * w1 / stretch_w
        rr, alone = w2 - w1 * w1 / stretch_w + later_rr, 1 - weight / stretch_w
        for term in range(_TERMS + 1):
            sums[1, term] += shift_s * sums[0, term]
            sums[0, term] += work[-1, k] * work[term, k]
            if term < _TERMS:
                ss -= sums[0, term] ** 2
                sr -= sums[0, term] * sums[1, term]
                rr -= sums[1, term] ** 2
                alone -= work[term, k] ** 2
        sy, ry = sums[0, _TERMS], sums[1, _TERMS]
        if ss > 1e-9 * w0:
            row[STEP] = sy * sy / ss
        else:
            ss = sr = sy = 0.0
        if alone > 1e-6:
            row[SPIKE] = work[_TERMS, k] ** 2 / alone
        row[_SS], row[_SR], row[_RR], row[_SY], row[_RY] = ss, sr, rr, sy, ry

        # The best hinge in the interval is at its start or at the turning point.
        width_s = time_s - averages[k - 1]["time_s"]
        turn_s = (sy * rr - ry * sr) / (ry * ss - sy * sr)
        for x in (width_s, turn_s):
            along, norm2 = ry + x * sy, rr + x * (2 * sr + x * ss)
            kind = UP if along < 0 else DOWN  # Pulses come early after a spin-up.
            if 0 < x <= width_s and norm2 > 1e-9 * w0 and along * along / norm2 > row[kind]:
                row[kind], row[UP_AT_S + kind] = along * along / norm2, time_s - x


def estimate(averages: Table, found: Scan, sigma: float) -> SpinUp:
    """Posterior means and standard deviations, for a flat prior on the epoch.

    The errors of epoch and size each allow for the other, and for the smooth model.
    """
    times_s = averages["time_s"]
    best_s = found.epoch_s
    first_s, last_s = times_s[0], times_s[-2]
    for _ in range(3):  # Each pass zooms in on the epochs that matter.
        epochs_s, spacing_s = np.linspace(first_s, last_s, 1000, retstep=True)
        k = times_s.searchsorted(epochs_s).clip(1, len(times_s) - 1)
        x, (ss, sr, rr, sy, ry) = times_s[k] - epochs_s, found.rows[k, _SS:].T
        norm2 = rr + x * (2 * sr + x * ss)
        norm2[norm2 <= 1e-12 * norm2.max()] = np.inf
        sizes = np.maximum(-(ry + x * sy) / norm2, 0)
        gains = sizes * -(ry + x * sy)
        likely_s = np.append(epochs_s[gains >= gains.max() - 25], best_s)
        first_s = max(first_s, likely_s.min() - spacing_s)
        last_s = min(last_s, likely_s.max() + spacing_s)
    weights = np.exp((gains - gains.max()) / 2)
    weights /= weights.sum()
    epoch_s, size = best_s + weights @ (epochs_s - best_s), weights @ sizes
    return SpinUp(
        epoch_mjd=float(epoch_s / DAY_S),
        epoch_error_s=math.sqrt(weights @ (epochs_s - epoch_s) ** 2),
        delta_nu_over_nu=float(size),
        delta_nu_over_nu_error=math.sqrt(weights @ ((sizes - size) ** 2 + 1 / norm2)),
        sigma=sigma,
    )
