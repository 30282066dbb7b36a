import numpy as np
import pytest

from monitor.alert.timing import Timing
from monitor.records.arrays import DAY_S
from monitor.simulator.jitter import autoregress
from tests.alert.streams import timed


def gathered(rows):
    timing, row = Timing(), 0
    while (row := timing.gather(rows, row, len(rows)) + 1) < len(rows):
        timing.wait(8)
        timing.tidy(merge=True)
    return timing


def test_averages_are_plain_means_of_all_but_the_outliers():
    rows, _ = timed(60, seed=0)
    rows["residual_s"] = rows["residual_s"].clip(-4e-4, 4e-4)
    wild = np.arange(len(rows)) % 17 == 0
    rows["residual_s"][wild] = 0.02
    averages, rows, wild = gathered(rows).averages, rows[:644].reshape(14, 46), wild[:644]
    kept = ~wild.reshape(14, 46)
    assert averages["residual_s"] == pytest.approx(rows["residual_s"].mean(1, where=kept))
    assert averages["time_s"] == pytest.approx(rows["mjd"].mean(1, where=kept) * DAY_S, abs=1e-4)


@pytest.mark.parametrize("correlation", [0, 0.5, 0.9])
def test_the_errors_of_long_means_are_measured_whatever_the_correlation(correlation):
    rows, _ = timed(20_000, seed=0)
    white = np.random.default_rng(1).normal(0, 1e-3, len(rows))
    rows["residual_s"] = autoregress(white, correlation, 0)
    timing = gathered(rows)
    assert timing.scan().chi2 / len(timing.averages) == pytest.approx(0.9, abs=0.25)
