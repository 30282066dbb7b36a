"""Time the real command, with its start-up, on one core and on two. The data is simulated."""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np

import monitor
from benchmarks import recordings
from benchmarks.baselines import simulated_vela
from benchmarks.measure import CORES, show, show_second_core
from benchmarks.process import cost_of

TABLES = ("pulses", "events", "toas", "alerts")


def measure(what: str, path: Path, times: int, *flags: object) -> bool:
    """Compare the times and the tables. An undated file, named many times, is one observation."""

    def replay_s(cores: int) -> float:
        os.sched_setaffinity(0, CORES[-cores:])
        words = "--out", path.with_suffix(f".{cores}"), "--overwrite", *flags
        return cost_of("replay", *[path] * times, *words).elapsed_s

    print(f" {what}", flush=True)
    met = show_second_core(
        "two cores, faster than one", lambda: replay_s(1), lambda: replay_s(2), 0.4
    )
    for name in TABLES:
        one, two = (monitor.load_table(path.with_suffix(f".{cores}"), name) for cores in (1, 2))
        assert one.equals(two), f"the {name} differ"
    show("its length", len(monitor.load_table(path.with_suffix(".1"), "pulses")), "rotations")
    return met


def main(folder: Path) -> bool:
    flux = simulated_vela(32768)
    np.save(folded := folder / "folded.npy", flux)
    np.save(few := folder / "few.npy", flux[:4096])
    filterbank = recordings.write_filterbank(folder / "band.fil", 16, start_mjd=0.0)
    return all(
        [
            measure("a filterbank", filterbank, 24, "--period", recordings.PERIOD_S),
            measure("folded pulses", folded, 32),
            measure("with a Bayes factor for each", few, 3, "--set", "confirm.every_pulse=true"),
        ]
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(not main(Path(scratch)))
