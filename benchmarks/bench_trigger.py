"""From a null to the start of the trigger program, with the real daemon fed in real time.

The data is simulated. The time runs from the start of the null's rotation, at the highest
frequency, and each message is sent when its last sample would have been recorded. The program
notes the time and then hangs, so each start but the first is made beside earlier runs that hang.
Another channel's program hangs too.
"""

import json
import sys
import time
from collections.abc import Iterable, Iterator
from datetime import datetime
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks import recordings
from benchmarks.measure import show
from monitor.formats import ReadOptions, open_recording
from monitor.records.dates import unix_s
from monitor.settings.schema import VELA_PERIOD_S
from tests.notify.receivers import channel
from tests.processes import Daemon, frames_of, wait_for
from tests.streams import QUIET_WEEK, cut, simulate

START_MJD = 57734.5
PLACES = {
    150: "a null",
    250: "a broad pulse",
    251: "the null that follows it",
    350: "the first of two nulls in a row",
    351: "the second",
    443: "a null 3 rotations after a gap of 2 s",
    550: "a null 4 rotations before a gap of 2 s",
    650: "a null 4 rotations before the stream stops",
}
GAPS = {*range(418, 440), *range(555, 577)}
FILTERBANK_PIECES = 3
SPECTRA_IN_MESSAGE = 1024

Message = tuple[float, list[bytes]]
"""When it is due, in seconds from the start of the data, and its frames."""


def folded() -> Iterator[Message]:
    events = [
        {"rotation": rotation, "kind": "broad" if rotation == 250 else "full_null"}
        for rotation in PLACES
    ]
    keys = {"nbin": 8192, "start_mjd": START_MJD, "lost_fraction": 0}
    for chunk in cut(simulate(events=events, duration_s=655 * VELA_PERIOD_S, **keys), [1]):
        if chunk.offset not in GAPS:
            yield (chunk.offset + 1) * VELA_PERIOD_S, frames_of(chunk)


def filterbank(path: Path) -> Iterator[Message]:
    for chunk in cut(
        open_recording(path, ReadOptions(VELA_PERIOD_S)).chunks(), [SPECTRA_IN_MESSAGE]
    ):
        band = chunk.band
        header = {"version": 1, "kind": "samples", "mjd": chunk.mjd, "seconds": chunk.seconds}
        header |= {"offset": chunk.offset, "tsamp": chunk.tsamp_s}
        header |= {"nchan": band.nchan, "fch1": band.fch1_mhz, "foff": band.foff_mhz}
        frames = [b"vela", json.dumps(header).encode(), chunk.flux.astype("<f4").tobytes()]
        yield (chunk.offset + len(chunk.flux)) * chunk.tsamp_s, frames


def delays_s(messages: Iterable[Message], events: int, *settings: str) -> dict[int, float]:
    """Return the delay of each event, by its rotation."""
    with TemporaryDirectory() as name:
        folder = Path(name)
        starts = folder / "starts"
        starts.touch()
        noting = ["sh", "-c", 'echo "$(date +%s.%N) $(cat)" >> $0; sleep 99', str(starts)]
        common = {"kind": "program", "events": True, "events_per_hour": 3600, "timeout_s": 30}
        channels = (
            channel("hanging", command=["sleep", "99"], level="watch", **common),
            channel("noting", command=noting, level="glitch", **common),
        )
        daemon = Daemon(folder / "out", folder / "log", (QUIET_WEEK, *channels, *settings))
        try:
            daemon.wait_until_up()
            with daemon.pusher() as push:
                began_s = None
                for due_s, frames in messages:
                    began_s = began_s or time.time() - due_s
                    time.sleep(max(0, began_s + due_s - time.time()))
                    push.send_multipart(frames)
            wait_for(lambda: starts.read_text().count("\n") >= events, 30)
            daemon.stop()
        finally:
            daemon.kill()
        delays = {}
        for line in starts.read_text().splitlines():
            started_s, text = line.split(maxsplit=1)
            notice = json.loads(text)
            null_s = datetime.fromisoformat(notice["start_time"]).timestamp() - unix_s(START_MJD)
            delays[notice["pulse"]] = float(started_s) - began_s - null_s
        return delays


def main() -> bool:
    print(" folded pulses of 8192 bins, one in each message", flush=True)
    delays = delays_s(folded(), len(PLACES))
    for rotation, place in PLACES.items():
        show(place, delays[rotation], "s", aim_under=3)
    print(" a filterbank of 256 channels at 64 microseconds, 66 ms in each message", flush=True)
    with TemporaryDirectory() as name:
        path = recordings.write_filterbank(Path(name) / "vela.fil", FILTERBANK_PIECES, START_MJD)
        period = f"pulsar.period={recordings.PERIOD_S}"
        delays = delays_s(filterbank(path), FILTERBANK_PIECES, period)
    return show(f"the slowest of {len(delays)} nulls", max(delays.values()), "s", aim_under=3)


if __name__ == "__main__":
    sys.exit(not main())
