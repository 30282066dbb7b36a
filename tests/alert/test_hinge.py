import numpy as np
import pytest

from monitor.alert import hinge
from monitor.alert.averages import AVERAGE


def twin_chi2(averages, *features):
    """The smooth model and these features, by plain least squares."""
    t = averages["time_s"] - averages["time_s"][-1]
    turn, radius_s = 7.292115e-5 * t, 1.55e-6 / 7.292115e-5
    with_priors = [
        hinge.STEADY_DRIFT_HZ * t**2 / 2,
        radius_s * np.sin(turn),
        radius_s * np.cos(turn),
    ]
    offsets = [averages["stretch"] == stretch for stretch in np.unique(averages["stretch"])]
    errors_s = np.sqrt(averages["scatter_s2"] / averages["count"])
    design = np.transpose([*with_priors, t, *offsets, *features]) / errors_s[:, None]
    design = np.vstack([design, np.eye(3, design.shape[1])])
    design /= np.linalg.norm(design, axis=0)
    data = np.append(averages["residual_s"] / errors_s, np.zeros(3))
    return np.sum((data - design @ np.linalg.lstsq(design, data)[0]) ** 2)


def test_the_scan_agrees_with_plain_least_squares():
    rng = np.random.default_rng(3)
    averages = np.zeros(60, AVERAGE)
    averages["time_s"] = t = 5e9 + np.cumsum(rng.choice([4.0, 30.0, 900.0], 60, p=[0.6, 0.3, 0.1]))
    averages["count"], averages["scatter_s2"] = rng.integers(8, 50, 60), 2e-7
    averages["stretch"] = np.arange(60) // 25
    averages["residual_s"] = rng.normal(0, 1e-4, 60) + 2e-4 * (t - t[0]) + averages["stretch"]
    averages["residual_s"] -= 2e-6 * np.maximum(t - t[40] - 1.5, 0)
    found = hinge.scan(averages, 1.0, 0.0, None, False, hinge.STEADY_DRIFT_HZ)

    def gain(feature):
        return twin_chi2(averages) - twin_chi2(averages, feature)

    assert found.chi2 == pytest.approx(twin_chi2(averages))
    for k in range(1, 60):
        assert found.rows[k, hinge.STEP] == pytest.approx(gain(t >= t[k]), abs=1e-3)
        assert found.rows[k, hinge.SPIKE] == pytest.approx(gain(t == t[k]), abs=1e-3)
    assert found.gains[hinge.UP] == pytest.approx(gain(np.maximum(t - found.epoch_s, 0)))
    tried = [gain(np.maximum(t - epoch_s, 0)) for epoch_s in np.linspace(t[35], t[45], 100)]
    assert max(tried) <= found.gains[hinge.UP] + 1e-3
