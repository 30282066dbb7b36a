"""`report` on one day of Vela and on ten, from stores of simulated verdicts."""

import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measure import show, use_one_core
from benchmarks.process import Cost, cost_of
from tests.report.stores import write_store

DAY_ROTATIONS, EVENTS_A_DAY, WINDOW_BINS = 1_000_000, 400, 1638


def report_on(folder: Path, days: int) -> tuple[Cost, float]:
    """Its cost, and its size in MB. There is a glitch, and the paper's event every 200 s or so."""
    rotations = days * DAY_ROTATIONS
    nulls = np.random.default_rng(0).integers(0, rotations, days * EVENTS_A_DAY)
    write_store(folder, [range(rotations)], nulls, glitch=rotations // 2, window_bins=WINDOW_BINS)
    cost = cost_of("report", folder)
    return cost, (folder / "report.html").stat().st_size / 1e6


def main(folder: Path) -> bool:
    use_one_core()
    (one, one_mb), (ten, ten_mb) = report_on(folder / "one", 1), report_on(folder / "ten", 10)
    return all(
        [
            show("a million rotations, CPU time", one.cpu_s, "s", aim_under=30),
            show("the size of its report", one_mb, "MB", aim_under=5),
            show("its peak memory", one.peak_mb, "MB"),
            show(
                "ten million, time against one million", ten.cpu_s / one.cpu_s, "times", at_most=10
            ),
            show("memory against one million", ten.peak_mb / one.peak_mb, "times", at_most=1.2),
            show("the size of its report", ten_mb, "MB", aim_under=5),
        ]
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(not main(Path(scratch)))
