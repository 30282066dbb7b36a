"""Keep a survey's store, which can be cut back to the end of any observation and go on again.

After each observation a checkpoint goes into `snapshot`, in the same transaction as its rows. Its
name holds its place in the survey, and a digest of everything that the rows so far were made from.
A checkpoint is only ever looked up by that name, so one that is found is still valid.
"""

import base64
import json
import math
import sqlite3
import zlib
from contextlib import closing
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from monitor.records.findings import Findings
from monitor.store import schema
from monitor.store.append import Extent, append, extent_of
from monitor.store.migration import format_of, upgrade
from monitor.store.writer import Run

_BY_PULSE = {"pages": "first_pulse"} | dict.fromkeys(
    ("events", "follow_ups", "dips", "specimens", "self_tests", "late_vetoes"), "pulse"
)
_BY_NUMBER = ("toas", "phase_steps", "alerts", "faults", "fault_tallies")
_BY_HOUR = ("tallies", "sensitivity")


class Checkpoint(NamedTuple):
    observations: int
    """This many observations lie before the checkpoint."""
    digest: str

    @property
    def part(self) -> str:
        """Return the checkpoint's name in `snapshot`. The names sort in the survey's order."""
        return f"checkpoint {self.observations:09d} {self.digest}"


class _Hours(NamedTuple):
    """This copy of the hourly sums can undo an observation, which may share hours with others."""

    first: float
    """This is the earliest hour that the observation added to."""
    rows: dict[str, list[Any]]
    """For each table, these are the rows from that hour on, as they were before the observation."""


class SurveyStore:
    """This store shows its readers no change until `commit`. The caller holds the folder's lock."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / schema.FILE_NAME
        self._extent = Extent()
        self._hours = _Hours(math.inf, {})
        self._committed_mjd = -math.inf

    @cached_property
    def _db(self) -> sqlite3.Connection:
        """Open the store on first use, so that a survey that can read no file leaves no results."""
        if not self._path.exists():
            schema.create(self._path, schema.BULK_BLOCK_BYTES)
        db = sqlite3.connect(self._path, isolation_level=None)
        upgrade(db, format_of(db, self._path))
        # Rows lost in a power cut can be made again. Deleted rows are large and not secret, so they
        # need not be overwritten.
        db.executescript("PRAGMA synchronous = NORMAL; PRAGMA secure_delete = OFF;")
        self._committed_mjd = extent_of(db).last_mjd or -math.inf
        return db

    def close(self) -> None:
        """Close the store, and undo whatever was not committed."""
        if "_db" in vars(self):
            self._db.close()

    def has(self, checkpoint: Checkpoint) -> bool:
        query = "SELECT 1 FROM snapshot WHERE part = ?"
        return self._db.execute(query, (checkpoint.part,)).fetchone() is not None

    def ends_at(self, checkpoint: Checkpoint, run: Run) -> bool:
        """Return whether the committed store ends at this checkpoint, with this run's label."""
        query = "SELECT (SELECT max(part) FROM snapshot), source FROM runs"
        ends = self._db.execute(query).fetchall() == [(checkpoint.part, run.source)]
        return ends and not self._db.in_transaction

    @property
    def has_caught_up(self) -> bool:
        """Return whether the data reaches as far as at the last commit, so readers lose none."""
        return (self._extent.last_mjd or 0.0) >= self._committed_mjd

    def go_back_to(self, checkpoint: Checkpoint) -> dict[str, Any]:
        """Remove all that came after a checkpoint, and return the pipeline's state there."""
        db = self._db
        if not db.in_transaction:
            db.execute("BEGIN IMMEDIATE")
        self._hours = _Hours(math.inf, {table: [] for table in _BY_HOUR})
        if not checkpoint.observations:
            for table in (*_BY_PULSE, *_BY_NUMBER, *_BY_HOUR, "snapshot"):
                db.execute(f"DELETE FROM {table}")
            self._extent = Extent()
            return {}
        query = "SELECT value FROM snapshot WHERE part >= ? ORDER BY part DESC"
        with closing(db.execute(query, (checkpoint.part,))) as latest_first:
            saved = json.loads(next(latest_first)[0])
            for (text,) in latest_first:
                self._put_back(_Hours(*saved["hours"]))
                saved = json.loads(text)
        db.execute("DELETE FROM snapshot WHERE part > ?", (checkpoint.part,))
        self._extent = Extent(*saved["extent"])
        for table, column in _BY_PULSE.items():
            db.execute(f"DELETE FROM {table} WHERE {column} >= ?", (self._extent.next_pulse,))
        for table, number in saved["numbers"].items():
            db.execute(f"DELETE FROM {table} WHERE number > ?", (number,))
        return dict(json.loads(zlib.decompress(base64.b64decode(saved["state"]))))

    def add(self, findings: Findings) -> None:
        """Add the next rotations of the observation that was begun with `go_back_to`."""
        first = math.floor(findings.verdicts["mjd"].min() * 24)
        if first < self._hours.first:
            for table, rows in self._hours.rows.items():
                query = f"SELECT * FROM {table} WHERE hour >= ? AND hour < ?"
                rows += self._db.execute(query, (first, self._hours.first))
            self._hours = self._hours._replace(first=first)
        self._extent = append(self._db, findings, self._extent)

    def save(self, checkpoint: Checkpoint, state: dict[str, Any]) -> None:
        """Save a checkpoint, with the pipeline's state, at the end of the present observation."""
        query = "SELECT coalesce(max(number), 0) FROM {}"
        saved = {
            "extent": self._extent,
            "numbers": {t: self._db.execute(query.format(t)).fetchone()[0] for t in _BY_NUMBER},
            "hours": self._hours,
            "state": base64.b64encode(zlib.compress(json.dumps(state).encode(), 1)).decode(),
        }
        self._db.execute("INSERT INTO snapshot VALUES (?, ?)", (checkpoint.part, json.dumps(saved)))

    def commit(self, last: Findings, run: Run) -> None:
        """Show the store to its readers.

        `last` is what flushing the pipeline gave. It has no rotations, and `go_back_to` removes it
        before the next observation is added.
        """
        append(self._db, last, self._extent)
        self._db.execute("DELETE FROM runs")
        self._db.execute(*run.insertion())
        self._db.execute("COMMIT")
        self._committed_mjd = self._extent.last_mjd or 0.0

    def _put_back(self, hours: _Hours) -> None:
        for table, rows in hours.rows.items():
            self._db.execute(f"DELETE FROM {table} WHERE hour >= ?", (hours.first,))
            for row in rows:
                self._db.execute(f"INSERT INTO {table} VALUES ({', '.join('?' * len(row))})", row)
