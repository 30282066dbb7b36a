"""One observation on several cores."""

import itertools
import os
import signal
import subprocess
import threading
from dataclasses import replace

import numpy as np
import pytest

import monitor
from monitor.archive.judge import observe
from monitor.archive.threads import Threads, usable_cores
from monitor.errors import InputError
from monitor.settings.schema import Settings
from monitor.simulator.scenario import Scenario
from monitor.simulator.write import write_simulation
from tests.formats import backends
from tests.formats.writers import PERIOD_S, read
from tests.processes import COMMAND, wait_for

TABLES = ("pulses", "events", "toas", "alerts")
needs_two_cores = pytest.mark.skipif(usable_cores() < 2, reason="there is only one core")


def test_items_and_an_error_come_in_order_from_another_thread():
    def made():
        yield from ((number, threading.get_ident()) for number in range(50))
        raise InputError("damaged")

    got = []
    with Threads(wanted=True) as threads, pytest.raises(InputError, match="damaged"):
        got.extend(threads.ahead(threads.ahead(made())))
    assert [number for number, _ in got] == list(range(50))
    assert threading.get_ident() not in {thread for _, thread in got}


def test_little_is_made_ahead_and_leaving_closes_the_source():
    counter, closed, before = itertools.count(), threading.Event(), threading.active_count()

    def endless():
        try:
            while True:
                yield next(counter)
        finally:
            closed.set()

    with Threads(wanted=True) as threads:
        assert next(threads.ahead(threads.ahead(endless()))) == 0
    assert closed.is_set()
    assert next(counter) < 20
    assert threading.active_count() == before


@pytest.fixture(scope="module")
def folded(tmp_path_factory):
    events = [{"rotation": rotation, "kind": "full_null"} for rotation in range(500, 4000, 511)]
    path = tmp_path_factory.mktemp("threads") / "a.npy"
    write_simulation(Scenario(duration_s=400, nbin=4096, events=events), path)
    return path


@pytest.fixture
def filterbanks(tmp_path):
    """Two files, with a null near their join."""
    flux = backends.with_interference(backends.sky(900, [70, 449, 450, 700]))
    return [
        backends.write_filterbank(
            tmp_path / f"{part}.fil",
            backends.digitise(half, 8),
            8,
            tstart=57734.5 + part * 450 * PERIOD_S / 86400,
        )
        for part, half in enumerate(np.split(flux, 2))
    ]


@pytest.mark.slow
@needs_two_cores
@pytest.mark.parametrize(
    ("source", "setting"),
    [
        ("folded", "confirm.every_pulse=false"),
        ("filterbanks", "confirm.every_pulse=true"),
    ],
)
def test_two_cores_give_the_tables_of_one(cli, request, tmp_path, source, setting):
    paths = np.atleast_1d(request.getfixturevalue(source))
    for cores in (1, 2):
        allowed = sorted(os.sched_getaffinity(0))[:cores]
        words = "replay", *paths, "--out", tmp_path / str(cores), "--set", setting
        cli(*words, preexec_fn=lambda allowed=allowed: os.sched_setaffinity(0, allowed))
    for name in TABLES:
        one, two = (monitor.load_table(tmp_path / str(cores), name) for cores in (1, 2))
        assert len(one) or name == "alerts"
        assert one.equals(two), name


@pytest.mark.parametrize("threaded", [False, True])
def test_what_came_before_a_damaged_part_is_judged(folded, threaded):
    def chunks():
        yield from itertools.islice(read(folded).chunks(), 6)
        raise InputError("damaged")

    pulses = []
    with pytest.raises(InputError, match="damaged"):  # noqa: PT012
        for findings in observe(replace(read(folded), chunks=chunks), Settings(), None, threaded):
            pulses += findings.verdicts["pulse"].tolist()
    assert 6 * 256 - 20 < pulses[-1] < 6 * 256


@needs_two_cores
def test_ctrl_c_ends_a_replay_quietly_and_keeps_what_was_judged(folded, tmp_path):
    os.link(folded, undated := tmp_path / "undated.npy")
    words = "replay", *[undated] * 400, "--out", (out := tmp_path / "out")
    with subprocess.Popen([*COMMAND, *words], stderr=subprocess.PIPE, text=True) as process:
        wait_for(lambda: (out / "results.sqlite").exists() and len(monitor.load_table(out, "toas")))
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode == 130
    assert 8192 < len(monitor.load_table(out, "pulses")) < 400 * 4474
