"""A glitch's size when its turns are hard to count, and what is said when they cannot be."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import monitor
from tests.processes import in_process
from tests.timing.campaigns import SIDEREAL_DAY_S, Campaign
from tests.timing.nights import DAY_S, F0_HZ

CASES = Path(__file__).parents[1] / "formats/toas"
CASE_SIZE = 2.38e-6
CADENCES = "transit", "transit, then free", "daily", "six a day", "weekly", "about weekly"
CADENCES += ("long gap",)


def replay_case(name, out):
    model = f"pulsar.ephemeris={CASES / 'before.par'}"
    status, said, warned = in_process("replay", CASES / name, "--set", model, "--out", out)
    assert status == 0, warned
    return said


def records_in(folder):
    return monitor.load_table(folder, "alerts").query("level == 'glitch'")


def misses(records, size):
    """Return how many of its errors each record is from the truth."""
    return (records.delta_nu_over_nu - size).abs() / records.delta_nu_over_nu_error


def test_visits_off_transit_decide_the_size(tmp_path):
    replay_case("transit_then_free.tim", tmp_path)
    records = records_in(tmp_path)
    first, last = records.iloc[0], records.iloc[-1]
    assert records.id.nunique() == 1
    assert misses(records, CASE_SIZE).max() < 3
    assert "may instead be" in first.summary
    assert "may instead be" not in last.summary
    assert last.delta_nu_over_nu == pytest.approx(CASE_SIZE, rel=0.01)
    assert last.delta_nu_over_nu_error < 0.03 * CASE_SIZE


def test_an_alert_that_ended_with_aliases_is_corrected_months_later(tmp_path):
    campaign = Campaign.of("transit", 0, days=200)
    off_transit_s = np.random.default_rng(0).uniform(-900, 900, 200) * (np.arange(200) > 180)
    out = replace(campaign, times_s=campaign.times_s + off_transit_s).replay(tmp_path)
    records = records_in(out)
    ended, *_, last = records.query("state == 'ended'").itertuples()
    assert records.id.nunique() == 1
    assert misses(records, campaign.size).max() < 3
    assert ended.summary.startswith("Ended. A correction will follow")
    assert last.summary.startswith("Correction:")
    assert last.mjd - ended.mjd > 30
    assert last.delta_nu_over_nu == pytest.approx(campaign.size, rel=0.03)


def test_visits_at_transit_leave_the_aliases_and_an_error_that_covers_them(tmp_path):
    replay_case("transit_only.tim", tmp_path)
    records = records_in(tmp_path)
    last = records.iloc[-1]
    sizes = np.sort([last.delta_nu_over_nu, *json.loads(last.aliases)])
    assert misses(records, CASE_SIZE).max() < 1
    assert np.diff(sizes) == pytest.approx(1 / (11.1832 * SIDEREAL_DAY_S), rel=0.02)
    assert np.abs(sizes / CASE_SIZE - 1).min() < 0.02
    assert np.abs(sizes - last.delta_nu_over_nu).max() <= last.delta_nu_over_nu_error
    assert "may instead be" in last.summary


def test_a_size_that_vela_cannot_have_is_no_alias(tmp_path):
    campaign = Campaign.of("six a day", 3, days=12, lasting=5e-6)
    assert records_in(campaign.replay(tmp_path)).delta_nu_over_nu_error.max() < 2e-7


def test_a_weekly_cadence_names_the_sizes_to_which_it_is_blind(tmp_path):
    blind = "a glitch is hidden if its size is close to a multiple of 1.48e-07"
    assert blind in replay_case("weekly.tim", tmp_path)
    in_process("report", tmp_path)
    assert "is close to a multiple of" in (tmp_path / "report.html").read_text()
    with pytest.raises(monitor.InputError, match=blind):
        monitor.solve(tmp_path, tmp_path / "solution")


@pytest.mark.parametrize(
    ("cadence", "blind"), [("transit", "1.04e-06"), ("daily", ""), ("about weekly", "")]
)
def test_only_a_regular_cadence_is_called_blind(tmp_path, cadence, blind):
    campaign = replace(Campaign.of(cadence, 0, days=40), lasting=0, nudot_step=0)
    with pytest.raises(monitor.InputError, match="would typically have been seen") as refusal:
        monitor.solve(campaign.replay(tmp_path), tmp_path / "solution")
    assert str(refusal.value).partition("multiple of ")[2].rstrip(".") == blind


def test_toas_too_far_apart_for_the_timing_noise_are_given_as_the_cause(tmp_path):
    times_s = Campaign.of("daily", 0).times_s[0] + np.arange(30) * 31 * DAY_S
    times_s += np.random.default_rng(0).uniform(-3, 3, 30) * DAY_S
    out = Campaign(times_s, times_s[-1] + DAY_S, noise=3000).replay(tmp_path)
    with pytest.raises(monitor.InputError, match=r"turns could not be counted between TOAs 3\d"):
        monitor.solve(out, tmp_path / "solution")
    assert monitor.load_table(out, "alerts").empty
    assert monitor.load_table(out, "phase_steps").empty


@pytest.mark.parametrize("rate", [-3e-6, -1e-6, 1e-6, 3e-6])
def test_a_first_visit_whose_clock_ran_at_a_wrong_rate_leaves_no_glitch(tmp_path, rate):
    class Wild(Campaign):
        def arrivals_s(self):
            arrivals_s = super().arrivals_s()
            arrivals_s[:6] += rate * (arrivals_s[:6] - arrivals_s[0])
            return arrivals_s

    out = Wild.of("six a day", 1, days=12, lasting=0, nudot_step=0).replay(tmp_path)
    assert set(records_in(out).groupby("id").state.last()) <= {"retracted"}
    assert monitor.load_table(out, "toas").frequency_hz.iloc[-1] < F0_HZ


@pytest.mark.parametrize(
    "count",
    [pytest.param(14, marks=pytest.mark.slow), pytest.param(210, marks=pytest.mark.long)],
)
def test_every_records_error_covers_the_true_size_at_any_cadence(tmp_path, count):
    """No data decides an alias if the visits keep to one cycle, nor what decays in the gap."""
    covered = []
    missed = []
    ends = []
    for seed in range(1000, 1000 + count):
        cadence = CADENCES[seed % len(CADENCES)]
        lasting = np.random.default_rng(seed).uniform(1e-7, 3.2e-6)
        campaign = Campaign.of(cadence, seed, lasting=lasting).with_any_recovery()
        records = records_in(campaign.replay(tmp_path / str(seed)))
        if records.empty:
            missed.append(cadence)
            continue
        covered.append(misses(records, campaign.size).max() < 3)
        if campaign.size > 1e-6 and cadence not in ("transit", "weekly"):
            ends.append((records.delta_nu_over_nu.iloc[-1] / campaign.size - 1, campaign.unseen))
    high, unseen = np.transpose(ends)
    is_out = np.abs(high) > 0.03
    print(f"Covered: {sum(covered)} of {len(covered)}. Not alerted: {missed}.")
    print(f"Of {len(high)}, these end over 3% out: {high[is_out]}, with {unseen[is_out]} unseen.")
    assert np.mean(covered) >= 0.98
    assert set(missed) <= {"transit", "weekly"}
    assert high.max() < 0.03
    assert (high + unseen).min() > -0.03
