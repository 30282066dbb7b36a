"""The capture of a real daemon: replayed, killed, and with a disk that is full or hangs."""

import os
import resource
import shutil
import threading
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from monitor.capture.rows import Setup
from monitor.daemon.capturer import Capturer, Parcel
from monitor.daemon.metrics import Metrics
from monitor.notify.text import body_of
from monitor.records.arrays import DAY_S
from monitor.records.timing import Frame
from monitor.settings.schema import VELA_PERIOD_S, Settings
from monitor.simulator.telescope import observe
from monitor.zeromq.wire import encode
from tests.capture.blocks import MJD, block_at, starts_s
from tests.daemon.browser import chromium_page
from tests.daemon.test_restart import WEBHOOK, between, stream
from tests.processes import in_process, wait_for
from tests.streams import LOGNORMAL_WEEK, QUIET_WEEK, scenario

# A file may be read just as it is being lengthened.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Unexpected extra padding")]

CHUNKS = stream(1600, [200, 260])


def captured(folder):
    return sorted(folder.glob("captures/**/*.ar"))


def rotations(folder):
    first_s = (CHUNKS[0].mjd - MJD) * DAY_S + CHUNKS[0].seconds
    return np.rint((starts_s(captured(folder)) - first_s) / VELA_PERIOD_S).astype(int).tolist()


def wait_for_warning(hook):
    return wait_for(lambda: [each for each in hook.taken if each["level"] == "warning"])[0]


def test_a_replay_of_the_2016_drill_gives_the_same_events_and_glitch(
    daemon, hook, exported, tmp_path
):
    live = daemon(*LOGNORMAL_WEEK, WEBHOOK, "ingest.idle_s=2")
    drill = scenario("vela-2016", "nbin=512", "duration_s=1900", "events=[]")
    events = [each for each in scenario("vela-2016").events if each.kind in ("broad", "full_null")]
    chunks = observe(drill.model_copy(update={"events": tuple(events)}))
    live.push(encode(replace(chunk, simulated=True), "vela") for chunk in chunks)
    live.push(between(CHUNKS, 0, 4))
    wait_for(lambda: "The drill is over" in live.log)
    live.stop()
    folder = live.out / "drill"
    size_bytes = sum(map(os.path.getsize, [*captured(folder), *live.out.glob("capture-buffer/*")]))
    assert daemon().metric("capture_size_bytes") == size_bytes
    [capture] = (folder / "captures").iterdir()
    assert not captured(live.out)
    assert {each["capture"] for each in hook.taken} == {str(capture)}

    settings = [word for each in LOGNORMAL_WEEK for word in ("--set", each)]
    status, said, warned = in_process(
        "replay", *captured(folder), "--out", tmp_path / "r", *settings
    )
    assert status == 0, warned
    assert "Alerts: 1 warning, 1 glitch" in said
    assert said.startswith("Simulated data")
    told, again = (exported(each, "events") for each in (folder, tmp_path / "r"))
    assert [(r["pulse"], r["kind"]) for r in again] == [(r["pulse"], r["kind"]) for r in told]
    told, again = (
        [float(row["linear_fraction"]) for row in exported(each, "pulses")[16781:16790]]
        for each in (folder, tmp_path / "r")
    )
    assert again == pytest.approx(told, abs=0.01)
    told, again = (
        [r for r in exported(each, "alerts") if (r["level"], r["state"]) == ("glitch", "open")][-1]
        for each in (folder, tmp_path / "r")
    )
    for column, error in (("delta_nu_over_nu", 1e-10), ("epoch_mjd", 0.1 / DAY_S)):
        assert float(again[column]) == pytest.approx(float(told[column]), abs=error, rel=0)
    shutil.rmtree(capture)


def test_a_capture_outlives_a_kill_and_the_page_and_the_notice_say_where_it_is(daemon, hook):
    first = daemon(QUIET_WEEK, WEBHOOK)
    first.push(between(CHUNKS, 0, 400))
    notice = wait_for_warning(hook)
    wait_for(lambda: rotations(first.out) == list(range(400)))
    first.push(between(CHUNKS, 400, 440))
    first.kill()
    saved = rotations(first.out)
    assert saved == list(range(len(saved)))

    second = daemon(QUIET_WEEK, WEBHOOK)
    diode = [replace(each, source="J0835-4510_R") for each in between(CHUNKS, 600, 700)]
    second.push([*between(CHUNKS, 440, 600), *diode, *between(CHUNKS, 700, 900)])
    wait_for(lambda: rotations(first.out) == [*saved, *range(440, 600), *range(700, 900)])
    assert {path.parent for path in captured(first.out)} == {Path(notice["capture"])}
    assert notice["capture"] in body_of(notice)
    assert not any(fits.getval(path, "SIMULATD") for path in captured(first.out))
    assert second.metric("capture_size_bytes") == sum(map(os.path.getsize, captured(first.out)))
    with chromium_page() as page:
        page.open(second)
        wait_for(lambda: page.texts("#captures b") == [notice["capture"]], 30)


def test_a_full_disk_costs_the_capture_with_a_message_and_a_metric_and_no_alert(daemon, hook):
    live = daemon(QUIET_WEEK, WEBHOOK)
    usual = resource.prlimit(live.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(live.process.pid, resource.RLIMIT_FSIZE, (4096, usual[1]))
    live.push(between(CHUNKS, 0, 400))
    wait_for_warning(hook)
    wait_for(lambda: live.metric("capture_lost_rotations_total") == 400)
    assert live.metric("capture_failing") == 1
    assert live.log.count("the capture is losing rotations") == 1
    assert "The capture is losing rotations" in live.get("/page/now.json")[1]

    resource.prlimit(live.process.pid, resource.RLIMIT_FSIZE, usual)
    later = iter(between(CHUNKS, 400, 1600))
    wait_for(lambda: live.push([next(later)]) or live.metric("capture_failing") == 0)
    live.stop()
    assert rotations(live.out) == list(range(400, next(later).offset))


@pytest.mark.parametrize("simulated", [False, True])
def test_a_disk_that_hangs_holds_up_no_stream_and_takes_bounded_memory(tmp_path, simulated):
    metrics, disk = Metrics("Vela"), threading.Event()
    block = block_at(0, 128, nbin=8192)
    setup = Setup("Vela", Frame(), simulated, 1, 8192, None, 0, 0)
    with closing(Capturer(tmp_path, Settings(), metrics)) as capturer:
        buffer = capturer.real
        buffer.write = lambda *words: disk.wait()
        for run in range(1000):
            capturer.put(Parcel(buffer, setup, run, block))
        lost = metrics.registry.get_sample_value("glitch_monitor_capture_lost_rotations_total")
        assert "too slow" in capturer.trouble
        disk.set()
    assert (1000 - lost / 128) * block.flux.nbytes <= 132 << 20
