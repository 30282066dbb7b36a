"""An install in which nothing can be written, for a user with no home folder."""

import os
import shutil
from pathlib import Path

import pytest

import monitor
from tests.processes import wait_for
from tests.streams import simulate


@pytest.mark.long
def test_the_daemon_runs_with_nowhere_to_keep_its_kernels(daemon, tmp_path):
    install = tmp_path / "install"
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(monitor.__file__).parent, install / "monitor", ignore=ignored)
    # Permissions do not stop root. A file where a folder is wanted stops everyone.
    for package in list(install.rglob("__init__.py")):
        (package.parent / "__pycache__").touch()
    before = set(install.rglob("*"))
    environment = {"PATH": os.environ["PATH"], "HOME": os.devnull, "PYTHONPATH": str(install)}

    running = daemon(env=environment, cwd=install)
    running.push(simulate(nulls=[200]))
    wait_for(lambda: running.metric("events_total"))
    assert running.get("/")[0] == running.get("/page/events.json")[0] == 200
    running.stop()
    assert "Compiling" in running.log
    assert set(install.rglob("*")) == before
