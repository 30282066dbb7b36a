"""The frequency against time, which the status page and the report draw."""

import sqlite3
import tarfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import monitor
from monitor.store.reader import open_results
from monitor.store.track import track_of
from tests.report.stores import pipe_into_store
from tests.timing.nights import DAY_S, F0_HZ, F1_HZ_S, MJD, SITE, Sky

SIZE = 1.43e-6
NIGHTS_S = 50_000 + DAY_S * np.arange(4)


def track(folder, most_points=600):
    with open_results(folder) as results:
        return track_of(results, most_points)


def sides(found, mjd):
    return found.delta_nu_over_nu[found.mjd < mjd], found.delta_nu_over_nu[found.mjd >= mjd]


@pytest.mark.parametrize(
    ("after_s", "settings"),
    [(400, [SITE]), (400, []), (-30_000, [SITE])],
    ids=["in a visit", "with no site", "in a gap"],
)
def test_the_step_shows_as_soon_as_the_alert_is_raised(tmp_path, after_s, settings):
    glitch_s = NIGHTS_S[-1] + after_s
    chunks = Sky(glitch_s, SIZE).nights(*NIGHTS_S, length_s=600)
    found = track(pipe_into_store(tmp_path, chunks, *settings, until_alert=True))
    before, after = sides(found, MJD + (glitch_s - 30) / DAY_S)  # A TOA is a mean of a minute.
    assert after[-1] - before[-1] == pytest.approx(SIZE, abs=3 * found.error[-1])
    assert after[-1] - before[-1] > SIZE / 2
    assert np.ptp(before[-5:]) < SIZE / 5


def test_a_spoiled_model_a_step_in_phase_and_thinning_leave_the_glitch_where_it_is(tmp_path):
    sky = Sky(NIGHTS_S[-1] + 400, SIZE, step_at_s=NIGHTS_S[1] + 400)
    pipe_into_store(tmp_path, sky.nights(*NIGHTS_S, length_s=900), SITE)
    with closing(sqlite3.connect(tmp_path / "results.sqlite")) as db, db:
        db.execute("UPDATE toas SET frequency_hz = frequency_hz * 1.000005 WHERE number > 35")
        db.execute("DELETE FROM phase_steps")  # A step is logged only some minutes after it.
        db.execute("UPDATE toas SET ra_deg = NULL, dec_deg = NULL")  # As before format 7.
    found = track(tmp_path)
    before, after = sides(found, MJD + sky.glitch_s / DAY_S)
    assert before == pytest.approx(0, abs=2e-7)
    assert after == pytest.approx(SIZE, abs=2e-7)
    assert found.latest_hz == pytest.approx(F0_HZ * (1 + SIZE) + F1_HZ_S * sky.glitch_s, rel=2e-7)
    thinned = track(tmp_path, 8)
    assert len(thinned.mjd) < len(found.mjd)
    assert np.sort(np.abs((thinned.mjd - MJD) * DAY_S - sky.glitch_s))[1] < 65


@pytest.mark.slow
def test_both_real_steps_of_molonglo_are_at_the_first_toa_after_their_gaps(real_data, tmp_path):
    model = {"pulsar.ephemeris": real_data / "timing/vela-2014.par"}
    monitor.replay(real_data / "timing/vela-utmost.tim", tmp_path / "out", settings=model)
    found = track(tmp_path / "out", 200)
    steps = np.diff(found.delta_nu_over_nu)
    large = np.flatnonzero(np.abs(steps) > 4e-7)
    assert found.mjd[large + 1] == pytest.approx([57734.5911, 58524.5508], abs=1e-3)
    assert steps[large] == pytest.approx([1.43e-6, 2.5e-6], rel=0.1)


def test_the_real_residuals_of_2016_step_at_the_glitch(real_data, tmp_path):
    monitor.replay(real_data / "vela-2016/residuals.csv", tmp_path / "out", residual_unit="ns")
    before, after = sides(track(tmp_path / "out"), 57734.4849906)
    assert before == pytest.approx(0, abs=1e-7)
    assert after == pytest.approx(SIZE, abs=1e-7)


@pytest.mark.parametrize("version", range(3, 8))
def test_each_released_format_has_a_track(tmp_path, version):
    with tarfile.open(Path(__file__).parent / f"released/format-{version}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    found = track(tmp_path / "survey")
    assert found.delta_nu_over_nu == pytest.approx([0, 0], abs=1e-6)
    assert found.latest_hz == pytest.approx(11.187, abs=1e-3)
