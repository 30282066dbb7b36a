import math

import numpy as np
import pytest
from scipy.special import betainc

from monitor.alert.poisson import burst_far_hz, chance_of_at_least


def twin_far_hz(spans_s, shape, exposure_s):
    m = np.arange(1, len(spans_s) + 1)
    chances = (
        m * np.sum(1 / np.arange(1, 64)) * betainc(m, shape + 1, spans_s / (spans_s + exposure_s))
    )
    return shape / exposure_s * chances.min(initial=1)


def test_the_kernel_agrees_with_the_incomplete_beta_function():
    rng = np.random.default_rng(0)
    for _ in range(300):
        spans_s = np.cumsum(rng.exponential(10 ** rng.uniform(0, 4), rng.integers(0, 64)))
        shape, exposure_s = 0.5 + int(10 ** rng.uniform(-1, 4)), 10 ** rng.uniform(2, 8)
        expected = max(twin_far_hz(spans_s, shape, exposure_s), 1e-99)
        assert burst_far_hz(spans_s, shape, exposure_s)[0] == pytest.approx(expected, 1e-8, 0)


def test_the_papers_chance_of_a_quiet_1200_s_is_reproduced():
    events = 1e9  # So many that the rate, one in 200 s, is known.
    quiet = 1 - chance_of_at_least(1, 1200.0, events, 200 * events)
    assert quiet == pytest.approx(math.exp(-6), rel=1e-6)
