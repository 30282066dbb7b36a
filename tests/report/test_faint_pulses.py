"""The energy distribution, the counts at each depth and the nulling fraction, on simulated data."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest
from scipy import stats

from monitor.records.dips import RARITIES
from monitor.report.page import page_of
from monitor.report.statistics.energy import RATIO_EDGES, model_shares, ratio_at
from monitor.report.text import faint_pulses, summary
from monitor.settings.alerts import AlertSettings, BackgroundSettings
from monitor.settings.schema import Settings
from monitor.store.counts import counts_by_snr_range
from monitor.store.reader import open_results
from monitor.store.schema import FILE_NAME, FORMAT_1_ROTATION, UNPOLARISED_ROTATION
from tests.report.stores import PERIOD_S, confirm_into_store, mjd_of, study, true_snr, write_store


def study_days(folder, random, *days, **options):
    confirm_into_store(folder, days, random, **options)
    return study(folder)


def with_nulls(pulses, fraction, random, run=1):
    starts = np.flatnonzero(random.random(len(pulses) - run) < fraction / run)
    pulses[starts[:, None] + np.arange(run)] = 0
    return pulses


def execute(folder, query, *values):
    with closing(sqlite3.connect(folder / FILE_NAME)) as db, db:
        return db.execute(query, values).fetchall()


@pytest.mark.parametrize("snr", [8, 25, 1500])
def test_the_model_is_a_log_normal_with_noise(random, snr):
    ratios = random.lognormal(0, 0.3, 100_000) + random.standard_normal(100_000) / snr
    below = model_shares(snr, 0.3).cumsum()
    assert stats.kstest(ratios, lambda x: np.interp(x, RATIO_EDGES[1:], below)).pvalue > 1e-3
    rare = np.interp(ratio_at(1e-3, snr, 0.3), RATIO_EDGES[1:], below)
    assert rare == pytest.approx(1e-3, rel=0.1)


def test_the_histogram_follows_the_model_across_a_change_of_snr(tmp_path, random):
    days = [true_snr(random, 60_000, snr, scatter=0.15) for snr in (9, 200)]
    depths = study_days(tmp_path, random, *days).depths
    energies = depths.energies
    assert energies.pulses == pytest.approx(120_000, rel=0.01)
    for ratio in (0.5, 0.7, 1.0):
        faint = RATIO_EDGES[1:] <= ratio
        assert energies.counts[faint].sum() == pytest.approx(energies.model[faint].sum(), rel=0.25)
    assert depths.rungs[0].dips == pytest.approx(depths.rungs[0].model, rel=0.2)
    assert "no heavier" in faint_pulses.tail(depths)


@pytest.mark.parametrize("tail", ["gamma", "heavy"])
def test_a_heavier_tail_is_told_and_is_not_nulling(tmp_path, random, tail):
    depths = study_days(tmp_path, random, true_snr(random, 150_000, 25, tail)).depths
    assert "is heavier" in faint_pulses.tail(depths)
    assert "nulling fraction is under" in faint_pulses.nulling(depths)


def test_a_survey_gives_every_rung_a_background(tmp_path, random):
    surveyed = study_days(tmp_path / "survey", random, true_snr(random, 100_000, 25, "heavy"))
    assert surveyed.depths.rungs[0].background is None
    with open_results(tmp_path / "survey") as results:
        background = BackgroundSettings(dips=counts_by_snr_range(results))
    settings = Settings(alerts=AlertSettings(background=background))

    day = true_snr(random, 50_000, 25, "heavy")
    like = study_days(tmp_path / "like", random, day, settings=settings)
    assert like.depths.rungs[0].background == pytest.approx(
        surveyed.depths.rungs[0].dips / 2, rel=0.15
    )
    allowed = "No count is higher than the partly assumed background allows."
    assert faint_pulses.against_background(like, like.depths) == allowed
    day = with_nulls(day, 0.005, random)
    nulling = study_days(tmp_path / "nulling", random, day, settings=settings)
    verdict = faint_pulses.against_background(nulling, nulling.depths)
    assert "more dips than in the partly assumed background" in verdict


def test_a_faint_pulsar_has_only_dips_and_rungs_out_of_reach(tmp_path, random):
    found = study_days(tmp_path, random, true_snr(random, 20_000, 7.3))
    assert "only dips could be counted" in summary.headline(found)
    assert summary.flicker(found).startswith("Events were not tested")
    assert [rung.flux_ratio > 0 for rung in found.depths.rungs[:: len(RARITIES) - 1]] == [1, 0]
    page = page_of(found)
    assert "out of reach" in page
    assert "No rung that is within reach could be tested" in page
    assert "Event rate" not in page


@pytest.mark.slow
@pytest.mark.parametrize(
    ("snr", "tail", "fraction", "run"),
    [
        (1500, "lognormal", 0.05, 1),
        (25, "lognormal", 0.05, 5),
        (25, "heavy", 0.005, 1),
        (10, "gamma", 0.02, 1),
        (8, "lognormal", 0.01, 1),
    ],
)
def test_the_interval_covers_the_nulling_fraction(
    tmp_path, random, effort, snr, tail, fraction, run
):
    found, chance = [], 1 - (1 - fraction / run) ** run
    for trial in range(4 * effort):
        pulses = with_nulls(true_snr(random, 10_000, snr, tail), fraction, random, run)
        found.append(study_days(tmp_path / str(trial), random, pulses).depths.nulling)
    covered = np.mean([each.interval[0] <= chance <= each.interval[1] for each in found])
    mean = np.mean([each.fraction for each in found])
    print(f"\nS/N {snr}, {tail}, {chance:.2%} in runs of {run}: {mean:.2%}, covered {covered:.0%}")
    assert covered >= 0.95 - 3 * np.sqrt(0.05 * 0.95 / len(found))
    assert mean == pytest.approx(chance, rel=0.2)
    assert all(each.interval[0] > 0 for each in found)


def test_with_no_null_there_is_an_upper_limit_and_a_long_one_is_lost_signal(tmp_path, random):
    pulses = true_snr(random, 10_000, 100)
    pulses[5000:5100] = 0
    found = study_days(tmp_path, random, pulses)
    nulling = found.depths.nulling
    assert nulling.interval == pytest.approx((0, -np.log(0.025) / nulling.rotations), rel=0.01)
    assert "If they were all nulls, the fraction would be 1.1%" in page_of(found)


def test_removed_rotations_leave_the_counts_whole(tmp_path):
    nulls = range(1000, 9000, 1000)
    whole, trimmed = (
        study(write_store(tmp_path / str(keep_s), [range(30_000)], nulls, keep_s=keep_s)).depths
        for keep_s in (None, 60)
    )
    assert (trimmed.rungs, trimmed.nulling) == (whole.rungs, whole.nulling)
    assert trimmed.energies.pulses < whole.energies.pulses / 2


def test_time_from_before_an_upgrade_is_left_out_of_the_depths(tmp_path):
    write_store(tmp_path, [range(30_000)], [1000, 25_000], page=20_000, reference_every=1 << 40)
    [[blob]] = execute(tmp_path, "SELECT records FROM pages WHERE first_pulse = 0")
    records = np.frombuffer(blob, UNPOLARISED_ROTATION)
    old = records[list(FORMAT_1_ROTATION.names)].astype(FORMAT_1_ROTATION)
    query = "UPDATE pages SET records = ?, record_bytes = ? WHERE first_pulse = 0"
    execute(tmp_path, query, old.tobytes(), old.itemsize)
    execute(tmp_path, "DELETE FROM dips WHERE pulse < 20000")
    execute(tmp_path, "UPDATE events SET flux_ratio = NULL, rarity = NULL WHERE pulse < 20000")
    sums = ("rotations", "nanoseconds", "usual_snr", "ln_scatter", "event_ratio", "event_rarity")
    execute(
        tmp_path, f"UPDATE sensitivity SET {', '.join(f'{name} = {name} / 3' for name in sums)}"
    )

    found = study(tmp_path, (mjd_of(0), mjd_of(24_000)))
    assert (found.depths.energies.pulses, found.depths.nulling.rotations) == (10_000, 10_000)
    assert found.comparison.more.live_s == pytest.approx((4000 * PERIOD_S, 6000 * PERIOD_S), abs=1)
    page = page_of(found)
    assert "2 null or quasi-null events" in page
    assert "Depths leave out 30 minutes of live time" in page
    earlier = study(tmp_path, (mjd_of(0), mjd_of(15_000)))
    assert "Flicker was not tested" in faint_pulses.spans(earlier)


@pytest.mark.parametrize(("ln_bf", "seen"), [(0.5, False), (20, True)])
def test_only_events_are_events_and_a_fit_to_noise_has_no_width(tmp_path, ln_bf, seen):
    write_store(tmp_path, [range(3000)], [500, 1000, 1500, 2000], reference_every=100)
    execute(tmp_path, "UPDATE events SET kind = 'quasi_null', ln_bf = ? WHERE pulse = 1000", ln_bf)
    execute(tmp_path, "UPDATE events SET kind = 'broad', ln_bf = 50 WHERE pulse = 1500")
    execute(tmp_path, "UPDATE events SET veto = 'interference: hum' WHERE pulse = 2000")
    noise = np.random.default_rng(0).standard_normal(100).astype("<f2").tobytes()
    execute(tmp_path, "UPDATE specimens SET flux = ? WHERE pulse = 700", noise)
    found = study(tmp_path)
    events = found.events
    assert "2 null or quasi-null events" in summary.headline(found)
    rows = [*events.listed, *events.listed_broad, *events.listed_vetoed]
    assert [row["beta_s"] is not None for row in rows] == [False, seen, True, False]
    assert [row["flux_ratio"] is not None for row in rows] == [True, True, False, False]
    assert [curves.fit is not None for _, curves in events.drawn] == [False, seen, True]
    assert set(found.shapes.sampled["pulse"]) - set(found.shapes.fitted["pulse"]) == {700}
    page = page_of(found)
    assert "1 broad pulse, not counted among the events" in page
    assert "1 vetoed candidate, not counted among the events" in page
