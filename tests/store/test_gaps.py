"""The time that is missing, or between observations, of simulated pulsars."""

import numpy as np
import pytest

import monitor
from monitor.records.findings import Findings
from monitor.records.rotations import blank_verdicts
from monitor.settings.schema import Settings
from monitor.store.reader import open_results
from monitor.store.schema import BETWEEN, MISSING
from monitor.store.writer import Run, open_store
from tests.formats.writers import write_npy
from tests.processes import in_process

ROTATIONS = 60


def replayed(folder, *files):
    """Each file is its start and its period. Give the seconds by cause, and the summary."""
    flux = np.random.default_rng(0).normal(size=(ROTATIONS, 64))
    paths = [write_npy(folder / f"{n}.npy", flux, *file) for n, file in enumerate(files)]
    summary = in_process("replay", *paths, "--out", folder)[1]
    with open_results(folder) as results:
        return {cause: s for cause, (_, s) in results.time_by_cause().items()}, summary


@pytest.mark.parametrize(
    ("first_s", "second_s"), [(0.179, 0.0894), (0.0894, 0.0894), (0.00156, 23.5), (8.5, 0.00156)]
)
def test_2006_to_2021_is_15_years_whatever_the_periods(tmp_path, first_s, second_s):
    seconds, summary = replayed(tmp_path, (53800.5, first_s), (59279.5, second_s))
    assert seconds[BETWEEN] == pytest.approx(5479 * 86400 - ROTATIONS * first_s, abs=0.01)
    assert "15 years between observations" in summary
    pulses = monitor.load_table(tmp_path, "pulses")
    assert pulses.rotations.max() * first_s == pytest.approx(seconds[BETWEEN])


def test_the_widest_span_of_dates_does_not_overflow(tmp_path):
    seconds, summary = replayed(tmp_path, (1.0, 0.001), (99_999.0, 20.0))
    assert seconds[BETWEEN] == pytest.approx(99_998 * 86400, abs=1)
    assert "274 years" in summary


@pytest.mark.parametrize(
    ("gap_s", "periods_s", "cause"), [(500, (0.1, 1.0), MISSING), (700, (1.0, 0.1), BETWEEN)]
)
def test_ten_minutes_by_the_clock_part_two_observations(tmp_path, gap_s, periods_s, cause):
    later_mjd = 57000 + (ROTATIONS * periods_s[0] + gap_s) / 86400
    seconds, _ = replayed(tmp_path, (57000.0, periods_s[0]), (later_mjd, periods_s[1]))
    assert seconds.keys() & {MISSING, BETWEEN} == {cause}
    assert seconds[cause] == pytest.approx(gap_s, abs=0.01)


def test_a_gap_across_a_restart_is_by_the_clock_too(tmp_path):
    for pulse, mjd, period_s in ((0, 57000, 1.0), (86400, 57001, 1.005)):
        verdicts = blank_verdicts(1)
        verdicts["pulse"], verdicts["mjd"], verdicts["period_s"] = pulse, mjd, period_s
        with open_store(tmp_path, Run("run", "", Settings()), resume=True) as store:
            store.add(Findings(verdicts))
            store.commit()
    with open_results(tmp_path) as results:
        assert results.time_by_cause()[BETWEEN] == (86399, pytest.approx(86399))
