"""The real daemon on 8192-bin pulses: at real time, at 100 times, and for a whole day."""

import signal
import sys
import tempfile
import threading
import time
from pathlib import Path

from benchmarks.baselines import simulated_vela
from benchmarks.measure import show
from monitor.records.arrays import DAY_S
from monitor.records.chunks import Pulses
from monitor.settings.schema import VELA_PERIOD_S
from tests.processes import Daemon, frames_of, wait_for

HOUR_ROTATIONS = round(3600 / VELA_PERIOD_S)
NULL_EVERY = 4096


def main(daemon: Daemon) -> bool:
    flux, sent = simulated_vela(NULL_EVERY), 0
    flux[NULL_EVERY // 2, 3000:5000] = flux[NULL_EVERY // 2, :2000]

    def stream(rotations: int, speed: float, per_message: int) -> tuple[float, float]:
        """Returns the speed that was kept up, and the share of a core that the daemon used."""
        nonlocal sent
        first, cpu_s = sent, daemon.metric("process_cpu_seconds_total")
        began_s = time.monotonic()
        with daemon.pusher() as socket:
            while sent < first + rotations:
                rows = flux[sent % NULL_EVERY :][:per_message]
                chunk = Pulses(57000, sent * VELA_PERIOD_S, sent, VELA_PERIOD_S, rows)
                socket.send_multipart(frames_of(chunk))
                sent += len(rows)
                due_s = began_s + (sent - first) * VELA_PERIOD_S / speed
                time.sleep(max(0, due_s - time.monotonic()))
        wait_for(lambda: daemon.metric("rotations_total") > sent - 30)
        elapsed_s = time.monotonic() - began_s
        used_s = daemon.metric("process_cpu_seconds_total") - cpu_s
        return (sent - first) * VELA_PERIOD_S / elapsed_s, used_s / elapsed_s

    def memory_mb() -> float:
        return daemon.metric("process_resident_memory_bytes") / 1e6

    stream(200, 100, 1)
    real_time_share, real_time_mb = stream(340, 1, 1)[1], memory_mb()
    speed, fast_share = stream(HOUR_ROTATIONS // 2, 100, 1)
    by_hour_mb = []
    for hour in range(round(DAY_S / 3600)):
        if hour % 6 == 5:  # A stall fills the queue, which takes 64 MiB until it has drained.
            threading.Timer(0.2, daemon.process.send_signal, [signal.SIGSTOP]).start()
            threading.Timer(1.2, daemon.process.send_signal, [signal.SIGCONT]).start()
        stream(HOUR_ROTATIONS, 3000, 8)
        by_hour_mb.append(memory_mb())
    print("  MB after each hour:", *map(round, by_hour_mb))
    lost = daemon.metric("rotations_total", status="missing")
    return all(
        [
            show(
                "at real time, a message a rotation",
                100 * real_time_share,
                "% of a core",
                at_most=2,
            ),
            show("its memory", real_time_mb, "MB", at_most=300),
            show("asked for 100 times real time, it kept up", speed, "times", at_least=97),
            show("using", 100 * fast_share, "% of a core"),
            show(
                "growth from the first hour to the 24th",
                by_hour_mb[-1] - by_hour_mb[0],
                "MB",
                at_most=10,
            ),
            show(f"lost, of {sent:,} sent over PULL", lost, "rotations", at_most=0),
        ]
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        running = Daemon(Path(scratch) / "out", Path(scratch) / "log", ())
        try:
            running.wait_until_up()
            sys.exit(not main(running))
        finally:
            running.kill()
