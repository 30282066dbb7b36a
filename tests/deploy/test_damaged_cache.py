"""The daemon, with a cache of compiled code that a full disk or a power cut has spoiled."""

import itertools
import os
import resource

import pytest

from tests.processes import wait_for
from tests.streams import simulate

# There is room for a new store, and for most kernels, but not for the largest.
FULL_AT_BYTES = 200_000
NO_LIMIT = resource.RLIM_INFINITY


def fill_the_disk():
    resource.setrlimit(resource.RLIMIT_FSIZE, (FULL_AT_BYTES, NO_LIMIT))


@pytest.mark.long
def test_the_daemon_starts_with_a_full_or_damaged_cache_and_mends_it(daemon, tmp_path):
    cache, starts = tmp_path / "cache", itertools.count()

    def log_of_a_run(**options):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
        running = daemon(out=tmp_path / f"live-{next(starts)}", env=environment, **options)
        resource.prlimit(running.process.pid, resource.RLIMIT_FSIZE, (NO_LIMIT, NO_LIMIT))
        running.push(simulate(nulls=[200]))
        assert wait_for(lambda: running.metric("events_total")) == 1
        running.stop()
        return running.log

    assert log_of_a_run(preexec_fn=fill_the_disk).count("cannot be kept") == 1

    for path in sorted(cache.rglob("*.nbi"))[::2]:
        path.write_bytes(b"")
    for path in cache.rglob("*.nbc"):
        code = bytearray(path.read_bytes())
        code[len(code) // 2] ^= 1
        path.write_bytes(code)
    assert log_of_a_run().count("damaged or unreadable") == 1

    log = log_of_a_run()
    assert "Compiling" not in log
    assert "damaged or unreadable" not in log
