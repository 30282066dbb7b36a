import os
import signal
import socket
import uuid

import pytest

from monitor.daemon.systemd import heartbeat
from tests.processes import wait_for


@pytest.fixture
def systemd():
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.settimeout(60)
        yield listener


def test_run_says_that_it_is_ready_beats_and_says_that_it_stops(daemon, systemd, tmp_path):
    systemd.bind(str(tmp_path / "notify"))
    asked = {"NOTIFY_SOCKET": systemd.getsockname(), "WATCHDOG_USEC": "1000000"}
    running = daemon(env=os.environ | asked)
    for _ in range(3):
        assert systemd.recv(999) == b"READY=1\nWATCHDOG=1\nSTATUS=silent: no data is coming"
    running.process.terminate()
    while (message := systemd.recv(999)) != b"STOPPING=1":
        assert b"WATCHDOG=1" in message
    assert running.process.wait(60) == 0


def test_only_the_loop_beats_and_no_more_often_than_is_needed(systemd, monkeypatch):
    name = uuid.uuid4().hex
    systemd.bind(f"\0{name}")
    monkeypatch.setenv("NOTIFY_SOCKET", f"@{name}")
    with heartbeat(lambda: "first"):
        pass
    with heartbeat(lambda: "second") as beat:
        for _ in range(100):
            beat()
    said = [systemd.recv(999).split()[-1] for _ in range(3)]
    assert said == [b"STOPPING=1", b"STATUS=second", b"STOPPING=1"]


def test_a_systemd_that_does_not_read_holds_nothing_up(systemd, monkeypatch, tmp_path):
    systemd.bind(str(tmp_path / "notify"))
    monkeypatch.setenv("NOTIFY_SOCKET", systemd.getsockname())
    monkeypatch.setenv("WATCHDOG_USEC", "1")
    with heartbeat(lambda: "watching") as beat:
        for _ in range(5000):
            beat()
    assert systemd.recv(999).startswith(b"READY=1")


def test_a_hangup_is_logged_and_the_watch_goes_on(daemon):
    running = daemon()
    running.process.send_signal(signal.SIGHUP)
    wait_for(lambda: "SIGHUP came" in running.log)
    assert running.get("/healthz")[0] == 200
    running.stop()
