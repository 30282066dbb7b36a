"""Timing rivals in turns, and saying how a figure stands.

A busy host slows all that computes, and not what only reads memory. So a *target*, which passes or
fails, is a ratio between like work in one run. Any other bound is an *aim*, and is only shown.
"""

import math
import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence

import numpy as np

from benchmarks.released import Released

Work = Callable[[], object] | Released

CORES = sorted(os.sched_getaffinity(0))
_SPIN = [
    sys.executable,
    "-c",
    "import os, sys; os.sched_setaffinity(0, [int(sys.argv[1])]); sum(i * i for i in range(10**7))",
]


def use_one_core() -> None:
    os.sched_setaffinity(0, CORES[-1:])


def best_seconds(works: Sequence[Work], rounds: int) -> list[float]:
    """The least CPU time of each, after a round that compiles and fills the caches.

    They take turns. A shared machine is slow for seconds at a time, and runs in a row would leave
    one work wholly in such a spell and the next wholly out of it.
    """
    times_s = [[_cpu_seconds(work) for work in works] for _ in range(1 + rounds)]
    return [min(runs_s[1:]) for runs_s in zip(*times_s, strict=True)]


def _cpu_seconds(work: Work) -> float:
    if isinstance(work, Released):
        return work.cpu_seconds()
    start_s = time.process_time()
    work()
    return time.process_time() - start_s


def show(
    what: str,
    value: float,
    unit: str,
    at_least: float = -math.inf,
    at_most: float = math.inf,
    aim_under: float = math.inf,
    aim_over: float = -math.inf,
) -> bool:
    """Print a figure, and say whether it meets its target, if it has one."""
    met, note = at_least <= value <= at_most, ""
    if math.isfinite(at_least) or math.isfinite(at_most):
        assert unit in ("times", "%"), "only a ratio can have a target"
        note = f"at least {at_least:,.3g}" if at_most == math.inf else f"at most {at_most:,.3g}"
        note += "" if met else "  MISSED"
    elif math.isfinite(aim := aim_under if aim_over == -math.inf else aim_over):
        note = f"aim {aim:g}{'' if aim_over <= value <= aim_under else ', not reached'}"
    figure = f"{value:,.0f}" if value >= 1000 else f"{value:.3g}"
    print(f"  {what:<58}{figure:>10} {unit:<12}{note}".rstrip(), flush=True)
    return met


def show_second_core(
    what: str, one_s: Callable[[], float], two_s: Callable[[], float], least_share: float
) -> bool:
    """From the elapsed times on one core and on two.

    A busy host has less than two to give, so the target is a share of what plain processes gain.
    """
    rounds_s = [(one_s(), two_s(), _spin_s(CORES[-1:] * 2), _spin_s(CORES[-2:])) for _ in range(3)]
    one, two, plain_one, plain_two = np.transpose(rounds_s)
    gain, available = np.median(one / two), min(np.median(plain_one / plain_two), 2)
    show(what, gain, "times", aim_over=1.6)
    show("two plain processes, in the same way", available, "times")
    return show("the first, over the second", gain / available, "times", least_share)


def _spin_s(cores: list[int]) -> float:
    """A process on each of these."""
    began_s = time.monotonic()
    for process in [subprocess.Popen([*_SPIN, str(core)]) for core in cores]:
        process.wait()
    return time.monotonic() - began_s
