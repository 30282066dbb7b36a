"""The solution from TOAs, beside the truth of simulated glitches."""

from dataclasses import replace

import numpy as np
import pytest

from monitor.errors import InputError
from monitor.solution.glitch import glitch_in
from monitor.solution.toa_fit import fit_toas
from monitor.solution.toas import toas_about
from monitor.solution.values import solution_of
from monitor.store.reader import open_results
from tests.timing.campaigns import DECAYS, SIDEREAL_DAY_S, Campaign
from tests.timing.nights import DAY_S, PERIOD_S


def solved(campaign, folder):
    """Return the values of the solution, without the time that its figures take."""
    with open_results(campaign.replay(folder)) as results:
        glitch = glitch_in(results, None)
        toas = toas_about(results, glitch)
    return solution_of(glitch, fit_toas(toas, glitch.spin_up, lambda share: None), None)


def misses(solution, campaign):
    """Return how many errors the size, the lasting step, the spin-down and the epoch are out."""
    truths = {
        "delta_nu_over_nu": campaign.size,
        "lasting_delta_nu_over_nu": campaign.lasting,
        "delta_nudot_over_nudot": campaign.nudot_step,
        "epoch_tdb_mjd": campaign.epoch_tdb_mjd,
    }
    values = solution["toas"] | solution
    return np.abs([(values[key] - true) / values[f"{key}_error"] for key, true in truths.items()])


def epoch_miss_s(epoch, campaign):
    return abs(epoch["epoch_tdb_mjd"] - campaign.epoch_tdb_mjd) * DAY_S


@pytest.mark.parametrize("count", [1, pytest.param(20, marks=pytest.mark.long)])
def test_with_one_candidate_and_no_quick_decay_the_epoch_is_right_to_a_minute(tmp_path, count):
    misses_s = []
    for seed in range(count):
        campaign = Campaign.of("long tracks", seed, days=40, decays=DECAYS[:2])
        solution = solved(campaign, tmp_path / str(seed))
        assert len(solution["toas"]["epoch_candidates"]) == 1
        misses_s.append(epoch_miss_s(solution, campaign))
    print(np.sort(misses_s).round())
    assert max(misses_s) < 60


@pytest.mark.long
def test_the_90_percent_intervals_hold_the_truth_85_to_95_times_in_100(tmp_path):
    """The size counts decays of an hour or more, so the simulations have those too."""
    seeds = range(2000, 2300)
    campaigns = [Campaign.of("daily", seed).with_any_recovery(1 / 24) for seed in seeds]
    held = [misses(solved(each, tmp_path / str(each.seed)), each) < 1.645 for each in campaigns]
    in_each_100 = np.reshape(held, (3, 100, -1)).sum(axis=1)
    print(in_each_100)
    assert in_each_100.mean(axis=0) == pytest.approx(90, abs=5)


def test_aliases_that_the_toas_leave_are_named_and_covered(tmp_path):
    campaign = Campaign.of("transit", 0, days=40)
    solution = solved(campaign, tmp_path)
    sizes = np.array([solution["delta_nu_over_nu"], *solution["aliases"]])
    assert np.diff(np.sort(sizes)) == pytest.approx(PERIOD_S / SIDEREAL_DAY_S, rel=0.01)
    assert np.abs(sizes / campaign.size - 1).min() < 0.02
    assert np.abs(sizes - sizes[0]).max() <= solution["delta_nu_over_nu_error"]
    assert solution["toas"]["epoch_candidates"] == []


@pytest.mark.parametrize(
    ("lasting", "part"), [(1.7e-6, 0.18), pytest.param(2e-8, 9, marks=pytest.mark.slow)]
)
def test_a_recovery_far_stronger_than_velas_is_one_decay_with_its_errors(tmp_path, lasting, part):
    campaign = Campaign.of("daily", 0, lasting=lasting, decays=((part, 17.0),), noise=0.1)
    solution = solved(campaign, tmp_path)
    [decay] = solution["toas"]["decays"]
    assert abs(decay["days"] - 17) < 3 * decay["days_error"] < 6
    assert misses(solution, campaign).max() < 3


def test_toas_that_cannot_be_connected_give_no_solution(tmp_path):
    with open_results(Campaign.of("six a day", 0, days=12).replay(tmp_path)) as results:
        glitch = glitch_in(results, None)
        toas = toas_about(results, glitch)
    toas.table["time_s"] += np.random.default_rng(0).uniform(0, PERIOD_S, len(toas.table))
    with pytest.raises(InputError, match="turns"):
        fit_toas(toas, glitch.spin_up, lambda share: None)


def test_outliers_and_a_clock_step_change_nothing(tmp_path):
    class Faulty(Campaign):
        def arrivals_s(self):
            arrivals_s = super().arrivals_s()
            arrivals_s[[20, 150, 200]] += 2e-3, -5e-3, 0.03
            arrivals_s[180:] += 0.013
            return arrivals_s

    campaign = Faulty.of("six a day", 0, days=40)
    solution = solved(campaign, tmp_path)
    assert solution["toas"]["outliers"] == 3
    assert solution["toas"]["rms_s"] == pytest.approx(campaign.error_s, rel=0.2)
    assert solution["delta_nu_over_nu"] == pytest.approx(campaign.size, rel=0.01)
    assert misses(solution, campaign)[[0, 3]].max() < 3


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [{"error_s": 1e-6}, {"error_s": 2e-3}, {"noise": 10}, {"lasting": 1e-7}, {"lasting": 1e-5}],
    ids=str,
)
def test_the_errors_hold_well_away_from_the_usual_telescope_and_glitch(tmp_path, changes):
    campaign = Campaign.of("daily", 3, **changes)
    solution = solved(campaign, tmp_path)
    assert misses(solution, campaign).max() < 3
    assert solution["delta_nu_over_nu_error"] < 0.1 * campaign.size


@pytest.mark.slow
def test_a_toa_each_minute_is_thinned_and_keeps_its_precision(tmp_path):
    campaign = Campaign.of("daily", 0, days=20)
    times_s = (campaign.times_s[:, None] + np.arange(120) * 60.0).ravel()
    campaign = replace(campaign, times_s=times_s)
    solution = solved(campaign, tmp_path)
    toas = solution["toas"]
    assert 600 < toas["before"] + toas["after"] + toas["outliers"] <= 800
    assert toas["days_before"] + toas["days_after"] > 17
    assert toas["rms_s"] < 0.7 * campaign.error_s
    assert misses(solution, campaign)[[0, 3]].max() < 3
    assert min(epoch_miss_s(each, campaign) for each in toas["epoch_candidates"]) < 300
