"""`survey` with two workers against one, start-up and storing included."""

import os
import sys
import tempfile
from pathlib import Path

from benchmarks.measure import show
from benchmarks.process import cost_of
from monitor.simulator.scenario import Scenario
from monitor.simulator.write import write_simulation

OBSERVATIONS, DURATION_S = 64, 3000


def main(folder: Path) -> bool:
    """Each observation is a link to the same 1.1 GB, under another date."""
    scenario = Scenario(duration_s=DURATION_S)
    write_simulation(scenario, folder / "flux.npy")
    (folder / "archive").mkdir()
    for day in range(OBSERVATIONS):
        os.link(folder / "flux.npy", folder / f"archive/{day}.npy")
        (folder / f"archive/{day}.npy.json").write_text(f'{{"start_mjd": {57000 + day}}}')

    def survey_s(workers: int) -> float:
        words = ("survey", folder / "archive", "--workers", workers, "--out")
        return cost_of(*words, tempfile.mkdtemp(dir=folder)).elapsed_s

    rounds_s = [(survey_s(1), survey_s(2)) for _ in range(3)]
    one_s, two_s = map(min, zip(*rounds_s, strict=True))
    kept = next(folder.glob("*/survey.sqlite")).parent
    days = OBSERVATIONS * DURATION_S / 86400
    # Another setting of the alerter leaves the findings as they are, and has them stored again.
    words = ("survey", folder / "archive", "--out", kept, "--set", "alerts.quiet_s=3000")
    storing_s = cost_of(*words).elapsed_s - cost_of(*words).elapsed_s
    return all(
        [
            show("one worker, faster than real time", days * 86400 / one_s, "times"),
            show("two workers, faster than one", one_s / two_s, "times", at_least=1.6),
            show("the one writer's own work", storing_s / days, "s a day"),
            show("disk", sum(f.stat().st_size for f in kept.iterdir()) / 1e6 / days, "MB a day"),
        ]
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(not main(Path(scratch)))
