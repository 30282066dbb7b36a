"""`survey`, start-up and all: a new night after few and after many, and a second worker.

Only ratios pass or fail. Their two sides take turns, and the best time of each counts.
"""

import json
import os
import shutil
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path

from benchmarks.measure import CORES, show, show_second_core
from benchmarks.process import cost_of
from monitor.records.arrays import DAY_S
from monitor.simulator.scenario import Scenario
from monitor.simulator.write import write_simulation
from monitor.store.schema import CATALOGUE_NAME, FILE_NAME

FEW, MANY, FILES_A_NIGHT = 3, 300, 10
# Quick to analyse, so that nothing hides what grows with the nights.
SHORT_FILE = Scenario(duration_s=20, nbin=512, events=[{"rotation": 100, "kind": "full_null"}])
NIGHTS, LONG_FILE = 48, Scenario(duration_s=3000)


def add_nights(archive: Path, flux: Path, scenario: Scenario, days: Iterable[int], files: int):
    """Each file is a link to the same simulated flux, under another date."""
    for day in days:
        (night := archive / str(day)).mkdir(parents=True)
        for part in range(files):
            start_mjd = 57000 + day + part * scenario.rotations * scenario.period_s / DAY_S
            os.link(flux, night / f"{part}.npy")
            (night / f"{part}.npy.json").write_text(json.dumps({"start_mjd": start_mjd}))


def survey_s(archive: Path, out: Path, cores: int, *flags: object) -> float:
    os.sched_setaffinity(0, CORES[-cores:])
    return cost_of("survey", archive, "--out", out, *flags).elapsed_s


def new_night(folder: Path) -> list[bool]:
    write_simulation(SHORT_FILE, flux := folder / "short.npy")

    def added_s(name: str, days: Iterable[int], cores: int = 1) -> float:
        add_nights(folder / name, flux, SHORT_FILE, days, FILES_A_NIGHT)
        return survey_s(folder / name, folder / f"{name}-results", cores)

    added_s("few", range(FEW))
    added_s("many", range(MANY), cores=2)
    rounds_s = [(added_s("few", [FEW + i]), added_s("many", [MANY + i])) for i in range(4)]
    few_s, many_s = map(min, zip(*rounds_s, strict=True))
    return [
        show(f"a new night of {FILES_A_NIGHT} files after {FEW}", few_s, "s"),
        show(f"after {MANY}, over that", many_s / few_s, "times", at_most=1.3),
    ]


def second_worker(folder: Path) -> list[bool]:
    """The writer works beside the workers. So one worker alone, given two cores, would use both."""
    write_simulation(LONG_FILE, flux := folder / "long.npy")
    add_nights(archive := folder / "archive", flux, LONG_FILE, range(NIGHTS), 1)
    out, ones_s, tails_s = folder / "results", [], []

    def fresh_s(workers: int, cores: int) -> float:
        shutil.rmtree(out, ignore_errors=True)
        return survey_s(archive, out, cores, "--workers", workers)

    def two_workers_s() -> float:
        elapsed_s = fresh_s(2, 2)
        # The catalogue is last written when the last night has been analysed.
        tails_s.append((out / FILE_NAME).stat().st_mtime - (out / CATALOGUE_NAME).stat().st_mtime)
        return elapsed_s

    def one_worker_s() -> float:
        ones_s.append(fresh_s(1, 1))
        return ones_s[-1]

    met = show_second_core(
        "two workers on two cores, over one on one", one_worker_s, two_workers_s, 0.6
    )
    days, size_mb = NIGHTS * LONG_FILE.duration_s / DAY_S, _size_mb(out)
    # Another setting of the alerter leaves the findings as they are, and has them stored again.
    again_s, idle_s = (survey_s(archive, out, 1, "--set", "alerts.quiet_s=3000") for _ in range(2))
    storing_s = again_s - idle_s
    overlap = 100 * (1 - min(tails_s) / storing_s)
    return [
        show("one worker on one core, faster than real time", days * DAY_S / min(ones_s), "times"),
        met,
        show("storing that is done while the workers judge", overlap, "%", at_least=80),
        show("the one writer's own work", storing_s / days, "s a day"),
        show("disk", size_mb / days, "MB a day"),
    ]


def _size_mb(folder: Path) -> float:
    return sum(file.stat().st_size for file in folder.iterdir()) / 1e6


def main(folder: Path) -> bool:
    return all([*new_night(folder), *second_worker(folder)])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(not main(Path(scratch)))
