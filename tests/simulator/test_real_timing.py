import numpy as np
import pytest

from monitor.errors import InputError
from monitor.simulator.scenario import Scenario
from monitor.simulator.truth import truth_of

PERIOD_S = Scenario().period_s
START_MJD = 58000.25
GAPS = [7, 30, 31]
ROWS = np.delete(np.arange(100), GAPS)
RESIDUAL_S = 1e-3 * np.sin(ROWS)


@pytest.fixture
def timing(tmp_path):
    mjd = START_MJD + ((ROWS + 0.5) * PERIOD_S + RESIDUAL_S) / 86400
    table = np.column_stack([mjd, RESIDUAL_S * 1e9])
    np.savetxt(tmp_path / "times.csv", table, "%.11f", ",", header="mjd,residual", comments="")
    return {"path": tmp_path / "times.csv", "residual_unit": "ns"}


def test_pulses_arrive_when_the_table_says(timing, centroids_of):
    moved = centroids_of(timing=timing, jitter_s=1e-3)[ROWS] - centroids_of()[0]
    assert moved * PERIOD_S == pytest.approx(RESIDUAL_S, abs=1e-7)


def test_the_table_gives_the_span_and_the_gaps(timing):
    truth = truth_of(Scenario(timing=timing))
    assert (truth["rotations"], truth["lost"]) == (100, GAPS)
    assert truth["scenario"]["start_mjd"] == pytest.approx(START_MJD, abs=1e-9)


def test_a_scenario_can_take_part_of_a_table_and_keeps_its_events(timing):
    start_mjd = START_MJD + 20 * PERIOD_S / 86400
    events = [{"rotation": 10, "kind": "full_null"}]
    truth = truth_of(Scenario(timing=timing, start_mjd=start_mjd, duration_s=4, events=events))
    assert (truth["rotations"], truth["lost"]) == (45, [11])


@pytest.mark.parametrize(
    ("keys", "message"),
    [({"start_mjd": 59000}, "set start_mjd between"), ({"period_s": 1}, "is period_s right")],
)
def test_a_table_that_does_not_fit_the_scenario_is_refused(timing, keys, message):
    with pytest.raises(InputError, match=message):
        truth_of(Scenario(timing=timing, **keys))


def test_the_real_2016_table_keeps_its_pulses_and_its_gaps(real_data):
    timing = {"path": real_data / "vela-2016" / "residuals.csv", "residual_unit": "ns"}
    truth = truth_of(Scenario(timing=timing))
    assert truth["rotations"] - len(truth["lost"]) == 46_661
    assert len(truth["lost"]) / truth["rotations"] == pytest.approx(0.007, abs=5e-4)
