import os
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
