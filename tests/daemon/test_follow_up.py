import os
import signal
from contextlib import suppress
from pathlib import Path

import pytest

from monitor.fitting.follow_up import MOST_WAITING
from monitor.store.export import rows_of
from monitor.store.reader import open_results
from tests.processes import wait_for
from tests.streams import QUIET_WEEK, simulate

pytestmark = pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="it reads /proc")

ON = ("follow_up.enabled=true", QUIET_WEEK, "ingest.idle_s=600")
CHUNKS = simulate([100, 150, 200], duration_s=25, nbin=256)


def children(live):
    pids = []
    for thread in Path(f"/proc/{live.process.pid}/task").iterdir():
        with suppress(OSError):  # The thread may have ended meanwhile.
            pids += map(int, (thread / "children").read_text().split())
    return pids


def state_of(pid):
    """Its state and its niceness, or None once it has ended."""
    with suppress(OSError):
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
        return None if fields[0] == "Z" else (fields[0], int(fields[16]))


def next_child(live, *seen):
    [pid] = wait_for(lambda: [pid for pid in children(live) if pid not in seen])
    wait_for(lambda: state_of(pid)[1] == 19)
    wait_for(lambda: Path(f"/proc/{pid}/oom_score_adj").read_text() == "1000\n")
    return pid


def results_of(live):
    with open_results(live.out) as results:
        return [list(rows_of(results, name)) for name in ("pulses", "events", "alerts")]


@pytest.mark.slow
def test_a_sampler_agrees_with_the_quadrature_after_a_restart(daemon, exported):
    first = daemon(QUIET_WEEK)
    first.push(simulate([100], duration_s=15, nbin=256))
    first.stop()
    live = daemon(*ON, "follow_up.nlive=100")
    wait_for(lambda: live.metric("follow_ups_total"), timeout_s=600)
    wait_for(lambda: "dynesty agrees" in live.get("/page/events.json")[1])
    [event], [follow_up] = exported(live.out, "events"), exported(live.out, "follow_ups")
    assert (follow_up["pulse"], follow_up["outcome"]) == ("100", "agreed")
    assert 0 < abs(float(follow_up["ln_bf"]) - float(event["ln_bf"])) < 1.5


@pytest.mark.slow
def test_one_that_hangs_crashes_or_is_killed_changes_no_result(daemon, exported, tmp_path):
    plain, live = (
        daemon(QUIET_WEEK, out=tmp_path / "plain"),
        daemon(*ON, "follow_up.time_limit_s=4"),
    )
    plain.push(CHUNKS)
    plain.stop()
    live.push(CHUNKS)
    seen = []
    for number in (signal.SIGSTOP, signal.SIGABRT, signal.SIGKILL):
        seen.append(next_child(live, *seen))
        os.kill(seen[-1], number)
    wait_for(lambda: live.metric("follow_ups_total") == 3)
    live.stop()
    outcomes = [row["outcome"] for row in exported(live.out, "follow_ups")]
    assert outcomes == ["timed_out", "failed", "failed"]
    assert results_of(live) == results_of(plain)
    assert not any(map(state_of, seen))


@pytest.mark.parametrize("end", ["stop", "kill"])
def test_the_queue_is_bounded_and_the_child_does_not_outlive_the_daemon(daemon, end):
    live = daemon(*ON)
    live.push(simulate(range(100, 700, 20), duration_s=70, nbin=256))
    wait_for(lambda: live.metric("follow_ups_total", outcome="skipped") >= 30 - MOST_WAITING - 1)
    child = next_child(live)
    getattr(live, end)()
    wait_for(lambda: not state_of(child))


@pytest.mark.slow
def test_an_unknown_sampler_is_reported_with_the_event(daemon):
    live = daemon(*ON, "follow_up.sampler=dinesty")
    live.push(simulate([100], duration_s=15, nbin=256))
    wait_for(lambda: "no follow-up" in live.log)
    assert "dynesty" in live.log
    wait_for(lambda: "No follow-up" in live.get("/page/events.json")[1])
