"""A live network of twenty real daemons at real time, beside one more member that sends junk."""

import itertools
import os
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from benchmarks.measure import show
from benchmarks.process import cost_of
from monitor.settings.schema import VELA_PERIOD_S
from tests.network.dishes import dishes
from tests.network.live import free_endpoint, pretended, start_network
from tests.processes import Daemon, frames_of, wait_for
from tests.streams import cut, simulate

MEMBERS = 20
# The first part is sent quickly, and fills the history that the network keeps.
FILL_S, MEASURED_S = 1300, 60


def cpu_s(daemons: list[Daemon]) -> np.ndarray:
    return np.array([each.metric("process_cpu_seconds_total") for each in daemons])


def watch(members: list[Daemon], others: list[Daemon], start_mjd: float, alike: bool) -> np.ndarray:
    """Return the share of a core that each of the others uses. The first is the network."""
    keys = {"start_mjd": start_mjd, "duration_s": FILL_S + MEASURED_S, "nbin": 128, "snr": 13}
    streams = [
        list(cut(simulate(range(999, 99_999, 999), **keys, dish=i, seed=0 if alike else i), [11]))
        for i in range(len(members))
    ]
    with ExitStack() as stack:
        sockets = [stack.enter_context(each.pusher()) for each in members]
        timeline = sorted(
            (chunk.offset * VELA_PERIOD_S, i, n)
            for i, chunks in enumerate(streams)
            for n, chunk in enumerate(chunks)
        )
        before = None
        began_s = time.monotonic()
        for time_s, i, n in timeline:
            due_s = min(time_s, FILL_S - 20) / 50 + max(time_s - FILL_S + 20, 0)
            time.sleep(max(0, began_s + due_s - time.monotonic()))
            if before is None and time_s >= FILL_S:
                before = cpu_s(others)
            sockets[i].send_multipart(frames_of(streams[i][n]))
    return (cpu_s(others) - before) / MEASURED_S


def main(folder: Path, running: ExitStack) -> bool:
    logs = (folder / f"{n}.log" for n in itertools.count())

    def daemon(*overrides: str, out: Path, **options: str) -> Daemon:
        started = Daemon(out, next(logs), [*overrides, "capture.enabled=false"], **options)
        running.callback(started.kill)
        started.wait_until_up()
        return started

    endpoints = {f"m{i:02}": free_endpoint() for i in range(MEMBERS)}
    members = [daemon(f"publish.endpoint={at}", out=folder / n) for n, at in endpoints.items()]
    lone = daemon(out=folder / "lone")
    endpoints["junk"] = running.enter_context(pretended(lambda _: [os.urandom(2000), b""]))
    network = start_network(daemon, endpoints, out=folder / "network")

    share, member, alone = watch([*members, lone], [network, members[0], lone], 57649, True)
    matched = network.metric("member_matched")
    memory_mb = network.metric("process_resident_memory_bytes") / 1e6
    wait_for(lambda: network.metric("state", state="silent"))
    [unmatched_share] = watch(members, [network], 57650, False)
    stores = dishes(folder, {}, {}, duration_s=7200, nbin=128)
    cost = cost_of("network", *stores, "--out", folder / "of-stores")
    junk = network.metric("member_junk_total", member="junk")
    return all(
        [
            show("twenty members, of one core", 100 * share, "%", at_most=20),
            show("those that were matched", 100 * matched / MEMBERS, "%", at_least=100),
            show("its memory", memory_mb, "MB", aim_under=300),
            show("twenty of which none matches another", 100 * unmatched_share, "%", at_most=20),
            show("junk that was counted and dropped", junk, "messages", aim_over=1),
            show("what publishing adds to a daemon", 100 * (member - alone), "% of a core"),
            show("two stores of two hours", 7200 / cost.cpu_s, "x real time"),
        ]
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as stack:
        sys.exit(not main(Path(scratch), stack))
