"""`replay --overwrite`, on simulated data."""

import sqlite3
from contextlib import closing

import pytest

import monitor
from monitor.settings.schema import Settings
from monitor.simulator.scenario import Scenario
from monitor.simulator.write import write_simulation
from monitor.store.schema import FORMAT_VERSION
from monitor.store.writer import Run, locked, open_store
from tests.formats.backends import NBIN, sky
from tests.formats.writers import flux_frame
from tests.processes import in_process


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """By the rotation of their null."""
    paths = {null: tmp_path_factory.mktemp("data") / "a.npy" for null in (100, 150)}
    for null, path in paths.items():
        events = [{"rotation": null, "kind": "full_null"}]
        write_simulation(Scenario(duration_s=20, nbin=256, events=events), path)
    return paths


@pytest.fixture
def out(files, tmp_path):
    monitor.replay(files[100], tmp_path / "out", overwrite=True)
    return tmp_path / "out"


def nulls(folder):
    return monitor.load_table(folder, "events").pulse.tolist()


def contents(folder):
    """Without the empty journal that any reader of SQLite leaves."""
    files = (
        path for path in folder.rglob("*") if not path.name.endswith(("-wal", "-shm", ".lock"))
    )
    return {path: path.is_file() and path.read_bytes() for path in files}


def test_it_replaces_the_results_and_nothing_else(cli, files, out):
    others = {
        out / name: name.encode() for name in ("report.html", "results.sqlite-backup", "a.csv")
    }
    for path, content in others.items():
        path.write_bytes(content)
    assert "or give --overwrite" in cli("replay", files[150], "--out", out, fails=True).stderr
    assert nulls(out) == [100]
    done = cli("replay", files[150], "--out", out, "--overwrite")
    assert "report.html is of the results that were replaced" in done.stderr
    assert nulls(out) == [150]
    assert contents(out).items() - others.items() == {
        (out / "results.sqlite", (out / "results.sqlite").read_bytes())
    }
    assert others.items() <= contents(out).items()


def test_so_does_the_python_api_while_someone_reads_the_old_ones(files, out):
    with pytest.raises(monitor.InputError, match="overwrite"):
        monitor.replay(files[150], out)
    with closing(sqlite3.connect(f"file:{out}/results.sqlite?mode=ro", uri=True)) as reader:
        reader.execute("BEGIN")
        assert reader.execute("SELECT pulse FROM events").fetchall() == [(100,)]
        monitor.replay(files[150], out, overwrite=True)
    assert nulls(out) == [150]


def test_the_old_results_stay_if_the_input_is_refused_or_fails_midway(out, tmp_path):
    frame = flux_frame(sky(dm=0).mean(axis=1).reshape(-1, NBIN)).astype({"flux": object})
    frame.loc[180 * NBIN, "flux"] = "x"
    frame.to_csv(tmp_path / "broken.csv", index=False)
    before = contents(out)
    for name in ("absent.npy", "broken.csv"):
        status, _, said = in_process("replay", tmp_path / name, "--out", out, "--overwrite")
        assert (status, name in said, contents(out)) == (1, True, before)


def test_and_at_ctrl_c(files, out, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    before = contents(out)
    monkeypatch.setattr("monitor.pipeline.Observer.flush", interrupt)
    assert in_process("replay", files[150], "--out", out, "--overwrite")[0] == 130
    assert contents(out) == before


def sql(statement):
    def change(folder):
        with closing(sqlite3.connect(folder / "results.sqlite")) as connection, connection:
            connection.execute(statement)

    return change


def drilled(folder):
    with open_store(folder / "drill", Run("run", "", Settings(), simulated=True)):
        pass


def only_begun_by_a_survey(folder):
    (folder / "results.sqlite").rename(folder / "survey.sqlite")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (sql("UPDATE runs SET command = 'run'"), "belongs to a daemon"),
        (sql("INSERT INTO runs VALUES (0, 'run', '', '', '', 0, '')"), "belongs to a daemon"),
        (sql("UPDATE runs SET command = 'survey'"), "belongs to a survey"),
        (sql("UPDATE runs SET command = 'demo'"), "belongs to a demo"),
        (drilled, "belongs to a daemon"),
        (only_begun_by_a_survey, "belongs to a survey"),
        (sql(f"PRAGMA user_version = {FORMAT_VERSION + 1}"), "upgrade glitch-monitor"),
        (sql("PRAGMA application_id = 1"), "glitch-monitor did not write it"),
        (lambda out: (out / "results.sqlite").write_text("notes " * 99), "not a database"),
    ],
)
def test_any_other_store_is_refused_and_the_flag_is_not_offered(files, out, change, cause):
    change(out)
    before = contents(out)
    status, _, said = in_process("replay", files[150], "--out", out, "--overwrite")
    assert (status, cause in said, contents(out)) == (1, True, before)
    assert "--overwrite" not in in_process("replay", files[150], "--out", out)[2]


def test_a_folder_that_is_being_written_is_refused(files, out):
    with locked(out):
        said = in_process("replay", files[150], "--out", out, "--overwrite")[2]
    assert "another glitch-monitor writes there" in said
    assert nulls(out) == [100]


@pytest.mark.slow
def test_a_real_daemons_folder_and_a_real_surveys_are_refused(cli, daemon, files, tmp_path):
    live = daemon()
    live.stop()
    cli("survey", files[100], "--out", tmp_path / "survey", "--workers", 1)
    for folder, owner in ((live.out, "daemon"), (tmp_path / "survey", "survey")):
        said = cli("replay", files[150], "--out", folder, "--overwrite", fails=True).stderr
        assert f"belongs to a {owner}" in said
    assert nulls(tmp_path / "survey") == [100]
