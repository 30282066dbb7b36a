import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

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
def cli():
    """Run the real command. Unless it `fails`, it must succeed; if it does, in one clear line."""

    def run(*words, fails=False, **options):
        command = [sys.executable, "-m", "monitor", *map(str, words)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
        assert "Traceback" not in done.stderr, done.stderr
        assert (done.returncode != 0) == fails, done.stderr
        if fails:
            assert len(done.stderr.splitlines()) == 1, done.stderr
        return done

    return run
