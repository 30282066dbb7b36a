"""Find the solutions of glitches that are kept beside a store, for the page and the report."""

import json
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from monitor.records.alerts import Alert
from monitor.store.reader import Results
from monitor.store.rows import alert_of
from monitor.store.schema import SOLUTIONS_FOLDER

SOLUTION_NAME = "solution.json"
SOLVED_DAYS = 240.0
"""A TOA that comes later than this after a glitch says more of the timing noise than of it."""
_OUTDATED = "Data has since been excluded or put back, so this solution is out of date."


class KeptSolution(NamedTuple):
    alert: str
    folder: Path
    sentences: list[str]
    """These say what was found, and then what could not be measured."""


def solution_folder(store_folder: Path, alert_id: str) -> Path:
    return store_folder / SOLUTIONS_FOLDER / alert_id


def standing_glitches(results: Results) -> list[Alert]:
    """Return the last record of each glitch alert that has not been retracted, oldest first."""
    query = "SELECT *, max(number) FROM alerts WHERE epoch_mjd NOT NULL GROUP BY id"
    rows = sorted(results.rows(query), key=lambda row: row["epoch_mjd"])
    return [alert_of(row) for row in rows if row["state"] != "retracted"]


def kept_solutions(results: Results) -> list[KeptSolution]:
    """Return the solution of each glitch that has one and is not retracted, oldest first."""
    solutions = []
    for alert in standing_glitches(results):
        folder = solution_folder(results.folder, alert.id)
        with suppress(OSError, ValueError, KeyError, TypeError):
            solution = json.loads((folder / SOLUTION_NAME).read_bytes())
            sentences = [*map(str, solution["findings"] + solution["missing"])]
            if _is_outdated(results, alert, folder / SOLUTION_NAME):
                sentences = [_OUTDATED]
            solutions.append(KeptSolution(alert.id, folder, sentences))
    return solutions


def _is_outdated(results: Results, alert: Alert, solution: Path) -> bool:
    """Return whether data about a glitch has been excluded or put back since it was solved."""
    solved_utc = f"{datetime.fromtimestamp(solution.stat().st_mtime, UTC):%Y-%m-%d %H:%M:%S}"
    query = "SELECT 1 FROM acts WHERE utc > ? AND start_mjd < ? AND end_mjd > ?"
    span_mjd = alert.trigger_mjd + SOLVED_DAYS, alert.trigger_mjd - SOLVED_DAYS
    return any(results.rows(query, solved_utc, *span_mjd))
