import json
import logging
import signal
import subprocess
import time

import numpy as np
import pytest
import zmq

from monitor.formats import ReadOptions
from monitor.zeromq import follow as follow_module
from monitor.zeromq import watch_folder as folder_module
from monitor.zeromq.follow import follow
from monitor.zeromq.watch_folder import Folder
from tests.ephemeris.sky import F0_HZ, MJD, TSAMP_S, flux_of, observe
from tests.formats.backends import DM, NULLS, digitise, sky, write_filterbank
from tests.formats.writers import PERIOD_S, write_presto, write_tim
from tests.processes import COMMAND, in_process, wait_for


def write_part(path, flux, first, stop):
    return write_tim(path, flux[first:stop], tstart=MJD + first * TSAMP_S / 86400, tsamp=TSAMP_S)


@pytest.fixture
def follower(tmp_path):
    started = []

    def start(endpoint, socket="pull"):
        (incoming := tmp_path / "in").mkdir()
        words = "send", "--follow", incoming, "--to", endpoint, "--set", f"ingest.socket={socket}"
        with (log := tmp_path / "send.log").open("w") as file:
            command = [*COMMAND, *words, "--set", "ingest.bind=true"]
            started.append(subprocess.Popen(command, stderr=file))
        wait_for(lambda: "Following" in log.read_text())
        return started[0], incoming, log

    yield start
    for process in started:
        process.kill()
        process.wait()


def test_a_followed_folder_reaches_the_daemon_as_one_observation(daemon, follower, exported):
    flux = flux_of(observe(0, 40, nulls=[111, 223, 400]))
    monitor = daemon(f"pulsar.period={1 / F0_HZ!r}", "ingest.idle_s=60")
    process, incoming, log = follower(monitor.endpoint)
    write_part(incoming / "a.tim", flux, 0, 50_000)
    write_part(incoming / ".b.tim.Xy12", flux, 48_000, 100_000).rename(incoming / "b.tim")
    (incoming / "broken.tim").write_bytes(b"\x01" * 99)
    wait_for(lambda: "Sent b.tim" in log.read_text())
    write_part(incoming / "c.tim", flux, 100_000, 125_000)
    write_part(incoming / "d.tim", flux, 150_000, 200_000)
    wait_for(lambda: "Sent d.tim" in log.read_text())
    process.terminate()
    assert process.wait(60) == 0
    wait_for(lambda: monitor.metric("rotations_total") > 430)
    assert monitor.metric("messages_rejected_total") == 0
    assert monitor.metric("lost_rotations_total") == 57
    monitor.stop()
    assert [(e["pulse"], e["veto"]) for e in exported(monitor.out, "events")] == [
        (pulse, "") for pulse in ("111", "223", "400")
    ]
    assert log.read_text().count("passed over") == 1


