"""`replay` of a 2 GB file, from disk cache to store, against the SciPy filter alone."""

import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.baselines import NBIN, scipy_matched_filter, simulated_vela
from benchmarks.measure import best_seconds, show, use_one_core
from benchmarks.process import cost_of
from monitor.settings.schema import VELA_PERIOD_S

PIECE_ROTATIONS, PIECES, SMALL_ROTATIONS = 4096, 16, 256


def main(folder: Path) -> bool:
    use_one_core()
    flux, rotations = simulated_vela(PIECE_ROTATIONS), PIECE_ROTATIONS * PIECES
    np.save(folder / "small.npy", flux[:SMALL_ROTATIONS])
    with (folder / "large.npy").open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (rotations, NBIN)}
        np.lib.format.write_array_header_1_0(file, header)
        for _ in range(PIECES):
            file.write(flux.data)

    def replay(name: str, *words: str) -> list[float]:
        """The least CPU time, elapsed time and memory of a few runs."""
        costs = [
            cost_of("replay", folder / name, "--out", tempfile.mkdtemp(dir=folder), *words)
            for _ in range(4)
        ]
        return list(np.min(costs, axis=0))

    (small_cpu_s, small_s, _), (large_cpu_s, _, peak_mb) = replay("small.npy"), replay("large.npy")
    every_cpu_s = replay("small.npy", "--set", "confirm.every_pulse=true")[0] - small_cpu_s
    ours_s = (large_cpu_s - small_cpu_s) / (rotations - SMALL_ROTATIONS)
    scipy_s = best_seconds([lambda: scipy_matched_filter(flux)], 3)[0] / PIECE_ROTATIONS
    every_speed = SMALL_ROTATIONS * VELA_PERIOD_S / every_cpu_s
    return all(
        [
            show("replay, start-up aside", ours_s * 1e6, "us/pulse"),
            show("faster than real time", VELA_PERIOD_S / ours_s, "times"),
            show("faster than the SciPy filter alone", scipy_s / ours_s, "times", at_least=6),
            show("peak memory for 2 GB", peak_mb, "MB", at_most=500),
            show("every pulse fitted, faster than real time", every_speed, "times", at_least=10),
            show(f"a replay of {SMALL_ROTATIONS} rotations, all told", small_s, "s", at_most=2),
            show("--help", min(cost_of("--help").elapsed_s for _ in range(3)), "s", at_most=0.3),
        ]
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(not main(Path(scratch)))
