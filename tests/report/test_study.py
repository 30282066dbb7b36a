"""What is made of stores with long histories."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest

from monitor.errors import InputError
from monitor.report.data.residuals import residuals_of
from monitor.report.page import page_of
from monitor.report.text import faint_pulses, summary
from monitor.settings.schema import Settings
from monitor.store.schema import FILE_NAME, UNPOLARISED_ROTATION
from monitor.store.writer import Run, open_store
from tests.report.stores import PERIOD_S, SPIN_UP, mjd_of, study, write_store

NO_REFERENCES = {"reference_every": 1 << 40}
MONTH = 30_000_000


def test_years_of_observations_are_laid_end_to_end_and_the_glitch_is_set_against_the_rest(tmp_path):
    observations = [range(i * MONTH, i * MONTH + 10_000) for i in range(30)]
    glitch = observations[20].start + 6000
    nulls = [observations[3][50], observations[3][51], *range(glitch - 3000, glitch + 3000, 600)]
    found = study(write_store(tmp_path, observations, nulls, glitch=glitch, **NO_REFERENCES))
    assert found.timeline.length_s == pytest.approx(300_000 * PERIOD_S)
    assert list(found.time_by_cause) == ["live"]
    near, rest = found.comparison.counts
    assert (found.comparison.spans.chosen_by, near.events, rest.events) == ("glitch", 10, 1)
    assert near.live_s == pytest.approx(10_000 * PERIOD_S, abs=0.1)
    assert mjd_of(observations[20].start) < found.clock.mjd_at(found.burst.start.earliest_s)
    assert found.clock.mjd_at(found.burst.start.event_s) == pytest.approx(
        mjd_of(nulls[2]), abs=1e-6
    )
    assert "Within the burst they come more regularly" in summary.waits(found)

    for part in residuals_of(found.timeline, [mjd_of(glitch)]):
        after_s = (part.mjd - mjd_of(glitch)).clip(0) * 86400 * (part.mjd[0] < mjd_of(glitch))
        assert part.residual_s == pytest.approx(-SPIN_UP * after_s, abs=1e-4)


def test_a_change_of_zero_within_an_observation_is_taken_out_and_a_glitch_is_not(tmp_path):
    # Each range has its own zero, and these follow each other with no gap.
    pieces = [range(10_000), range(10_000, 30_000)]
    found = study(write_store(tmp_path, pieces, glitch=20_000, **NO_REFERENCES))
    [part] = residuals_of(found.timeline, [mjd_of(20_000)])
    assert part.jumps == 1
    assert np.abs(np.diff(part.residual_s)).max() < 3e-4
    assert part.residual_s[-1] < -5e-4


def test_a_span_that_the_events_chose_gets_no_p_of_its_own(tmp_path):
    nulls = [1000, 90_000, *range(50_000, 51_000, 100)]
    found = study(write_store(tmp_path, [range(100_000)], nulls, **NO_REFERENCES))
    assert (found.comparison.spans.chosen_by, found.comparison.contrast) == ("burst", None)
    assert "p\xa0" not in faint_pulses.spans(found)


@pytest.mark.parametrize("keep_s", [None, 1000])
def test_given_spans_count_only_live_time_also_after_retention(tmp_path, keep_s):
    observations = [range(34_000), range(MONTH, MONTH + 13_424)]
    nulls, vetoed = range(1000, 7000, 1000), [range(20_000, 21_558)]
    write_store(tmp_path, observations, nulls, vetoed, keep_s=keep_s, **NO_REFERENCES)
    found = study(tmp_path, (57000, 57001), (57020, 57040))
    assert [(c.events, round(c.live_s)) for c in found.comparison.counts] == [(6, 2900), (0, 1200)]
    assert found.comparison.more.live_s == pytest.approx((2900, 1200), abs=1)
    assert found.comparison.more.depths[-1].dips == 6
    assert "neither span has more dimmed pulses" in faint_pulses.spans(found)
    assert (found.removed_until_mjd is None) == (keep_s is None)
    with pytest.raises(InputError, match=r"no live time in --on; it runs from MJD 57000\.0"):
        study(tmp_path, (57005, 57006))


def test_frequent_nulls_in_whole_rotations_are_still_poisson(tmp_path):
    nulls = np.flatnonzero(np.random.default_rng(0).random(40_000) < 0.08)
    found = study(write_store(tmp_path, [range(40_000)], nulls, window_bins=20, **NO_REFERENCES))
    assert found.count.events == np.count_nonzero(np.diff(nulls) > 1) + 1
    assert f"and {len(nulls):,} null or quasi-null events" in summary.headline(found)
    assert "each run of adjacent events counted as one" in summary.flicker(found)
    assert found.waiting.pattern == "poisson"
    assert (len(found.events.listed), len(found.events.drawn)) == (200, 24)


def test_a_store_that_is_being_written_is_empty_at_first(tmp_path):
    with (
        open_store(tmp_path, Run("run", "a stream", Settings())),
        pytest.raises(InputError, match="no rotation yet"),
    ):
        study(tmp_path)


def test_a_pulse_that_widens_at_the_glitch_is_reported(tmp_path):
    found = study(write_store(tmp_path, [range(12_000)], glitch=6000, widens_at=6000))
    assert "width β changes at the glitch" in summary.shape(found)
    assert np.median(found.shapes.series[-20:, 0]) == pytest.approx(1.3, abs=0.15)


def test_a_clock_that_steps_back_and_rotations_that_are_all_vetoed_still_give_a_page(tmp_path):
    write_store(tmp_path, [range(200)], vetoed=[range(200)], page=100)
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as db, db:
        [blob] = db.execute("SELECT records FROM pages WHERE first_pulse = 100").fetchone()
        records = np.frombuffer(blob, UNPOLARISED_ROTATION).copy()
        records["mjd"] -= 2
        db.execute("UPDATE pages SET records = ? WHERE first_pulse = 100", [records.tobytes()])
    page = page_of(study(tmp_path))
    assert "There was no live time" in page
    assert page.count("Not measured: there was no live time.") == 3
    assert "Only 0% of the observing time was live; chief loss: interference: hum." in page
    assert "2 observations end to end" in page
