"""The filter's arithmetic, against the textbook's matrices."""

import numpy as np
import pytest
from scipy.linalg import expm

from monitor.timing import kalman
from monitor.timing.kalman import COSINE, DRIFT, LEAD, OFFSETS, PHASE, RATE, SINE, SIZE

STATES = OFFSETS + 1


def some_state(seed):
    rng = np.random.default_rng(seed)
    scales = np.array([1e-4, 1e-8, 1e-13, 1e-2, 1e-2, 1e-6, 1e-3, 1e-2])
    root = scales[:, None] * rng.normal(size=(STATES, STATES))
    return scales * rng.normal(size=STATES), root @ root.T


@pytest.mark.parametrize("elapsed_s", [4.0, 3600.0, 1e6])
def test_a_prediction_solves_the_equations_of_motion(elapsed_s):
    turning, motion = kalman.SIDEREAL_RAD_S, np.zeros((STATES, STATES))
    motion[PHASE, RATE] = motion[RATE, DRIFT] = motion[LEAD, SIZE] = 1
    motion[COSINE, SINE], motion[SINE, COSINE] = turning, -turning
    motion[RATE, COSINE] = -(turning**2)
    walks = np.diag([kalman.PHASE_NOISE_S, kalman.RATE_NOISE_HZ, 1e-33, 0, 0, 0, 0, 0])
    nodes, weights = np.polynomial.legendre.leggauss(4)
    steps = [expm(motion * elapsed_s * (1 + node) / 2) for node in nodes]
    noise = sum(w * elapsed_s / 2 * f @ walks @ f.T for w, f in zip(weights, steps, strict=True))

    (mean, cov), step = some_state(0), expm(motion * elapsed_s)
    expected_mean, expected_cov = step @ mean, step @ cov @ step.T + noise
    kalman.predict(mean, cov, elapsed_s, 0.0, 1e-33)
    np.testing.assert_allclose(mean, expected_mean, rtol=1e-6)
    np.testing.assert_allclose(cov, expected_cov, rtol=1e-6)


def test_an_update_with_any_gain_is_josephs():
    (mean, cov), (gain, _) = some_state(1), some_state(2)
    keep = np.eye(STATES) - np.outer(gain * 1e4, np.eye(STATES)[PHASE])
    expected = mean + gain, keep @ cov @ keep.T + 1e-9 * np.outer(gain, gain) * 1e8
    kalman.update(mean, cov, gain * 1e4, 1e-4, 1e-9, np.empty(STATES))
    np.testing.assert_allclose(mean, expected[0])
    np.testing.assert_allclose(cov, expected[1], rtol=1e-6)
