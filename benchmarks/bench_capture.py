"""The real daemon with the capture on, on simulated pulses of 8192 bins and four polarisations."""

import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.baselines import NBIN, simulated_vela
from benchmarks.measure import show
from monitor.records.arrays import DAY_S
from monitor.settings.schema import VELA_PERIOD_S
from tests.daemon.floods import peak_mib
from tests.processes import Daemon, wait_for
from tests.streams import QUIET_WEEK

MINUTE_ROTATIONS = round(60 / VELA_PERIOD_S)
POLARISED = np.float32([1, 0.6, 0.6, 0.1])


class Stream:
    def __init__(self, daemon: Daemon) -> None:
        self.daemon = daemon
        self.sent = 0
        flux = simulated_vela(1024)
        off_pulse = flux[:, :2000]
        self.rows = np.random.default_rng(0).normal(0, off_pulse.std(), (*flux.shape, 4))
        self.rows += np.multiply.outer(flux.mean(axis=0) - off_pulse.mean(), POLARISED)
        self.rows[..., 0] = flux
        self.rows = self.rows.astype("<f4")
        self.null = np.tile(self.rows[0, : NBIN // 4], (4, 1))

    def send(self, minutes: float, speed: float, nulls: tuple[int, ...] = ()) -> float:
        """Send a rotation to a message, and return the daemon's CPU time over the data's time."""
        daemon, rotations = self.daemon, round(minutes * MINUTE_ROTATIONS)
        cpu_s, began_s = daemon.metric("process_cpu_seconds_total"), time.monotonic()
        header = {"version": 1, "kind": "pulses", "mjd": 57000, "period": VELA_PERIOD_S}
        header |= {"nbin": NBIN, "npol": 4, "pol_type": "IQUV"}
        with daemon.pusher() as socket:
            for count in range(rotations):
                row = self.null if count in nulls else self.rows[self.sent % len(self.rows)]
                place = {"offset": self.sent, "seconds": self.sent * VELA_PERIOD_S}
                socket.send_multipart([b"vela", json.dumps(header | place).encode(), row])
                self.sent += 1
                time.sleep(max(0, began_s + count * VELA_PERIOD_S / speed - time.monotonic()))
        wait_for(lambda: daemon.metric("rotations_total") > self.sent - 30)
        return (daemon.metric("process_cpu_seconds_total") - cpu_s) / (rotations * VELA_PERIOD_S)


def written_bytes(daemon: Daemon) -> int:
    """Return what the daemon has handed to `write`, which counts the store too."""
    words = Path(f"/proc/{daemon.process.pid}/io").read_text().split()
    return int(words[words.index("wchar:") + 1])


def main(daemon: Daemon) -> bool:
    stream = Stream(daemon)
    stream.send(50, 50)
    buffer_bytes, before_bytes = daemon.metric("capture_size_bytes"), written_bytes(daemon)
    quiet = stream.send(1, 1)
    daily_bytes = (written_bytes(daemon) - before_bytes) * DAY_S / 60
    capturing = stream.send(1, 1, nulls=(10, 70))
    stream.send(31, 50)
    capture_bytes = sum(path.stat().st_size for path in daemon.out.glob("captures/*/*.ar"))
    assert capture_bytes, daemon.log
    lost = daemon.metric("capture_lost_rotations_total") / stream.sent
    return all(
        [
            show("at real time, with a full buffer", 100 * quiet, "%", at_most=10),
            show("at real time, as a capture begins", 100 * capturing, "%", at_most=10),
            show("the peak of memory", peak_mib(daemon), "MiB"),
            show("over 1 GiB", peak_mib(daemon) / 1024, "times", at_most=1),
            show("lost to the capture, at up to 50 times real time", 100 * lost, "%", at_most=0),
            show("bins saved", 100 * daemon.metric("capture_bins_ratio"), "%", at_least=100),
            show("the buffer", buffer_bytes / 1e9, "GB"),
            show("a capture", capture_bytes / 1e9, "GB"),
            show("written in 24 hours of data", daily_bytes / 1e9, "GB"),
        ]
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        started = Daemon(Path(scratch, "out"), Path(scratch, "log"), [QUIET_WEEK])
        try:
            started.wait_until_up()
            sys.exit(not main(started))
        finally:
            started.kill()
