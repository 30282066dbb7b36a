import numpy as np
import pytest

from monitor.simulator.scenario import Scenario
from monitor.simulator.truth import truth_of

PERIOD_S = Scenario().period_s


@pytest.fixture
def residuals_of(centroids_of):
    """Time and timing residual of each pulse, in seconds, measured from the flux."""

    def residuals(**keys):
        moved = centroids_of(**keys) - centroids_of(duration_s=1)[0]
        return (np.arange(moved.size) + 0.5) * PERIOD_S, moved * PERIOD_S

    return residuals


def test_after_a_glitch_the_residual_falls_at_delta_nu_over_nu(residuals_of):
    time_s, residual_s = residuals_of(duration_s=200, glitch={"epoch_s": 50})
    assert residual_s == pytest.approx(-1.43e-6 * np.maximum(time_s - 50, 0), abs=1e-7)


def test_a_period_error_is_a_steady_slope(residuals_of):
    time_s, residual_s = residuals_of(period_error=1e-4)
    assert residual_s == pytest.approx(1e-4 * time_s, abs=1e-7)


def test_a_doppler_drift_changes_the_period_as_a_sine(residuals_of):
    time_s, residual_s = residuals_of(doppler={"amplitude": 1e-3, "cycle_s": 10})
    expected = 1e-3 * np.sin(2 * np.pi * time_s / 10)
    assert np.gradient(residual_s, time_s)[1:-1] == pytest.approx(expected[1:-1], abs=1e-5)


def test_jitter_reaches_the_flux(residuals_of):
    _, residual_s = residuals_of(duration_s=200, jitter_s=0.253e-3)
    assert residual_s.std() == pytest.approx(0.253e-3, rel=0.06)


@pytest.mark.parametrize(
    ("kind", "strength", "step_s"),
    [
        ("phase_jump", 0.3, 0.3 * PERIOD_S),
        ("clock_step", -1e-3, -1e-3),
        ("clock_step", 1, 1 - 11 * PERIOD_S),
    ],
)
def test_a_step_moves_the_pulse_for_good_or_for_its_duration(residuals_of, kind, strength, step_s):
    fault = {"kind": kind, "start_s": 3, "strength": strength}
    time_s, residual_s = residuals_of(faults=[fault])
    assert residual_s == pytest.approx(step_s * (time_s > 3), abs=1e-7)
    time_s, residual_s = residuals_of(faults=[fault | {"duration_s": 2}])
    assert residual_s == pytest.approx(step_s * ((time_s > 3) & (time_s < 5)), abs=1e-7)


@pytest.mark.parametrize("error", [-0.01, 0.01])
def test_a_pulse_drifts_through_many_rows_and_none_goes_missing(signal_of, error):
    keys = {"period_error": error, "duration_s": 100}
    events = [{"rotation": 1000, "kind": "full_null"}]
    series = signal_of(events=events, **keys).ravel()
    peaks = np.flatnonzero(np.diff((series > 4).astype(int)) == 1) / 512
    intervals = np.diff(peaks) / (1 + error)
    assert sorted(intervals) == pytest.approx([1] * (intervals.size - 1) + [2], abs=0.01)
    assert peaks[-1] > series.size / 512 - 1.1
    assert int(peaks[intervals.argmax()] + 1 + error) == 1000
    assert truth_of(Scenario(events=events, **keys))["events"][0]["pulse"] == 1000
