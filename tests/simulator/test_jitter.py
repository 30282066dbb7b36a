import numpy as np
import pytest

from monitor.simulator.jitter import jitter


@pytest.fixture(scope="module")
def residual_s():
    return jitter(1_000_000, np.random.default_rng(0))


def test_arrival_times_scatter_as_velas_do(residual_s):
    assert residual_s.std() == pytest.approx(0.253e-3, rel=0.01)


def test_the_autocorrelation_is_the_measured_one(residual_s):
    measured = {1: 0.19, 2: 0.11, 3: 0.086, 4: 0.069, 5: 0.063, 8: 0.03, 20: 0.016}
    found = {lag: np.corrcoef(residual_s[lag:], residual_s[:-lag])[0, 1] for lag in measured}
    assert found == pytest.approx(measured, abs=0.012)


def test_long_averages_scatter_more_than_white_noise_would(residual_s):
    means = residual_s.reshape(-1, 500).mean(axis=1)
    assert means.std() * np.sqrt(500) / residual_s.std() == pytest.approx(1.7, abs=0.08)


def test_the_first_residual_already_has_the_full_scatter():
    rng = np.random.default_rng(0)
    assert np.std([jitter(1, rng, rms_s=1.0) for _ in range(4000)]) == pytest.approx(1, abs=0.03)
