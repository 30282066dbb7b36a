"""However a survey's nights come, its results are a fresh survey's; and no more is done anew."""

import itertools
import json
import os
import random
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

from monitor.archive.survey import scan, tasks
from monitor.pipeline import Pipeline
from monitor.store.reader import open_results
from tests.archive.surveys import (
    AT_PARKES,
    FILES_S,
    FLAGS,
    deliver,
    differences,
    everything,
    survey,
    without_workers,
)
from tests.processes import in_process
from tests.timing.nights import DAY_S, F0_HZ, MJD, PERIOD_S


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    without_workers(monkeypatch)
    monkeypatch.setattr(tasks, "_PIECE_ROTATIONS", 2048)  # So that a night is several pieces.


@pytest.fixture
def data(tmp_path):
    (tmp_path / "data").mkdir()
    return tmp_path / "data"


@pytest.fixture
def as_if_fresh(data, tmp_path):
    """Run the survey again, beside a fresh one, and give the tables on which they agree."""

    def check(*flags):
        shutil.rmtree(tmp_path / "fresh", ignore_errors=True)
        assert survey(data, tmp_path / "out", *flags) == survey(data, tmp_path / "fresh", *flags)
        tables = everything(tmp_path / "out")
        assert not differences(tables, everything(tmp_path / "fresh"))
        return tables

    return check


@pytest.fixture
def stored(monkeypatch):
    """The day of each observation that goes through timing and the alerter."""
    days = []
    feed_findings = Pipeline.feed_findings

    def counting(pipeline, findings):
        days.extend([int(findings.verdicts["mjd"][0]) - MJD] * findings.opens)
        return feed_findings(pipeline, findings)

    monkeypatch.setattr(Pipeline, "feed_findings", counting)
    return days


def in_lots(names, seed, most=2):
    """Shuffled, and a few at a time."""
    chance, names = random.Random(seed), [*names]
    chance.shuffle(names)
    while names:
        yield [names.pop() for _ in range(min(chance.randint(1, most), len(names)))]


def spoil(data, name, later_s):
    """Some time into that night, a file whose headers are good and which fails as it is judged."""
    day, start_s = divmod(FILES_S[name][0] + later_s, DAY_S)
    lines = []
    for turn in range(20):
        lines += [f"# {MJD + day} {start_s + turn * PERIOD_S} {PERIOD_S} 1 1376 68 256 7 1 Vela"]
        lines += [f"{i + 1} {'x' if (turn, i) == (15, 9) else i % 7}" for i in range(256)]
    (data / f"bad-{name}.asc").write_text("\n".join([*lines, ""]))


@pytest.mark.slow
def test_night_after_night_gives_the_tables_of_replay(nights, data, tmp_path, as_if_fresh):
    for name in FILES_S:
        deliver(nights, data, name)
        survey(data, tmp_path / "out", *AT_PARKES)
    tables = as_if_fresh(*AT_PARKES)
    assert not in_process("replay", *data.glob("*.npy"), "--out", tmp_path / "one", *AT_PARKES)[0]
    # Replay cuts its pages elsewhere, and the sums of `sensitivity` are rounded page by page.
    own = {"runs", "snapshot", "pages", "sensitivity"}
    assert set(differences(tables, replayed := everything(tmp_path / "one"))) <= own
    assert tables["sensitivity"] == [pytest.approx(row) for row in replayed["sensitivity"]]

    # The nights do hold what could go wrong.
    empty = ["follow_ups", "outbox", "late_vetoes", "faults", "fault_tallies"]
    empty += ["acts", "states"]
    assert [name for name, rows in tables.items() if not rows] == empty
    alerts = pd.DataFrame(tables["alerts"]).assign(night=lambda a: a.mjd.astype(int))
    glitches = alerts.query("level == 'glitch' and record_number == 1")
    assert {*glitches.gap_start_mjd.isna()} == {False, True}
    assert {*alerts.groupby("id").filter(lambda a: a.night.nunique() > 1).level} >= {
        "warning",
        "glitch",
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 5))]
)
def test_so_does_any_order_of_arrival(nights, data, tmp_path, as_if_fresh, seed):
    for lot in in_lots(FILES_S, seed):
        deliver(nights, data, *lot)
        survey(data, tmp_path / "out", *AT_PARKES)
    as_if_fresh(*AT_PARKES)


