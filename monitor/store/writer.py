"""The one writer of a results folder."""

import fcntl
import json
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from monitor import __version__
from monitor.errors import InputError
from monitor.records.arrays import Table
from monitor.records.findings import Findings, merge
from monitor.settings.schema import Settings
from monitor.store import rows, schema


@dataclass(frozen=True)
class Run:
    command: str
    source: str
    settings: Settings
    simulated: bool = False


@contextmanager
def open_store(folder: Path, run: Run, resume: bool = False) -> Iterator["Writer"]:
    """Begin a store. With `resume`, go on with one that the same command began."""
    path = folder / schema.FILE_NAME
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            # The system lets go of this lock when the process dies, however it does.
            lock = stack.enter_context((folder / ".lock").open("a"))
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if not path.exists():
                schema.create(path)
            connection = stack.enter_context(closing(sqlite3.connect(path, isolation_level=None)))
            schema.check(connection, path)
            _check_free(connection, folder, run.command if resume else None)
            writer = Writer(connection, run)
        except BlockingIOError:
            raise InputError(
                f"{folder}: another glitch-monitor writes there; stop it, or name another folder"
            ) from None
        except OSError as error:
            raise InputError(f"{folder}: cannot keep results there: {error.strerror}") from error
        except sqlite3.Error as error:
            raise InputError(f"{path}: cannot be written: {error}") from error
        yield writer


def _check_free(connection: sqlite3.Connection, folder: Path, resumed: str | None) -> None:
    earlier = connection.execute(
        "SELECT command FROM runs WHERE EXISTS (SELECT 1 FROM tallies) ORDER BY number DESC"
    ).fetchone()
    if earlier and earlier[0] != resumed:
        raise InputError(f"{folder}: it holds the results of a {earlier[0]}; name another folder")


class Writer:
    """Findings wait in memory until `commit` stores them all, or none of them."""

    def __init__(self, connection: sqlite3.Connection, run: Run) -> None:
        self._waiting: list[Findings] = []
        self._db = connection
        self._saved = {
            part: json.loads(value) for part, value in connection.execute("SELECT * FROM snapshot")
        }
        self._next_pulse: int = self._one("SELECT coalesce(max(last_pulse) + 1, 0) FROM pages")
        self._live_ns: int = self._one(
            f"SELECT coalesce(sum(nanoseconds), 0) FROM tallies WHERE cause = '{schema.LIVE}'"
        )
        self._insert(
            "runs",
            {
                "command": run.command,
                "version": __version__,
                "started_utc": datetime.now(UTC).isoformat(timespec="seconds"),
                "source": run.source,
                "simulated": run.simulated,
                "settings": run.settings.model_dump_json(),
            },
        )

    @property
    def snapshot(self) -> dict[str, Any]:
        """As of the last commit, in this process or an earlier one."""
        return self._saved

    @property
    def next_pulse(self) -> int:
        return self._next_pulse

    def add(self, findings: Findings) -> None:
        if len(findings.verdicts):
            self._waiting.append(findings)

    def commit(self, snapshot: dict[str, Any] | None = None) -> None:
        """Raises sqlite3.Error, with everything still waiting, if the disk will not take it."""
        if not self._waiting:
            return
        findings = merge(self._waiting)
        verdicts, self._waiting = findings.verdicts, [findings]
        changed = {
            part: json.dumps(value)
            for part, value in (snapshot or {}).items()
            if part not in self._saved or self._saved[part] != value
        }
        # Any commit outlives the process. Only an alert is worth the wait to outlive the power.
        self._db.execute(f"PRAGMA synchronous = {'FULL' if findings.alerts else 'NORMAL'}")
        with self._db:
            self._db.execute("BEGIN IMMEDIATE")
            self._write_rotations(verdicts)
            self._write_findings(findings)
            self._db.executemany("REPLACE INTO snapshot VALUES (?, ?)", changed.items())
        self._saved |= {part: json.loads(text) for part, text in changed.items()}
        self._next_pulse = int(verdicts["pulse"][-1]) + 1
        self._live_ns += int(verdicts["live_ns"].sum())
        self._waiting.clear()

    def shed(self, most_rotations: int) -> int:
        """Give up the oldest rotations that wait, with their vetoed events; return how many."""
        findings = merge(self._waiting)
        verdicts = findings.verdicts[-most_rotations:]
        events = [e for e in findings.events if not e.veto or e.pulse >= verdicts["pulse"][0]]
        self._waiting = [replace(findings, verdicts=verdicts, events=tuple(events))]
        return len(findings.verdicts) - len(verdicts)

    def _write_rotations(self, verdicts: Table) -> None:
        self._insert("pages", rows.page_row(verdicts, self._next_pulse))
        self._db.executemany(
            "INSERT INTO tallies VALUES (?, ?, ?, ?) ON CONFLICT DO UPDATE SET"
            " rotations = rotations + excluded.rotations,"
            " nanoseconds = nanoseconds + excluded.nanoseconds",
            rows.tally_rows(verdicts, self._next_pulse),
        )

    def _write_findings(self, findings: Findings) -> None:
        pulses, live_ns = findings.verdicts["pulse"], findings.verdicts["live_ns"]
        for event in findings.events:
            total_ns = self._live_ns + int(live_ns[pulses <= event.pulse].sum())
            self._insert("events", rows.event_row(event, total_ns / 1e9))
        for late in findings.late_vetoes:
            self._db.execute(
                "UPDATE events SET veto = ? WHERE pulse = ?", (late.veto.reason, late.pulse)
            )
        for test in findings.self_tests:
            self._insert("self_tests", asdict(test))
        for alert in findings.alerts:
            self._insert("alerts", rows.alert_row(alert))

    def _insert(self, table: str, row: rows.Row) -> None:
        marks = ", ".join("?" * len(row))
        self._db.execute(
            f"INSERT INTO {table} ({', '.join(row)}) VALUES ({marks})", [*row.values()]
        )

    def _one(self, query: str) -> Any:
        return self._db.execute(query).fetchone()[0]
