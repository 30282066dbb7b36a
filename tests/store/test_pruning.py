"""Retention spares the rotations about each alert, and every reader copes with the holes."""

import json
import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from monitor.report.study import study_of
from monitor.store import pruning
from monitor.store.reader import open_results
from monitor.store.schema import FILE_NAME
from tests.report import stores
from tests.solution.rises import stored_pulses
from tests.store.test_store import ALERT, PERIOD_S, findings, pages, time_by_cause, write
from tests.streams import cut, simulate

HOUR = round(3600 / PERIOD_S)


def kept(folder):
    with open_results(folder) as results:
        return np.concatenate(list(results.pulses()))


def alert_at(pulse):
    return replace(ALERT, id=str(pulse), trigger_mjd=6e4 + pulse * PERIOD_S / 86400)


def test_an_hour_either_side_of_each_alert_stays_across_restarts(tmp_path):
    triggers = 2 * HOUR + 100, 6 * HOUR + 100
    for hour in range(12):
        # Each alert comes 50 minutes late.
        alerts = tuple(alert_at(pulse) for pulse in triggers if pulse // HOUR == hour)
        starts = range(hour * HOUR, (hour + 1) * HOUR, HOUR // 6)
        parts = [findings(range(at, at + HOUR // 6)) for at in starts]
        parts[-1] = replace(parts[-1], alerts=alerts)
        write(tmp_path, *parts, keep_s=pruning.LEAST_KEPT_S)
    spans = (6, 19), (30, 43), (60, 72)
    expected = [np.arange(first * HOUR // 6, stop * HOUR // 6) for first, stop in spans]
    assert np.array_equal(kept(tmp_path)["pulse"], np.concatenate(expected))
    assert time_by_cause(tmp_path) == {"live": (12 * HOUR, 12 * 3600)}


def test_a_rotation_lost_just_after_a_hole_is_missing_at_its_own_time(tmp_path):
    first = findings(range(16), alerts=(alert_at(0),))
    later = (findings(range(at, at + 16), start_mjd=6e4 + 9) for at in (16, 34))
    write(tmp_path, first, *later, keep_s=1)
    rows = kept(tmp_path)
    assert rows["pulse"].tolist() == [*range(16), *range(32, 50)]
    assert rows["mjd"][16] == pytest.approx(6e4 + 9 + 32 * PERIOD_S / 86400, abs=1e-9)


def test_the_pages_that_were_spared_cost_later_commits_nothing(tmp_path):
    def steps_of_pruning(folder, spared):
        first = findings(range(16), alerts=(alert_at(0),))
        write(folder, first, *pages(16, 16 * spared), keep_s=10)
        steps = []
        with closing(sqlite3.connect(folder / FILE_NAME)) as db:
            db.set_progress_handler(lambda: steps.append(1), 1)
            pruning.prune(db, np.inf)
        return len(steps)

    assert steps_of_pruning(tmp_path / "many", 1000) == steps_of_pruning(tmp_path / "few", 20)


def test_a_report_counts_live_time_and_places_events_rightly_beside_a_hole(tmp_path):
    nights = [range(night * 1_000_000, night * 1_000_000 + 10_000) for night in range(3)]
    nulls = [night[5000] for night in nights]
    stores.write_store(tmp_path, nights, nulls, glitch=100, keep_s=500, page=1000)
    with open_results(tmp_path) as results:
        study = study_of(results)
        specimens = {row["pulse"] // 1_000_000 for row in results.rows("SELECT * FROM specimens")}
    assert specimens == {0, 2}
    assert study.removed_until_mjd == study.timeline.start_mjd[1]
    assert np.isfinite(study.timeline.place_of(study.events.standing)).tolist() == [1, 0, 1]
    quarter_mjd = study.timeline.start_mjd[0] + 2500 * stores.PERIOD_S / 86400
    assert study.clock.live_at(quarter_mjd) == pytest.approx(2500 * stores.PERIOD_S, abs=1)


@pytest.mark.slow
def test_a_daemon_that_keeps_a_minute_still_has_the_pulses_of_its_glitch(daemon, exported, cli):
    """The pulsar is slow, so that hours are few rotations."""
    period_s = 1.0
    glitch = {"epoch_s": 5400, "delta_nu_over_nu": 1e-5}
    keys = {"period_s": period_s, "nbin": 256, "lost_fraction": 0}
    chunks = list(cut(simulate(duration_s=18_000, glitch=glitch, **keys), [120]))
    settings = f"storage.keep_pulses_days={60 / 86400}", f"pulsar.period={period_s}"
    for part in chunks[: len(chunks) // 2], chunks[len(chunks) // 2 :]:
        live = daemon(*settings, "pulsar.name=simulated")
        live.push(part)
        status, history = live.get("/page/history.json")
        live.stop()
    assert status == 200
    assert json.loads(history)["hour"]["live_share"] > 0.9
    rows = exported(live.out, "pulses")
    assert "missing" not in {row["status"] for row in rows}
    time_s = period_s * np.array([int(row["pulse"]) for row in rows])
    [hole] = np.flatnonzero(np.diff(time_s) > period_s)
    ends_s = time_s[[0, hole, hole + 1, -1]]
    assert ends_s == pytest.approx([1800, 9000, 10_800, 18_000], abs=150)
    assert stored_pulses(live.out).time_s[[0, -1]] == pytest.approx([-3600, 3600], abs=1)
    cli("report", live.out)
    assert "except within an hour of an alert" in (live.out / "report.html").read_text()
