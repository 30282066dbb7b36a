"""The steps of docs/attaching.md, with its own settings, webhook and sender, on free ports."""

import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.processes import COMMAND, wait_for

PAGE = (Path(__file__).parents[2] / "docs/attaching.md").read_text()
HOOK, SENDER = re.findall(r"(?s)```python\n(.*?)```", PAGE)
SETTINGS = re.search(r"(?s)```yaml\n(.*?)```", PAGE)[1]


@pytest.fixture
def webhook(tmp_path):
    """The environment that names it, and a function that gives the notices that it has printed."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = server.getsockname()
    code, printed = HOOK.replace("8000", str(address[1])), tmp_path / "notices"

    def is_listening():
        with socket.socket() as client:
            return client.connect_ex(address) == 0

    with (
        printed.open("w") as file,
        subprocess.Popen([sys.executable, "-c", code], stdout=file) as p,
    ):
        try:
            wait_for(is_listening)
            yield (
                os.environ | {"HOOK_URL": f"http://127.0.0.1:{address[1]}/"},
                lambda: [json.loads(line) for line in printed.read_text().split("\n")[:-1]],
            )
        finally:
            p.kill()


def test_the_pages_sender_raises_a_watch_and_then_a_warning_on_its_webhook(
    webhook, cli, exported, tmp_path
):
    environment, notices = webhook
    (tmp_path / "site.yaml").write_text(SETTINGS.replace("5555", "*"))
    place = {"cwd": tmp_path, "env": environment}
    cli("check", "-c", "site.yaml", "--seconds", 0, "--test-alert", **place)
    assert len(notices()) == 1

    command = [*COMMAND, "run", "-c", "site.yaml", "--out", "trial"]
    command += ["--set", "http.listen=127.0.0.1:0", "--set", "follow_up.enabled=false"]
    log = tmp_path / "log"
    with (
        log.open("w") as file,
        subprocess.Popen(command, stdout=file, stderr=file, **place) as daemon,
    ):
        try:
            endpoint = wait_for(lambda: re.search(r"Watching Vela at (\S+)", log.read_text()))[1]
            subprocess.run([sys.executable, "-c", SENDER, endpoint], check=True, timeout=120)
            wait_for(lambda: "pulse 700" in log.read_text() and len(notices()) > 2)
        finally:
            daemon.terminate()
    assert [notice["level"] for notice in notices()[1:3]] == ["watch", "warning"]
    assert {notice["alert_tense"] for notice in notices()} == {"test"}
    events = [(row["pulse"], row["kind"]) for row in exported(tmp_path / "trial", "events")]
    assert events == [(str(pulse), "full_null") for pulse in range(300, 800, 100)]


def test_the_sender_is_short():
    assert len([line for line in SENDER.splitlines() if line]) <= 18
