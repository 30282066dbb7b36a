"""Folded pulses, from a 2 GB file in the disk cache to the store on one core."""

import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.baselines import NBIN, read_and_sum, read_file, scipy_matched_filter, simulated_vela
from benchmarks.measure import best_seconds, show, use_one_core
from benchmarks.process import Cost, cost_of
from benchmarks.released import Released, environment
from benchmarks.works import replay
from monitor.settings.schema import VELA_PERIOD_S

PIECE_ROTATIONS, PIECES, SMALL_ROTATIONS = 16384, 4, 256
ROTATIONS = PIECE_ROTATIONS * PIECES


def speeds(small: Path, large: Path, flux: np.ndarray) -> list[bool]:
    """What a replay costs whatever its length is taken off, by timing a small file too."""
    replays = [partial(replay, [path]) for path in (small, large)]
    others = {
        partial(read_file, large): ROTATIONS,
        partial(read_and_sum, flux.reshape(-1)): len(flux),
        partial(scipy_matched_filter, flux[:4096]): 4096,
        partial(replay, [small], confirm={"every_pulse": True}): SMALL_ROTATIONS,
    }
    times_s = best_seconds([*replays, *map(Released, replays), *others], rounds=7)
    ours_s, first_s = np.diff(times_s[:4])[::2] / (ROTATIONS - SMALL_ROTATIONS)
    times_s[-1] -= times_s[0]
    read_s, floor_s, scipy_s, every_s = np.divide(times_s[4:], [*others.values()])
    return [
        show("file to store", ours_s * 1e6, "us/pulse"),
        show("faster than real time", VELA_PERIOD_S / ours_s, "times"),
        show("over the floor: summing the bytes in memory", ours_s / floor_s, "times", aim_under=4),
        show("reading the file alone, over that floor", read_s / floor_s, "times"),
        show("faster than the first release, which made no TOAs", first_s / ours_s, "times"),
        show("faster than the SciPy filter alone", scipy_s / ours_s, "times", at_least=6),
        show("every pulse fitted, faster than real time", VELA_PERIOD_S / every_s, "times"),
    ]


def commands(small: Path, large: Path) -> list[bool]:
    def replayed(path: Path, **how: object) -> Cost:
        return cost_of("replay", path, "--out", tempfile.mkdtemp(dir=path.parent), **how)

    rounds = [
        (replayed(small), replayed(small, env=environment()), cost_of("--help")) for _ in range(5)
    ]
    ours, first, helped = (Cost(*least) for least in np.min(rounds, axis=0))
    peak_mb = replayed(large).peak_mb
    return [
        show(f"the command on {SMALL_ROTATIONS} rotations, all told", ours.elapsed_s, "s"),
        show("over the first release's", ours.cpu_s / first.cpu_s, "times", at_most=2),
        show("--help, over that command", helped.cpu_s / ours.cpu_s, "times", at_most=0.15),
        show("peak memory for 2 GB", peak_mb, "MB"),
        show("over that for the small file", peak_mb / ours.peak_mb, "times", at_most=1.5),
    ]


def main(folder: Path) -> bool:
    use_one_core()
    flux, small, large = simulated_vela(PIECE_ROTATIONS), folder / "small.npy", folder / "large.npy"
    np.save(small, flux[:SMALL_ROTATIONS])
    with large.open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (ROTATIONS, NBIN)}
        np.lib.format.write_array_header_1_0(file, header)
        file.writelines([flux.data] * PIECES)
    return all([*speeds(small, large, flux), *commands(small, large)])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(not main(Path(scratch)))
