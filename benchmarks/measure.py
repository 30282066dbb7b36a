"""Timing on one core, and saying how a figure stands against its target."""

import math
import os
import time
from collections.abc import Callable, Sequence

from benchmarks.released import Released

Work = Callable[[], object] | Released


def use_one_core() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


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
    what: str, value: float, unit: str, at_least: float = -math.inf, at_most: float = math.inf
) -> bool:
    """Print a figure, and say whether it meets its target, if it has one."""
    met = at_least <= value <= at_most
    bound = f"at least {at_least:,g}" if at_most == math.inf else f"at most {at_most:,g}"
    target = bound if math.isfinite(at_least) or math.isfinite(at_most) else ""
    figure = f"{value:,.0f}" if value >= 1000 else f"{value:.3g}"
    print(f"  {what:<58}{figure:>10} {unit:<12}{target}{'' if met else '  MISSED'}".rstrip())
    return met
