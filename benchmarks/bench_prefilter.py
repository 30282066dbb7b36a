"""The prefilter, with all its veto statistics, against the memory floor and against SciPy."""

import itertools
import sys

import numpy as np

from benchmarks.baselines import blocks_of, read_and_sum, scipy_matched_filter, simulated_vela
from benchmarks.measure import best_seconds, show, use_one_core
from monitor.prefilter.stage import Prefilter
from monitor.records.rotations import Block
from monitor.settings.schema import VELA_PERIOD_S, ModelSettings, PrefilterSettings

ROTATIONS = 16384  # 540 MB: far more than any cache.


def main() -> bool:
    use_one_core()
    flux = simulated_vela(ROTATIONS)
    prefilter, numbers = Prefilter(PrefilterSettings(), ModelSettings()), itertools.count()

    def run_prefilter() -> None:
        for rows in blocks_of(flux):
            block = Block(next(numbers) * len(rows), np.zeros(len(rows)), VELA_PERIOD_S, rows, 0)
            for _ in prefilter.feed(block):
                pass

    works = [
        lambda: read_and_sum(flux.reshape(-1)),
        run_prefilter,
        lambda: scipy_matched_filter(flux),
    ]
    floor_us, ours_us, scipy_us = np.array(best_seconds(works, rounds=9)) / ROTATIONS * 1e6
    return all(
        [
            show("reading and summing the bytes", floor_us, "us/pulse"),
            show("prefilter", ours_us, "us/pulse"),
            show("SciPy FFT matched filter", scipy_us, "us/pulse"),
            show("prefilter, over the floor", ours_us / floor_us, "times", aim_under=3),
            show("SciPy, over the prefilter", scipy_us / ours_us, "times", at_least=15),
        ]
    )


if __name__ == "__main__":
    sys.exit(not main())
