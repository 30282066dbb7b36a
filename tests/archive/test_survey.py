import os
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import pytest

from monitor.simulator.scenario import Scenario
from monitor.simulator.write import write_simulation
from monitor.store.export import rows_of
from monitor.store.reader import open_results
from tests.processes import COMMAND, wait_for
from tests.streams import QUIET_WEEK

WEEK = ("--set", QUIET_WEEK)
# The second and third are one observation, and the last has a period of its own.
RECORDINGS = {
    "2016/a.npy": {"start_mjd": 57700.1},
    "2016/b1.npy": {"start_mjd": 57701.2, "phase": 0.2},
    "2016/b2.npy": {"start_mjd": 57701.2008, "phase": 0.2},
    "2017/c.npy": {"start_mjd": 57800.0, "nbin": 1024, "scale": 40},
    "2017/d.tim": {"start_mjd": 57800.1, "period_s": 0.0894},
}


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("archive")
    for seed, (name, keys) in enumerate(RECORDINGS.items()):
        (folder / name).parent.mkdir(exist_ok=True)
        events = [{"rotation": 100 + seed, "kind": "full_null"}]
        faults = [{"kind": "zeroed", "start_s": 30, "duration_s": 0.3}]
        keys = {"nbin": 512, "seed": seed, "events": events, "faults": faults} | keys
        write_simulation(Scenario(**keys), folder / name)
    return folder


def tables(folder):
    with open_results(folder) as results:
        kept = [
            list(results.rows(f"SELECT * FROM {t}")) for t in ("specimens", "tallies", "events")
        ]
        return [list(rows_of(results, name)) for name in ("pulses", "alerts")] + kept


def moved(replayed, *moves):
    """The same tables, with the beginnings of their events' paths changed."""
    *others, events = replayed
    for old, new in moves:
        events = [row | {"file": row["file"].replace(str(old), str(new))} for row in events]
    return [*others, events]


@pytest.fixture(scope="module")
def replayed(cli, archive, tmp_path_factory):
    folder = tmp_path_factory.mktemp("replayed")
    summary = cli("replay", *(archive / name for name in RECORDINGS), "--out", folder, *WEEK).stdout
    assert "WARNING" in summary
    with open_results(folder) as results:
        assert len(results.event_runs()) == len(RECORDINGS)
    return tables(folder)


@contextmanager
def running(*command):
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([*map(str, command)], **quiet) as process:
        try:
            yield process
        finally:
            process.kill()


def descendants(pid):
    with suppress(OSError):
        for children in Path(f"/proc/{pid}/task").glob("*/children"):
            for child in map(int, children.read_text().split()):
                yield from (child, *descendants(child))


def judging(pids):
    """A process that has loaded NumPy's FFT, which only judging does."""
    for pid in pids:
        with suppress(OSError):
            if "pocketfft" in Path(f"/proc/{pid}/maps").read_text():
                return pid
    return None


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 2])
def test_a_survey_gives_the_tables_of_replay(cli, archive, replayed, tmp_path, workers):
    summary = cli("survey", archive, "--out", tmp_path, "--workers", workers, *WEEK).stdout
    assert "4 new of 4 observation" in summary
    assert "could not be read" not in summary
    assert tables(tmp_path) == replayed


@pytest.mark.slow
def test_a_worker_that_is_killed_changes_nothing(archive, replayed, tmp_path):
    with running(*COMMAND, "survey", archive, "--out", tmp_path, "--workers", 2, *WEEK) as survey:
        os.kill(wait_for(lambda: judging(list(descendants(survey.pid))[2:])), signal.SIGKILL)
        assert survey.wait(300) == 0
    assert tables(tmp_path) == replayed


