"""Time simulated filterbank and PSRFITS files, from the disk cache to the store on one core."""

import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import monitor
from benchmarks import recordings
from benchmarks.baselines import read_file
from benchmarks.measure import best_seconds, show, use_one_core
from benchmarks.process import cost_of, cpu_seconds_of
from benchmarks.recordings import NULL, PERIOD_S, PIECE_S, TURNS
from benchmarks.released import Released
from benchmarks.works import replay

# sigpyproc 2.0.0's dedispersion alone is this many times as fast as the first release's replay.
SIGPYPROC = 2.3
# Each kind has a writer, the number of pieces that make a file of about 1.5 GB or 13 minutes, and
# an aim for its time as a multiple of the time to read it.
KINDS = {
    "filterbank, 256 channels of 8 bits at 64 microseconds": (recordings.write_filterbank, 24, 1.5),
    "PSRFITS search mode, the same": (partial(recordings.write_search, nbits=8), 24, 3),
    "PSRFITS search mode, with 2 bits": (partial(recordings.write_search, nbits=2), 48, 3),
    "PSRFITS fold mode, 16 channels, 4 products and 8192 bins": (recordings.write_fold, 8, 3),
}
PULSAR = {"period": PERIOD_S}
# The first release read only the total intensity.
INTENSITY = {"polarisation": {"enabled": False}}


def check_nulls(path: Path, pieces: int) -> None:
    monitor.replay(path, out := path.with_suffix(".results"), settings={"pulsar": PULSAR})
    found = monitor.load_table(out, "events").query("veto == ''")["pulse"]
    assert found.tolist() == [NULL + TURNS * piece for piece in range(pieces)]


def measure(folder: Path, write, pieces: int, aim: float) -> list[bool]:
    """Time one kind of file. A replay's fixed cost is taken off, by timing one piece too."""
    short, long = write(folder / "short", 1), write(folder / "long", 1 + pieces)
    check_nulls(long, 1 + pieces)
    middling = write(folder / "middling", 1 + pieces // 8)
    ours = [partial(replay, [path], pulsar=PULSAR, ingest=INTENSITY) for path in (short, long)]
    reads = [partial(read_file, path) for path in (short, long)]
    first = [Released(partial(replay, [path], pulsar=PULSAR)) for path in (short, middling)]
    times_s = np.diff(np.reshape(best_seconds([*ours, *reads, *first], rounds=5), (3, 2)))
    ours_s, read_s, first_s = times_s[:, 0] / [pieces, pieces, pieces // 8]
    middling_mb, long_mb = (
        cost_of("replay", path, "--out", path.with_suffix(".out"), "--period", PERIOD_S).peak_mb
        for path in (middling, long)
    )
    met = [
        show("file to store, faster than real time", PIECE_S / ours_s, "times"),
        show("faster than the first release", first_s / ours_s, "times", at_least=SIGPYPROC),
        show("reading its bytes", (long.stat().st_size / (1 + pieces)) / read_s / 1e9, "GB/s"),
        show("file to store, over that", ours_s / read_s, "times", aim_under=aim),
        show("peak memory, with six times the data", long_mb / middling_mb, "times", at_most=1.05),
    ]
    if write is recordings.write_fold:
        polarised = [partial(replay, [path], pulsar=PULSAR) for path in (short, long)]
        [polarised_s] = np.diff(best_seconds(polarised, rounds=3)) / pieces
        show("with its polarisation, over its total intensity", polarised_s / ours_s, "times")
    if write is recordings.write_fold and shutil.which("pam"):
        short_s, long_s = (cpu_seconds_of("pam", "-Fp", "-e", "Fp", path) for path in (short, long))
        show("faster than PSRCHIVE's `pam -Fp`", (long_s - short_s) / pieces / ours_s, "times")
    return met


def main() -> bool:
    use_one_core()
    met = []
    for kind, how in KINDS.items():
        print(f" {kind}", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            met += measure(Path(folder), *how)
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
