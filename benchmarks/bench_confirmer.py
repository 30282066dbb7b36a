"""Time one Bayes factor on simulated rotations, against the first release's in the same run."""

import cProfile
import pstats
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from benchmarks.measure import best_seconds, show, use_one_core
from benchmarks.released import Released
from benchmarks.works import fit_windows
from monitor.fitting.samplers.evidence import sample_window
from tests.shapelet.windows import SHAPES, simulated

# The paper's command took this long on pulse 4 of the reference, on one core of an AMD EPYC.
KOOKABURRA_S = 486.0
PARTS = {"refine": "the map", "integrate": "the nodes and draws", "pose": "the pyramid"}


def vela(snrs, bins=8192):
    return [simulated("vela", snr, bins, seed=seed) for seed, snr in enumerate(snrs)]


def odd_shapes():
    return [
        simulated(shape, snr, late_ms=late_ms, seed=snr)
        for shape in SHAPES
        for snr, late_ms in ((6, 1.79), (25, -4), (300, 0))
    ]


def race(name, windows, at_least):
    """Return whether the gain is met, and today's seconds for one window."""
    work = partial(fit_windows, windows)
    today_s, released_s = best_seconds([work, Released(work)], rounds=15)
    show(name, 1e3 * today_s / len(windows), "ms")
    met = show("  faster than the first release", released_s / today_s, "times", at_least=at_least)
    return met, today_s / len(windows)


def show_profile(windows):
    with cProfile.Profile() as profiler:
        fit_windows(10 * windows)
    found = pstats.Stats(profiler).stats
    total_s = sum(own_s for _, _, own_s, *_ in found.values())
    for (_, _, function), (_, _, _, with_callees_s, _) in found.items():
        if function in PARTS:
            show(f"of a faint pulse, {PARTS[function]}", 100 * with_callees_s / total_s, "%")


def main():
    use_one_core()
    faint = vela([*range(8)] * 3)
    races = [
        race("a faint pulse, S/N 0 to 7", faint, 2.5),
        race("a usual pulse, S/N 25", vela([25] * 16), 2.5),
        race("a bright one, S/N 1000", vela([1000] * 8), 2),
        race("a usual one in 1024 bins", vela([25] * 16, 1024), 2),
        race("a usual one in 65,536 bins", vela([25] * 16, 65_536), 2),
        race("odd shapes and places, S/N 6 to 300", odd_shapes(), 2),
    ]
    show_profile(faint)
    with tempfile.TemporaryDirectory() as scratch:
        began_s = time.process_time()
        sample_window(*simulated("vela", 6), "dynesty", Path(scratch))
        sampler_s = time.process_time() - began_s
    _, faint_s = races[0]
    show("dynesty on the same model, over a faint pulse", sampler_s / faint_s, "times")
    show("kookaburra's 486 s, over a faint pulse", KOOKABURRA_S / faint_s, "times")
    return all(met for met, _ in races)


if __name__ == "__main__":
    sys.exit(not main())