@pytest.mark.slow
def test_a_dask_cluster_gives_them_too_though_a_worker_is_killed(archive, replayed, tmp_path):
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=0, **loopback) as cluster:
        address = cluster.scheduler_address
        worker = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--no-nanny"]
        worker += ["--nthreads", 1, "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
        with running(*worker) as one, running(*worker) as other:
            cluster.wait_for_workers(2)
            words = ["survey", archive, "--out", tmp_path, "--scheduler", address, *WEEK]
            with running(*COMMAND, *words) as survey:
                os.kill(wait_for(lambda: judging([one.pid, other.pid])), signal.SIGKILL)
                assert survey.wait(300) == 0
    assert tables(tmp_path) == replayed


@pytest.mark.slow
def test_an_interrupted_survey_goes_on_and_leaves_no_worker_behind(
    cli, archive, replayed, tmp_path
):
    def judged():
        uri = f"file:{tmp_path}/survey.sqlite?mode=ro"
        with suppress(sqlite3.Error), closing(sqlite3.connect(uri, uri=True)) as catalogue:
            return catalogue.execute("SELECT count(*) FROM observations").fetchone()[0]

    with running(*COMMAND, "survey", archive, "--out", tmp_path, "--workers", 1, *WEEK) as survey:
        wait_for(judged)
        workers = list(descendants(survey.pid))
    wait_for(lambda: not judging(workers))
    assert "4 new" not in cli("survey", archive, "--out", tmp_path, *WEEK).stdout
    assert tables(tmp_path) == replayed


@pytest.mark.slow
def test_ctrl_c_while_the_workers_start_ends_it_quietly(archive, tmp_path):
    command = [*COMMAND, "survey", archive, "--out", tmp_path]
    with subprocess.Popen(command, stderr=subprocess.PIPE, start_new_session=True) as survey:
        wait_for(lambda: len(list(descendants(survey.pid))) > 1)
        os.killpg(survey.pid, signal.SIGINT)
        assert (survey.communicate()[1], survey.returncode) == (b"", 130)


@pytest.mark.slow
def test_a_second_run_takes_only_new_files_and_bad_ones_are_listed(
    cli, archive, replayed, tmp_path
):
    data, out = tmp_path / "data", tmp_path / "data/results"
    shutil.copytree(archive, data)
    for name in ("2016/a.npy", "2016/b2.npy"):
        (data / name).rename(data / f"{name}.part")
    assert "3 new of 3" in cli("survey", data, "--out", out, *WEEK).stdout

    for name in ("2016/a.npy", "2016/b2.npy"):
        (data / f"{name}.part").rename(data / name)
    (data / "2017/c.npy").unlink()  # What was judged stays, though the file has gone to tape.
    (data / "junk.npy").write_bytes(b"junk")
    # This one fails only once it is being judged, in the middle of a good observation.
    lines = [
        f"{57701.2004 + i * 1e-8:.10f},{'x' if i == 700 else i % 7},{i // 100}" for i in range(900)
    ]
    (data / "broken.csv").write_text("\n".join(["time,flux,pulse_number", *lines, ""]))
    summary = cli("survey", data, "--out", out, *WEEK).stdout
    assert "2 new of 4" in summary
    assert [Path(line.split(":")[0]).name for line in summary.splitlines()[-2:]] == [
        "broken.csv",
        "junk.npy",
    ]
    assert tables(out) == moved(replayed, (archive, data))

    for setting, said in (("confirm.min_snr=8", "= 0.0"), ("pulsar.dm=67.97", "that of each file")):
        assert said in cli("survey", data, "--out", out, "--set", setting, fails=True).stderr


@pytest.mark.slow
def test_an_archive_that_is_staged_in_batches_keeps_every_event(cli, archive, tmp_path):
    def events_after(*names):
        for name in names:
            for file in archive.glob(f"2016/{name}*"):
                shutil.copy2(file, data)
        cli("survey", data, "--out", tmp_path / "out", "--workers", 1)
        with open_results(tmp_path / "out") as results:
            return [round(run["mjd"], 1) for run in results.event_runs()]

    (data := tmp_path / "data").mkdir()
    assert events_after("a.npy", "b1.npy") == [57700.1, 57701.2]
    (data / "b1.npy").unlink()
    header = data / "a.npy.json"
    header.write_text(header.read_text().replace("57700.1", "57800.1"))
    assert events_after("b2.npy") == [57701.2, 57701.2, 57800.1]
    assert events_after("b1.npy") == [57701.2, 57701.2, 57800.1]


@pytest.mark.slow
def test_files_that_were_moved_are_not_counted_twice(cli, archive, replayed, tmp_path):
    def survey():
        said = cli("survey", data, "--out", tmp_path / "out", "--workers", 1, *WEEK).stdout
        assert tables(tmp_path / "out") == moved(replayed, *moves)
        return said

    shutil.copytree(archive, data := tmp_path / "data")
    moves = [(archive, data)]
    survey()
    (data / "2016").rename(data / "old")
    moves.append((data / "2016", data / "old"))
    assert "0 new of 4" in survey()

    shutil.copyfile(data / "2017/d.tim", data / "copy.tim")
    (data / "2017/d.tim").unlink()
    moves.append((data / "2017/d.tim", data / "copy.tim"))
    assert "1 new of 4" in survey()

    (data / "2017/c.npy").unlink()
    write_simulation(Scenario(start_mjd=57800.0001, duration_s=20, nbin=512), data / "part.npy")
    assert "part.npy: its time was already judged, with the lost" in survey()


@pytest.mark.slow
def test_a_daemon_takes_its_background_from_a_survey(cli, daemon, archive, tmp_path):
    cli("survey", archive, "--out", tmp_path / "survey")
    live = daemon(f"alerts.background.survey={tmp_path / 'survey'}")
    wait_for(lambda: live.metric("background_events") == len(RECORDINGS))
    assert live.metric("background_live_seconds") == pytest.approx(1200 + 5 * 59, abs=5)


@pytest.mark.slow
def test_other_results_and_an_empty_folder_are_refused(cli, archive, tmp_path):
    cli("replay", archive / "2016/a.npy", "--out", tmp_path / "replay")
    assert "no survey" in cli("survey", archive, "--out", tmp_path / "replay", fails=True).stderr
    (tmp_path / "empty").mkdir()
    assert (
        "no recording"
        in cli("survey", tmp_path / "empty", "--out", tmp_path / "out", fails=True).stderr
    )
