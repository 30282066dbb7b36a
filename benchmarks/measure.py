"""Timing on one core, and saying how a figure stands against its target."""

import math
import os
import time
from collections.abc import Callable


def use_one_core() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def best_seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """The least CPU time of some runs, after one that compiles and fills the caches."""
    work()
    times_s = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times_s.append(time.process_time() - start)
    return min(times_s)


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
