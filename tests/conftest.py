import csv
import io
import os
import signal
import subprocess
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.notify.receivers import Hook
from tests.processes import COMMAND, Daemon, in_process

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# A shell's background job ignores Ctrl-C, and so would the commands that the tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)

# Seeded, and with no deadline because the first example may wait for numba.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("GLITCH_MONITOR_TEST_DATA")
    if not folder:
        pytest.skip("GLITCH_MONITOR_TEST_DATA does not name a folder of real recordings")
    return Path(folder)


@pytest.fixture(scope="session")
def conda():
    """The variables of an active conda environment that has PSRCHIVE, tempo2 and MultiNest."""
    prefix = os.environ.get("GLITCH_MONITOR_TEST_CONDA")
    if not prefix:
        pytest.skip("GLITCH_MONITOR_TEST_CONDA does not name an environment with PSRCHIVE")
    active = {"CONDA_PREFIX": prefix, "PSRCHIVE": prefix, "TEMPO2": f"{prefix}/share/tempo2"}
    return os.environ | active | {"PATH": f"{prefix}/bin:{os.environ['PATH']}"}


@pytest.fixture(scope="session")
def program(conda):
    """Run one of that environment's programs, which must succeed, and give what it printed."""

    def run(*words, **options):
        command = list(map(str, words))
        done = subprocess.run(
            command, env=conda, capture_output=True, text=True, timeout=300, **options
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run


@pytest.fixture(scope="session")
def cli():
    """Run the real command. Unless it `fails`, it must succeed; if it does, in one clear line."""

    def run(*words, fails=False, **options):
        command = [*COMMAND, *map(str, words)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
        assert "Traceback" not in done.stderr, done.stderr
        assert (done.returncode != 0) == fails, done.stderr
        if fails:
            lines = [line for line in done.stderr.splitlines() if not line.startswith("Compiling")]
            assert len(lines) == 1, done.stderr
        return done

    return run


@pytest.fixture(scope="session")
def exported():
    """One table of a results folder, as a list of rows of text.

    Most tests end with this, so it starts no process. The tests of `export` itself do.
    """

    def export(folder, table):
        status, said, warned = in_process("export", folder, "--table", table)
        assert status == 0, warned
        return list(csv.DictReader(io.StringIO(said, newline=None)))

    return export


@pytest.fixture
def hook(monkeypatch):
    """A receiver whose URL is in the variable HOOK."""
    with Hook() as server:
        monkeypatch.setenv("HOOK", server.url)
        yield server


@pytest.fixture
def daemon(tmp_path):
    """Start `run` on free loopback ports, with `key=value` settings; see processes.Daemon."""
    started = []

    def start(*overrides, out=None, **options):
        log = tmp_path / f"daemon-{len(started)}.log"
        started.append(Daemon(out or tmp_path / "live", log, overrides, **options))
        started[-1].wait_until_up()
        return started[-1]

    yield start
    for each in started:
        each.kill()
