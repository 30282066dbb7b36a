"""The time of one Bayes factor, for simulated rotations of 8192 bins, and of the first call."""

import cProfile
import os
import pstats
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from benchmarks.measure import best_seconds, show, use_one_core
from monitor.analysis.sampling import sample_window
from monitor.shapelet.quadrature import fit_window
from tests.shapelet.windows import SHAPES, simulated

# One run of the paper's command on pulse 4 of the reference, on one core of an AMD EPYC.
KOOKABURRA_S = 486.0
KERNELS = ("fit_patterns", "project", "draw", "estimate")
FIRST_CALL = """
import time
from monitor.shapelet.quadrature import fit_window
from tests.shapelet.windows import simulated
window, start = simulated("vela", 6), time.process_time()
fit_window(*window)
print(time.process_time() - start)
"""


def fits_ms(windows):
    works = [partial(fit_window, *window) for window in windows]
    return [1e3 * seconds for seconds in best_seconds(works, rounds=9)]


def profile():
    """The kernels that take the most time, and all the rest, in percent."""
    windows = [simulated("vela", seed % 8, seed=seed) for seed in range(200)]
    with cProfile.Profile() as profiler:
        for window in windows:
            fit_window(*window)
    found = pstats.Stats(profiler).get_stats_profile()
    shares = {name: 100 * found.func_profiles[name].tottime / found.total_tt for name in KERNELS}
    return [*shares.items(), ("NumPy and Python between them", 100 - sum(shares.values()))]


def first_call_s(cache):
    command, env = [sys.executable, "-c", FIRST_CALL], os.environ | {"NUMBA_CACHE_DIR": cache}
    return float(subprocess.run(command, env=env, capture_output=True, check=True).stdout)


def main():
    use_one_core()
    faint = [simulated("vela", seed % 8, seed=seed) for seed in range(40)]
    usual = [simulated("vela", 25, seed=seed) for seed in range(20)]
    odd = [
        simulated(shape, snr, late_ms=late_ms, seed=snr)
        for shape in SHAPES
        for snr in (3, 6, 12, 25, 100, 300)
        for late_ms in (0, 1.79, -4)
    ]
    times_ms = fits_ms([*faint, *usual, *odd])
    faint_ms = statistics.median(times_ms[: len(faint)])
    usual_ms = statistics.median(times_ms[len(faint) : -len(odd)])
    slowest_ms = max(times_ms[-len(odd) :])
    with tempfile.TemporaryDirectory() as cache:
        compiling_s, cached_s = first_call_s(cache), first_call_s(cache)
        began_s = time.process_time()
        sample_window(*simulated("vela", 6), "dynesty", Path(cache))
        sampler_s = time.process_time() - began_s
    return all(
        [
            show("a faint pulse, S/N 0 to 7 (median)", faint_ms, "ms", at_most=4),
            show("a usual pulse, S/N 25 (median)", usual_ms, "ms"),
            show("the slowest of 144 shapes, strengths and places", slowest_ms, "ms", at_most=20),
            *(show(f"of a faint pulse, in {name}", share, "%") for name, share in profile()),
            show("nested sampling of the same model, by dynesty", sampler_s, "s"),
            show("that, over a faint pulse", 1e3 * sampler_s / faint_ms, "times"),
            show("kookaburra's 486 s, over a faint pulse", 1e3 * KOOKABURRA_S / faint_ms, "times"),
            show("kookaburra's 486 s, over the slowest", 1e3 * KOOKABURRA_S / slowest_ms, "times"),
            show("the first call, compiling", compiling_s, "s"),
            show("the first call, from numba's cache", cached_s, "s"),
        ]
    )


if __name__ == "__main__":
    sys.exit(not main())
