"""Define the state of the spin model's Kalman filter, and move it from one TOA to the next.

Phase is in seconds, and is positive when the pulses come early. With a reference period P, the
pulsar's frequency is (1 + rate) / P.
"""

import math

import numpy as np

from monitor.jit import inlined
from monitor.records.arrays import Floats

PHASE, RATE, DRIFT, COSINE, SINE, SIZE, LEAD, OFFSETS = range(8)
"""These are the places in a state.

DRIFT is d(rate)/dt. COSINE and SINE are the daily delay of the Earth's rotation, where that has not
been taken out. SIZE is the step in rate at the latest glitch, and LEAD is SIZE times its age. From
OFFSETS on stand the phases of other receivers and sites, less that of the present one.
"""

SIDEREAL_RAD_S = 7.292115e-5

# Red noise is two random walks, which gain these variances in a second. The first is 20
# microseconds in a day, for all that moves TOAs between nights. The second is Vela's spin noise.
PHASE_NOISE_S = 5e-15
RATE_NOISE_HZ = 1e-24


@inlined
def carry(state: Floats, elapsed_s: float, cosine: float, sine: float) -> None:
    """Set state = F state. The Earth has turned by the angle that has this cosine and sine."""
    now = state[COSINE] * cosine + state[SINE] * sine
    ahead = state[SINE] * cosine - state[COSINE] * sine
    secular = state[RATE] - SIDEREAL_RAD_S * state[SINE]
    state[PHASE] += (secular + state[DRIFT] * elapsed_s / 2) * elapsed_s + now - state[COSINE]
    state[RATE] = secular + state[DRIFT] * elapsed_s + SIDEREAL_RAD_S * ahead
    state[COSINE] = now
    state[SINE] = ahead
    state[LEAD] += state[SIZE] * elapsed_s


@inlined
def predict(
    mean: Floats, cov: Floats, elapsed_s: float, rate_variance: float, drift_noise_hz3: float
) -> None:
    """Set mean = F mean and cov = F cov F' + Q.

    `rate_variance` is what the rate gains besides the usual red noise.
    """
    cosine = math.cos(SIDEREAL_RAD_S * elapsed_s)
    sine = math.sin(SIDEREAL_RAD_S * elapsed_s)
    carry(mean, elapsed_s, cosine, sine)
    for i in range(len(mean)):
        carry(cov[i], elapsed_s, cosine, sine)
    for i in range(len(mean)):
        carry(cov[:, i], elapsed_s, cosine, sine)
    t = abs(elapsed_s)
    cov[PHASE, PHASE] += PHASE_NOISE_S * t
    jolt(cov, t, RATE_NOISE_HZ * t + rate_variance, drift_noise_hz3 * t)


@inlined
def jolt(cov: Floats, span_s: float, rate_variance: float, drift_variance: float) -> None:
    """Add steps in the rate and in the drift, at any time in the span that has just passed."""
    t = span_s
    rate = rate_variance
    drift = drift_variance
    cov[PHASE, PHASE] += jolted_variance_s2(t, rate, drift)
    cov[RATE, RATE] += rate + drift * t**2 / 3
    cov[DRIFT, DRIFT] += drift
    add(cov, PHASE, RATE, rate * t / 2 + drift * t**3 / 8)
    add(cov, PHASE, DRIFT, drift * t**2 / 6)
    add(cov, RATE, DRIFT, drift * t / 2)


@inlined
def jolted_variance_s2(span_s: float, rate_variance: float, drift_variance: float) -> float:
    return rate_variance * span_s**2 / 3 + drift_variance * span_s**4 / 20


@inlined
def add(cov: Floats, i: int, j: int, covariance: float) -> None:
    cov[i, j] += covariance
    cov[j, i] += covariance


@inlined
def update(
    mean: Floats, cov: Floats, gain: Floats, innovation_s: float, variance_s2: float, row: Floats
) -> None:
    """Update by a measured phase, with any gain K: cov = (1 - K H) cov (1 - K H)' + K R K'."""
    size = len(mean)
    for i in range(size):
        mean[i] += gain[i] * innovation_s
        row[i] = cov[PHASE, i]
    for i in range(size):
        left = row[i] - gain[i] * row[PHASE]
        for j in range(i + 1):
            value = cov[i, j] - gain[i] * row[j] - left * gain[j] + gain[i] * variance_s2 * gain[j]
            cov[i, j] = cov[j, i] = value


def exchange(size: int, offset: int) -> Floats:
    """Return the matrix that swaps the present system's phase with that at this offset."""
    matrix = np.eye(size)
    matrix[PHASE, offset] = 1
    matrix[OFFSETS:, offset] = -1
    return matrix
