"""Wherever a survey stops, its results open and are whole, and the next run finishes them."""

import itertools
import resource
import shutil
import signal
import sqlite3
import subprocess
import sys

import pytest

from monitor.archive.grouping import Observation
from monitor.archive.survey.catalogue import Catalogue
from monitor.archive.survey.tasks import analyse, unpack
from monitor.formats.settings import read_options
from monitor.pipeline import Pipeline
from monitor.settings.schema import Settings
from monitor.store import checkpoints
from monitor.store.reader import open_results
from tests.archive.surveys import FLAGS, deliver, differences, everything, survey, without_workers
from tests.processes import in_process

# It dies just before its nth BEGIN or COMMIT, in the catalogue or in the results.
_KILLED = """
import itertools, os, signal, sqlite3, sys
from monitor.commands import main

def traced(*words, connect=sqlite3.connect, count=itertools.count(1), **options):
    def trace(statement):
        if statement.startswith(("BEGIN", "COMMIT")) and next(count) == int(sys.argv[1]):
            os.kill(os.getpid(), signal.SIGKILL)
    connection = connect(*words, **options)
    connection.set_trace_callback(trace)
    return connection

if __name__ == "__main__":
    sqlite3.connect = traced
    sys.exit(main(sys.argv[2:]))
"""


class Scene:
    """Nights 1 and 3 have been surveyed. Night 0 goes before them, and night 4 after."""

    def __init__(self, nights, folder):
        self.data, self.out, self._begun = folder / "data", folder / "out", folder / "begun"
        self._whole = []
        for name in ("1a", "3", "0", "4a"):
            deliver(nights, self.data, name)
            survey(self.data, folder / "each", *FLAGS)
            self._whole.append(everything(folder / "each"))
            if name == "3":
                shutil.copytree(folder / "each", self._begun)

    def begin(self):
        shutil.rmtree(self.out, ignore_errors=True)
        shutil.copytree(self._begun, self.out)
        return "survey", self.data, "--out", self.out, *FLAGS

    def check_and_finish(self):
        """Give how many of the two new nights the results had."""
        left = everything(self.out)
        [new] = [n for n in range(3) if {*differences(left, self._whole[1 + n])} <= {"runs"}]
        assert ("unfinished" in left["runs"][0]["source"]) == (new == 1)
        survey(self.data, self.out, *FLAGS)
        assert not differences(everything(self.out), self._whole[-1])
        return new


@pytest.fixture
def scene(nights, tmp_path, monkeypatch):
    without_workers(monkeypatch)
    return Scene(nights, tmp_path)


def fail_at(monkeypatch, call, error):
    calls = itertools.count()

    def failing(function):
        def run(*words):
            result = function(*words)
            if next(calls) == call:
                raise error
            return result

        return run

    monkeypatch.setattr(checkpoints, "append", failing(checkpoints.append))
    monkeypatch.setattr(Catalogue, "add_observation", failing(Catalogue.add_observation))


@pytest.mark.slow
def test_ctrl_c_or_an_error_of_the_disk_at_any_step(scene, monkeypatch):
    errors = itertools.cycle([(KeyboardInterrupt(), 130), (sqlite3.OperationalError("full"), 1)])
    left = set()
    for call, (error, status) in enumerate(errors):
        with monkeypatch.context() as patch:
            fail_at(patch, call, error)
            if not (ended := in_process(*scene.begin())[0]):
                break
        assert ended == status
        left.add(scene.check_and_finish())
    assert left == {0, 1}


def test_a_first_run_that_stops_before_its_first_night_is_stored(nights, tmp_path, monkeypatch):
    without_workers(monkeypatch)
    deliver(nights, data := tmp_path / "data", "3")
    with monkeypatch.context() as patch:
        fail_at(patch, 1, KeyboardInterrupt())
        assert in_process("survey", data, "--out", tmp_path / "out")[0] == 130
    assert not any(everything(tmp_path / "out").values())
    assert survey(data, tmp_path / "out") == survey(data, tmp_path / "fresh")


def test_a_reader_keeps_its_view_and_holds_nothing_up(scene):
    words = scene.begin()
    with open_results(scene.out) as results:
        before = results.time_by_cause(), results.dips().tobytes()
        assert not in_process(*words)[0]
        assert scene.check_and_finish() == 2
        assert (results.time_by_cause(), results.dips().tobytes()) == before


@pytest.mark.slow
def test_kill_9_at_each_transaction(scene):
    left = set()
    for statement in itertools.count(1):
        words = [sys.executable, "-c", _KILLED, statement, *scene.begin(), "--workers", 1]
        status = subprocess.run([*map(str, words)], capture_output=True).returncode
        assert status in (0, -signal.SIGKILL)
        left.add(scene.check_and_finish())
        if not status:
            break
    assert left >= {0, 2}


@pytest.mark.slow
@pytest.mark.parametrize("most_bytes", [100_000, 500_000, 900_000, 1_200_000])
def test_a_full_disk(cli, scene, most_bytes):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, most_bytes))

    said = cli(*scene.begin(), "--workers", 1, preexec_fn=limit, fails=True).stderr
    assert "cannot be written: the disk" in said
    scene.check_and_finish()


def test_no_kernel_of_the_writer_calls_back_into_python(nights):
    """Ctrl-C would be raised there, and numba would crash."""
    night = Observation((nights / "3.npy",), read_options(Settings()), 0.0)
    findings, called = unpack(analyse(night, Settings(), None).pieces[0]), set()
    Pipeline(Settings()).feed_findings(findings)  # It loads them.
    sys.setprofile(lambda frame, *_: called.add(frame.f_globals.get("__package__")))
    try:
        Pipeline(Settings()).feed_findings(findings)
    finally:
        sys.setprofile(None)
    assert "monitor.timing" in called
    assert not [name for name in called if str(name).startswith("numba")]
