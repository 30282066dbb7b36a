"""Simulated nights that lean on one another, and surveys of them within the test's own process."""

import os
from contextlib import nullcontext

import numpy as np

from monitor.store.reader import open_results
from tests.formats.writers import write_npy
from tests.processes import in_process
from tests.streams import QUIET_WEEK
from tests.timing.nights import DAY_S, MJD, PERIOD_S, SITE, Sky

DUSK_S = 61_300  # Early in an hour.
# Alerts then stay open from night to night.
FLAGS = ("--set", QUIET_WEEK, "--set", "alerts.quiet_s=100000", "--set", "confirm.self_test_s=30")
# The spin model then goes on from night to night, and takes three times as long.
AT_PARKES = (*FLAGS, "--set", SITE)
# Start and length. Night 1 is two observations in one hour, and night 4 is one of two files.
FILES_S = {
    "0": (DUSK_S, 400),
    "1a": (DUSK_S + DAY_S, 100),
    "1b": (DUSK_S + DAY_S + 900, 420),
    "2": (DUSK_S + 2 * DAY_S, 400),
    "3": (DUSK_S + 3 * DAY_S, 30),
    "4a": (DUSK_S + 4 * DAY_S, 200),
    "4b": (DUSK_S + 4 * DAY_S + 210, 300),
}


def record_nights(folder):
    """The clock steps in 1b. There is a glitch before night 2, and another within 4a."""
    step = {"step_at_s": FILES_S["1b"][0] + 50}
    between = Sky(glitch_s=DUSK_S + 1.5 * DAY_S, **step)
    within = Sky(glitch_s=FILES_S["4a"][0] + 100, size=1e-5, **step)
    for name, (start_s, length_s) in FILES_S.items():
        sky = within if name >= "4" else between
        flux = np.concatenate([chunk.flux for chunk in sky.pulses(start_s, length_s)])
        nulls = [150, len(flux) - 60]
        flux[nulls] = np.random.default_rng(len(flux)).standard_normal(flux[nulls].shape)
        write_npy(folder / f"{name}.npy", flux, MJD + start_s / DAY_S, PERIOD_S)


def deliver(source, data, *names):
    """Each with its sidecar."""
    data.mkdir(exist_ok=True)
    for file in (file for name in names for file in source.glob(f"{name}.*")):
        os.link(file, data / file.name)


class OwnProcess:
    """In place of the workers, whose start would be most of a test. The writer never lags."""

    count = 1

    def run(self, work, tasks, meanwhile):
        while tasks:
            while meanwhile():
                pass
            task = tasks.popleft()
            yield task, work(task)


def without_workers(monkeypatch):
    monkeypatch.setattr(
        "monitor.commands.survey.open_workers", lambda *_: nullcontext(OwnProcess())
    )


def survey(data, out, *flags):
    """Its summary, less the lines that tell of this run alone."""
    status, said, warned = in_process("survey", data, "--out", out, *flags)
    assert status == 0, warned
    return [line for line in said.splitlines() if not line.startswith(("Judged", "The tables"))]


def everything(folder):
    """Every row of every table, but for the time of the run and the state within a checkpoint."""
    with open_results(folder) as results:
        assert [*results.rows("PRAGMA integrity_check")] == [{"integrity_check": "ok"}]
        names = results.rows("SELECT name FROM sqlite_master WHERE type = 'table'")
        tables = {t["name"]: [*results.rows(f"SELECT * FROM {t['name']}")] for t in [*names]}
    tables["runs"] = [run | {"started_utc": None} for run in tables["runs"]]
    tables["snapshot"] = sorted(row["part"] for row in tables["snapshot"])
    return tables


def differences(tables, others):
    """The names of the tables, as pytest would take minutes to show their rows."""
    return [name for name in tables if tables[name] != others[name]]