@pytest.mark.slow
def test_the_report_is_the_same_too(nights, data, tmp_path):
    deliver(nights, data, "0", "2")
    survey(data, tmp_path / "out", *AT_PARKES)
    deliver(nights, data, "1a")
    pages = []
    for out in (tmp_path / "out", tmp_path / "fresh"):
        survey(data, out, *AT_PARKES)
        assert not in_process("report", out)[0]
        pages.append((out / "report.html").read_text())
    assert len({*pages}) == 1


def test_a_night_costs_only_itself_and_those_after_it(nights, data, tmp_path, stored):
    def days_stored(*names, flags=()):
        deliver(nights, data, *names)
        stored.clear()
        survey(data, tmp_path / "out", *FLAGS, *flags)
        return stored

    assert days_stored("1a", "3") == [1, 3]
    assert days_stored("4a") == [4]
    assert days_stored("4b") == [4]
    assert days_stored() == []
    assert days_stored("2") == [2, 3, 4]
    spoil(data, "1a", 150)
    assert days_stored() == []
    assert days_stored(flags=("--set", "alerts.quiet_s=50")) == [1, 2, 3, 4]


def test_nor_is_a_known_file_looked_at_closely_again(nights, data, tmp_path, monkeypatch):
    deliver(nights, data, "1a", "4a")
    survey(data, tmp_path / "out")
    deliver(nights, data, "3")
    asked = []
    monkeypatch.setattr(scan, "is_companion", lambda path: asked.append(path.name))
    survey(data, tmp_path / "out")
    assert asked == ["3.npy"]


def test_each_night_is_stored_before_the_next_is_judged_though_one_fails(
    nights, data, tmp_path, stored, monkeypatch
):
    def analyse(observation, **how):
        seen.append((observation.paths[0].stem, [*stored]))
        return tasks.analyse(observation, **how)

    seen = []
    monkeypatch.setattr("monitor.archive.survey.run.analyse", analyse)
    deliver(nights, data, "1a", "3", "4a")
    spoil(data, "3", 100)
    survey(data, tmp_path / "out")
    assert seen == [("1a", []), ("3", [1]), ("3", [1]), ("4a", [1, 3])]


def test_files_that_change_fail_or_move_and_settings_that_change(
    nights, data, tmp_path, as_if_fresh
):
    def rename(old, new):
        for suffix in (".npy", ".npy.json"):
            (data / f"{old}{suffix}").rename(data / f"{new}{suffix}")

    def rewrite(name, content):
        (data / name).unlink()  # It is a link.
        (data / name).write_text(content)

    def redate(name, days):
        notes = json.loads((data / f"{name}.npy.json").read_text())
        rewrite(f"{name}.npy.json", json.dumps(notes | {"start_mjd": notes["start_mjd"] + days}))

    deliver(nights, data, "1a", "3", "4a")
    survey(data, tmp_path / "out", *FLAGS)
    for change in (
        lambda: rename("3", "moved"),
        lambda: [rename(*pair) for pair in (("1a", "x"), ("moved", "1a"), ("x", "moved"))],
        lambda: redate("1a", -3),
        lambda: spoil(data, "1a", 120),
        lambda: spoil(data, "4a", 5000),
        lambda: rewrite("4a.npy", "junk"),
    ):
        change()
        as_if_fresh(*FLAGS)
    as_if_fresh(*FLAGS, "--set", "alerts.quiet_s=20")
    as_if_fresh(*AT_PARKES)


def test_a_given_start_goes_to_the_first_night_that_can_be_read(nights, data, as_if_fresh):
    deliver(nights, data, "3", "4a")
    as_if_fresh("--start-mjd", 58000)
    spoil(data, "0", 0)
    deliver(nights, data, "1a")
    assert as_if_fresh("--start-mjd", 58000)["tallies"][0]["hour"] == 58000 * 24


def test_a_night_that_has_gone_to_tape_still_counts(nights, data, tmp_path):
    deliver(nights, data, "1a", "3", "4a")
    survey(data, tmp_path / "fresh", *FLAGS)
    for name in ("3", "4a", "1a"):
        shutil.rmtree(data)
        deliver(nights, data, name)
        survey(data, tmp_path / "out", *FLAGS)
    assert not differences(everything(tmp_path / "out"), everything(tmp_path / "fresh"))


def test_nights_with_no_time_share_their_hours(nights, data, tmp_path):
    """Each begins at 0, and is an observation of its own once the one before it has gone."""

    def staged(out, *names):
        for name in names:
            os.link(nights / f"{name}.npy", data / f"{name}.npy")
            survey(data, out)
            (data / f"{name}.npy").unlink()
        return everything(out)

    orders = (("1a", "3", "4a"), ("1a", "4a", "3"))
    assert not differences(*(staged(tmp_path / order[-1], *order) for order in orders))


