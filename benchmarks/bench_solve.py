"""`solve` on a year of simulated daily TOAs, and on the real single pulses of 2016."""

import os
import tempfile
from pathlib import Path

import monitor
from benchmarks.measure import show, use_one_core
from benchmarks.process import cost_of
from tests.timing.campaigns import Campaign


def main(folder: Path) -> None:
    use_one_core()
    stores = {"a year of daily TOAs": (Campaign.of("daily", 0, days=365).replay(folder), 30)}
    if data := os.environ.get("GLITCH_MONITOR_TEST_DATA"):
        monitor.replay(Path(data, "vela-2016/residuals.csv"), folder / "2016", residual_unit="ns")
        stores["the single pulses of 2016"] = folder / "2016", 300
    for what, (store, aim_s) in stores.items():
        cost = cost_of("solve", store, "--out", folder / "solution")
        show(what, cost.elapsed_s, "s", aim_under=aim_s)
        show("its peak memory", cost.peak_mb, "MB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