@pytest.mark.slow
def test_nulls_in_a_growing_file_are_found_at_once_and_as_in_a_replay(
    daemon, follower, exported, tmp_path
):
    settings = f"pulsar.period={PERIOD_S!r}", f"pulsar.dm={DM}"
    source = write_filterbank(tmp_path / "a.fil", digitise(sky(), 4), 4)
    data = source.read_bytes()
    monitor = daemon(*settings, "ingest.idle_s=0.5")
    _, incoming, log = follower(monitor.endpoint)
    with (incoming / "a.fil").open("wb", buffering=0) as file:
        file.write(data[: len(data) // 2 + 1])
        wait_for(lambda: f"pulse {NULLS[0]}," in monitor.log)
        time.sleep(1)  # The sender has said that a write of this size may be followed by a pause.
        file.write(data[len(data) // 2 + 1 :])
    wait_for(lambda: "Sent a.fil" in log.read_text())
    wait_for(lambda: monitor.metric("rotations_total") > 175)
    monitor.stop()
    overrides = [word for setting in settings for word in ("--set", setting)]
    assert in_process("replay", source, "--out", tmp_path / "replay", *overrides)[0] == 0
    for table in ("pulses", "toas", "alerts"):
        assert exported(monitor.out, table) == exported(tmp_path / "replay", table)
    events = exported(monitor.out, "events")
    assert [int(event["pulse"]) for event in events] == NULLS
    no_file = {"file": "", "file_pulse": ""}  # A stream does not name its files.
    assert events == [event | no_file for event in exported(tmp_path / "replay", "events")]


@pytest.mark.slow
def test_a_file_that_comes_while_the_monitor_is_away_waits_for_it(follower, tmp_path):
    def first_offset():
        with zmq.Context() as context, context.socket(zmq.SUB) as socket:
            socket.linger, socket.rcvtimeo = 0, 60_000
            socket.subscribe("")
            socket.bind(endpoint)
            return json.loads(socket.recv_multipart()[1])["offset"]

    _, incoming, log = follower(endpoint := f"ipc://{tmp_path}/stream", "sub")
    write_part(incoming / "a.tim", np.ones(200), 0, 100)
    assert first_offset() == 0
    waits = log.read_text().count("Waiting")
    write_part(incoming / "b.tim", np.ones(200), 100, 200)
    wait_for(lambda: log.read_text().count("Waiting") > waits)
    assert first_offset() == 100


@pytest.mark.long
def test_sigterm_ends_it_though_no_monitor_takes_the_data(follower, tmp_path):
    with zmq.Context() as context, context.socket(zmq.PULL) as socket:
        socket.rcvhwm, socket.linger = 1, 0
        socket.bind(endpoint := f"ipc://{tmp_path}/stalled")
        process, incoming, log = follower(endpoint)
        write_part(incoming / "a.tim", np.ones(1 << 23), 0, None)
        assert json.loads(socket.recv_multipart()[1])["offset"] == 0
        process.send_signal(signal.SIGTERM)
        assert process.wait(60) == 0
    assert "Traceback" not in log.read_text()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(folder_module, "_SETTLED_S", 0)
    monkeypatch.setattr(follow_module, "_LOOK_S", 0)
    return Folder(tmp_path)


@pytest.fixture
def sent(folder, caplog, monkeypatch):
    """Do each step, let the folder be looked at, and give (offset, length, seconds) of all sent."""
    monkeypatch.setattr(logging.getLogger("monitor"), "propagate", True)

    def run(*steps, start_mjd=None):
        left, completed = [*steps, lambda: None], folder.completed
        monkeypatch.setattr(folder, "completed", lambda: (left.pop(0)(), completed())[1])
        chunks = follow(folder, [], ReadOptions(0.1, start_mjd=start_mjd), lambda: not left)
        return [(chunk.offset, len(chunk.flux), round(chunk.seconds, 4)) for chunk in chunks]

    return run


def test_a_file_is_complete_once_it_is_closed_named_and_has_its_partner(folder, tmp_path):
    for name in ("a.fil.tmp", "a.part", ".a.fil", "a.fil~"):
        (tmp_path / name).write_text("x")
    series = write_presto(tmp_path / "a.dat", np.ones(99))
    info = series.with_suffix(".inf").rename(tmp_path / "a.inf.tmp")
    (tmp_path / "b10.fil").write_text("x")
    with (tmp_path / "b9.fil").open("wb", buffering=0) as file:
        file.write(b"x")
        assert folder.completed() == []
    assert [path.name for path in folder.completed()] == ["b9.fil", "b10.fil"]
    info.rename(series.with_suffix(".inf"))
    assert folder.completed() == [series]
    assert folder.completed() == []


def test_files_go_in_time_order_and_nothing_goes_twice(sent, tmp_path, caplog):
    def part(name, first, stop):
        return write_part(tmp_path / name, np.ones(9000), first, stop)

    assert sent(
        lambda: (part("z.tim", 0, 2000), part("a.tim", 1000, 3000)),
        lambda: part("a.tim", 1000, 4000),
        lambda: part("late.tim", 500, 900),
        lambda: write_tim(tmp_path / "wild.tim", np.ones(99), tstart=99_000.0, tsamp=TSAMP_S),
        lambda: part("gap.tim", 6000, 7000),
    ) == [(0, 2000, 0), (2000, 1000, 0.4), (3000, 1000, 0.6), (6000, 1000, 1.2)]
    assert "late.tim: all of it is earlier" in caplog.text
    assert "wild.tim: it is dated in the future" in caplog.text


def test_files_with_no_start_time_follow_on_and_do_not_mix_with_others(sent, tmp_path, caplog):
    def stack(name, rows):
        np.save(tmp_path / name, np.ones((rows, 64), np.float32))

    assert sent(
        lambda: (stack("p10.npy", 20), stack("p9.npy", 10)),
        lambda: write_tim(tmp_path / "timed.tim", np.ones(99)),
        lambda: stack("p10.npy", 25),
        start_mjd=MJD + 0.5,
    ) == [(0, 10, 43200), (10, 20, 43201), (30, 5, 43203)]
    assert "timed.tim: it has a start time" in caplog.text


def test_old_files_are_left_alone(tmp_path, folder, monkeypatch):
    (tmp_path / "old.fil").write_text("x")
    monkeypatch.setattr(folder_module, "_PATIENCE_S", -1)
    later = Folder(tmp_path)
    assert (later.old, later.completed()) == (1, [])