def test_no_checkpoint_of_another_release_is_read(nights, data, tmp_path, stored, monkeypatch):
    deliver(nights, data, "1a", "3")
    with monkeypatch.context() as other:
        other.setattr("monitor.archive.survey.writer._edition", lambda: "another")
        survey(data, tmp_path / "out", *FLAGS)
    with closing(sqlite3.connect(tmp_path / "out/results.sqlite")) as connection, connection:
        connection.execute("UPDATE snapshot SET value = 'of another meaning'")
    deliver(nights, data, "4a")
    for out in ("out", "fresh"):
        stored.clear()
        survey(data, tmp_path / out, *FLAGS)
        assert stored == [1, 3, 4]
    assert not differences(everything(tmp_path / "out"), everything(tmp_path / "fresh"))


def test_results_that_were_removed_are_made_again_whatever_journal_is_left(nights, data, tmp_path):
    deliver(nights, data, "3")
    survey(data, out := tmp_path / "out")
    with open_results(out) as results:
        results.alerts()  # A reader keeps the journal from being emptied.
        deliver(nights, data, "1a")
        survey(data, out)
    before = everything(out)
    assert (out / "results.sqlite-wal").stat().st_size
    (out / "results.sqlite").unlink()
    survey(data, out)
    assert not differences(everything(out), before)


def arrive(source, data, out, seed, *flags):
    for lot in in_lots(sorted(path.stem for path in source.iterdir()), seed):
        deliver(source, data, *lot)
        survey(data, out, *flags)


def test_simulated_residuals_with_a_glitch(data, tmp_path, as_if_fresh):
    (source := tmp_path / "source").mkdir()
    chance = np.random.default_rng(0)
    for night in range(5):
        time_s = night * 5000 + np.arange(0, 1500, 30.0)
        residual_s = chance.normal(0, 2e-5, len(time_s)) - 1.4e-6 * (time_s - 12_000).clip(0)
        table = pd.DataFrame({"mjd": MJD + time_s / DAY_S, "residual": residual_s})
        table.to_csv(source / f"{night}.csv", index=False)
    flags = "--residual-unit", "s", "--period", 1 / F0_HZ
    arrive(source, data, tmp_path / "out", 0, *flags)
    assert as_if_fresh(*flags)["alerts"][0]["level"] == "glitch"


def test_real_toas_about_the_glitch_of_2016(real_data, data, tmp_path, as_if_fresh):
    (source := tmp_path / "source").mkdir()
    lines = (real_data / "timing/vela-utmost.tim").read_text().splitlines(keepends=True)
    toas = sorted((line for line in lines if " mo " in line), key=lambda line: line.split()[2])
    first_after = next(i for i, line in enumerate(toas) if float(line.split()[2]) > 57734.485)
    cuts = [first_after + count for count in (-40, -20, 0, 3, 20)]
    for first, stop in itertools.pairwise(cuts):
        (source / f"{first}.tim").write_text("".join(["FORMAT 1\n", *toas[first:stop]]))
    flags = "--set", f"pulsar.ephemeris={real_data / 'timing/vela-2014.par'}"
    arrive(source, data, tmp_path / "out", 1, *flags)
    assert as_if_fresh(*flags)["alerts"][-1]["level"] == "glitch"


@pytest.mark.slow
def test_the_real_residuals_of_2016(real_data, data, tmp_path, as_if_fresh):
    (source := tmp_path / "source").mkdir()
    pulses = pd.read_csv(real_data / "vela-2016/residuals.csv")
    time_s = (pulses.mjd - pulses.mjd[0]) * DAY_S
    for start_s in (0, 1600, 3200):
        part = pulses[time_s.between(start_s, start_s + 900)]
        part.to_csv(source / f"{start_s}.csv", index=False)
    arrive(source, data, tmp_path / "out", 1, "--residual-unit", "ns")
    assert as_if_fresh("--residual-unit", "ns")["alerts"][0]["level"] == "glitch"


def test_real_pulses_with_nulls(real_data, data, tmp_path, as_if_fresh):
    for name in ("PT0284_1441", "PT0272_1421", "PT0284_0611"):
        (data / f"{name}.asc").symlink_to(real_data / f"J1453-6413/{name}.asc")
        survey(data, tmp_path / "out")
    assert len(as_if_fresh()["events"]) > 20
