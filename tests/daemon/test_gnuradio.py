import json
import struct
import subprocess
from pathlib import Path

import numpy as np
import pytest

from tests.ephemeris.sky import F0_HZ, MJD, TSAMP_S, flux_of, observe
from tests.processes import COMMAND, wait_for
from tests.streams import QUIET_WEEK

SETTINGS = f"ingest.gnuradio_tsamp_s={TSAMP_S}", f"pulsar.period={1 / F0_HZ!r}"
SYSTEM_PYTHON, FLOWGRAPH = "/usr/bin/python3", Path(__file__).parents[1] / "ingest/flowgraph.py"


def events_of(exported, monitor):
    return [row for row in exported(monitor.out, "events") if not row["veto"]]


def test_lost_messages_are_missing_rotations_and_no_nulls(daemon, exported):
    flux, monitor = flux_of(observe(0, 30, nulls=[100, 280])), daemon(*SETTINGS)
    monitor.push(
        [struct.pack("<HBQQ", 0x5FF0, 1, first, 0) + flux[first : first + 5000].tobytes()]
        for first in range(0, len(flux), 5000)
        if first != 75_000
    )
    wait_for(lambda: monitor.metric("lost_rotations_total") == 12)
    assert monitor.metric("ephemeris_expiry_timestamp_seconds") == np.inf
    monitor.stop()
    assert [int(row["pulse"]) for row in events_of(exported, monitor)] == [100, 280]


def with_losses(flux):
    """The pulse leaves its place at rotation 150, comes back at 154, and leaves again at 200."""
    turn = 1 / F0_HZ / TSAMP_S
    for at_turns, turns in [(150.1, 0.3), (154.1, 1.7), (200.1, 0.06)]:
        flux = np.delete(flux, slice(first := round(at_turns * turn), first + round(turns * turn)))
    return flux


def alerts_of(exported, monitor):
    return [row["type"] for row in exported(monitor.out, "alerts")]


def test_messages_that_are_lost_without_tags_raise_no_alert(daemon, exported):
    flux = with_losses(flux_of(observe(0, 40, nulls=[402])))
    monitor = daemon(*SETTINGS, QUIET_WEEK)
    monitor.push([flux[first : first + 5000].tobytes()] for first in range(0, len(flux), 5000))
    monitor.stop()
    assert [int(row["pulse"]) for row in events_of(exported, monitor)] == [400]
    assert alerts_of(exported, monitor) == ["initial"]


@pytest.fixture
def flowgraph(tmp_path):
    if not Path(SYSTEM_PYTHON).exists() or subprocess.call([SYSTEM_PYTHON, "-c", "import pmt"]):
        pytest.skip("GNU Radio is not installed")
    flux_of(observe(0, 40, nulls=[100, 300])).tofile(samples := tmp_path / "samples")

    def play(**options):
        options = {"endpoint": f"ipc://{tmp_path}/sink", "rate_hz": 5e4, "rx_times": []} | options
        subprocess.run([SYSTEM_PYTHON, FLOWGRAPH, samples, json.dumps(options)], check=True)

    return play


@pytest.mark.long
@pytest.mark.parametrize("socket", ["sub", "pull"])
@pytest.mark.parametrize("tags", [True, False])
def test_a_real_flowgraph_feeds_the_daemon(socket, tags, flowgraph, daemon, exported, tmp_path):
    sink = f"ingest.endpoint=ipc://{tmp_path}/sink", f"ingest.socket={socket}", "ingest.bind=false"
    monitor = daemon(*SETTINGS, *sink)
    key = "vela" if tags else ""
    flowgraph(socket=socket, pass_tags=tags, key=key, rx_times=[[0, 1_481_500_800, 0.0]])
    wait_for(lambda: monitor.metric("rotations_total") > 440)
    assert monitor.metric("messages_rejected_total") == 0
    monitor.stop()
    events = events_of(exported, monitor)
    assert [int(row["pulse"]) for row in events] == [100, 300]
    if tags:
        assert (float(events[0]["mjd"]) - MJD) * 86400 == pytest.approx(100 / F0_HZ, abs=0.1)


@pytest.mark.long
@pytest.mark.parametrize("tags", [True, False])
def test_a_real_flowgraph_may_be_restarted(tags, flowgraph, daemon, exported, tmp_path):
    monitor = daemon(*SETTINGS, f"ingest.endpoint=ipc://{tmp_path}/sink", "ingest.bind=false")
    for _ in range(2):
        flowgraph(socket="pull", pass_tags=tags, rate_hz=1 / TSAMP_S, most=512)
    assert monitor.metric("messages_rejected_total") == 0
    monitor.stop()
    pulses = [int(row["pulse"]) for row in events_of(exported, monitor)]
    assert np.diff(pulses)[::2].tolist() == [200, 200]


@pytest.mark.long
def test_a_real_flowgraph_that_loses_samples_raises_no_alert(flowgraph, daemon, exported, tmp_path):
    with_losses(flux_of(observe(0, 40, nulls=[402]))).tofile(tmp_path / "samples")
    sink = f"ingest.endpoint=ipc://{tmp_path}/sink", "ingest.socket=sub", "ingest.bind=false"
    monitor = daemon(*SETTINGS, *sink, QUIET_WEEK)
    flowgraph(socket="sub", pass_tags=False)
    wait_for(lambda: monitor.metric("rotations_total") > 430)
    monitor.stop()
    assert [int(row["pulse"]) for row in events_of(exported, monitor)] == [400]
    assert alerts_of(exported, monitor) == ["initial"]


@pytest.mark.long
def test_check_understands_a_real_flowgraph(flowgraph, tmp_path):
    settings = *SETTINGS, f"ingest.endpoint=ipc://{tmp_path}/sink", "ingest.socket=pull"
    words = [word for setting in settings for word in ("--set", setting)]
    with subprocess.Popen([*COMMAND, "check", *words], stdout=subprocess.PIPE, text=True) as check:
        flowgraph(socket="pull", pass_tags=True)
        assert "samples 200 microseconds apart" in check.stdout.read()
    assert check.returncode == 0
