"""The one writer of a results folder."""

import fcntl
import json
import sqlite3
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import astuple, dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from monitor import __version__
from monitor.errors import InputError
from monitor.records.arrays import DAY_S, Table
from monitor.records.depths import Sensitivity
from monitor.records.findings import Findings, merge
from monitor.records.follow_up import Case, FollowUp
from monitor.settings.schema import Settings
from monitor.store import rows, schema
from monitor.store.migration import format_of, upgrade
from monitor.store.refusals import cause_of, check_resumable, is_out_of_room
from monitor.store.retention import remove_pages


@dataclass(frozen=True)
class Run:
    command: str
    source: str
    settings: Settings
    simulated: bool = False


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Be the one writer of a folder. The system lets go when the process dies, however it does."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: it is a file; name a folder for the results")
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / ".lock").open("a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"{folder}: another glitch-monitor writes there; stop it, or name another folder"
            ) from None
        yield


@contextmanager
def open_store(folder: Path, run: Run, resume: bool = False) -> Iterator["Writer"]:
    """Begin a store. With `resume`, go on with one that the same command began."""
    path = folder / schema.FILE_NAME
    with ExitStack() as stack:
        try:
            stack.enter_context(locked(folder))
            if not path.exists():
                schema.create(path)
            connection = stack.enter_context(closing(sqlite3.connect(path, isolation_level=None)))
            version = format_of(connection, path)
            check_resumable(connection, folder, run.command, resume, run.settings.pulsar)
            if version < schema.FORMAT_VERSION:
                upgrade(connection, version)
            writer = Writer(connection, run)
        except OSError as error:
            raise InputError(f"{folder}: cannot keep results there: {error.strerror}") from error
        except sqlite3.Error as error:
            if error.sqlite_errorname in ("SQLITE_CORRUPT", "SQLITE_NOTADB"):
                raise InputError(f"{path}: it is damaged ({error}); move it aside") from error
            raise InputError(f"{path}: cannot be written: {cause_of(error, folder)}") from error
        yield writer


class Writer:
    """What is added waits in memory until `commit` stores all of it, or none."""

    def __init__(self, connection: sqlite3.Connection, run: Run) -> None:
        self._waiting: list[Findings] = []
        self._changes: list[tuple[str, tuple[Any, ...]]] = []
        """Statements for the tables that findings do not fill."""
        self._db = connection
        self._saved: dict[str, str] = dict(connection.execute("SELECT * FROM snapshot"))
        last_page = connection.execute(
            "SELECT last_pulse + 1, recorded_s, last_mjd FROM pages"
            " ORDER BY first_pulse DESC LIMIT 1"
        ).fetchone()
        self._next_pulse: int = last_page[0] if last_page else 0
        self._recorded_s: float = last_page[1] if last_page else 0.0
        self._last_mjd: float | None = last_page[2] if last_page else None
        self._live_ns: int = connection.execute(
            f"SELECT coalesce(sum(nanoseconds), 0) FROM tallies WHERE cause = '{schema.LIVE}'"
        ).fetchone()[0]
        query = "INSERT INTO runs VALUES (NULL, ?, ?, ?, ?, ?, ?)"
        source = rows.printable(run.source)
        about = (run.command, __version__, _utc(time.time()), source, run.simulated)
        self._changes.append((query, (*about, run.settings.model_dump_json())))
        try:
            self.commit()
        except sqlite3.Error as error:
            # A daemon that comes back to a full disk can still watch, and send its alerts.
            if not (last_page and is_out_of_room(error)):
                raise
        # Readers never block us. Someone who writes by hand must not hold up the stream either.
        connection.execute("PRAGMA busy_timeout = 20")
        # The journal grows for as long as anyone reads, and would never shrink again.
        connection.execute(f"PRAGMA journal_size_limit = {8 << 20}")

    @property
    def snapshot(self) -> dict[str, Any]:
        """As of the last commit, in this process or an earlier one."""
        return {part: json.loads(text) for part, text in self._saved.items()}

    @property
    def next_pulse(self) -> int:
        return self._next_pulse

    def told(self) -> set[tuple[str, str]]:
        """Each channel, with the id of each alert that it was ever owed."""
        return set(self._db.execute("SELECT channel, id FROM outbox"))

    def current_deliveries(self) -> list[rows.Delivery]:
        """All those of each alert that is open, or of which a notice is still to be sent."""
        query = (
            "SELECT channel, notice, sent_utc, reached FROM outbox WHERE id IN"
            " (SELECT id FROM outbox WHERE sent_utc IS NULL UNION SELECT id FROM"
            "  (SELECT id, state, max(number) FROM alerts GROUP BY id) WHERE state = 'open')"
            " ORDER BY number"
        )
        return [rows.delivery_of(*row) for row in self._db.execute(query)]

    def awaiting_follow_up(self, most: int) -> list[Case]:
        """The latest counted events that have had none, the earliest first."""
        query = (
            "SELECT pulse, ln_bf, period_s, bin_s, excess_variance, window_bins, flux FROM events"
            " WHERE veto = '' AND kind != 'broad' AND ln_bf IS NOT NULL"
            " AND pulse NOT IN (SELECT pulse FROM follow_ups) ORDER BY pulse DESC LIMIT ?"
        )
        return [rows.case_of(*row) for row in self._db.execute(query, (most,))][::-1]

    def add_follow_up(self, follow_up: FollowUp) -> None:
        query = "REPLACE INTO follow_ups VALUES (?, ?, ?, ?, ?, ?, ?, ?)"
        self._changes.append((query, astuple(follow_up)))

    def has_mixed_in_a_drill(self) -> bool:
        """Whether a release before format 4 has taken simulated messages for real ones here."""
        query = "SELECT 1 FROM runs WHERE command = 'run' AND simulated"
        return self._db.execute(query).fetchone() is not None

    def note(self, part: str, value: object) -> None:
        """A part of the snapshot that seldom changes."""
        self._changes.append(("REPLACE INTO snapshot VALUES (?, ?)", (part, json.dumps(value))))

    def noted(self, part: str) -> Any:
        """One part of `snapshot`, without the cost of decoding the rest; None if there is none."""
        return json.loads(self._saved.get(part, "null"))

    def add(self, findings: Findings) -> None:
        if not findings.is_empty:
            self._waiting.append(findings)

    def add_delivery(self, delivery: rows.Delivery) -> None:
        query = "INSERT INTO outbox (channel, id, record_number, notice) VALUES (?, ?, ?, ?)"
        self._changes.append((query, (*delivery.key, json.dumps(delivery.notice))))

    def update_delivery(self, delivery: rows.Delivery) -> None:
        query = (
            "UPDATE outbox SET sent_utc = ?, reached = ?"
            " WHERE (channel, id, record_number) = (?, ?, ?)"
        )
        progress = delivery.sent_s and _utc(delivery.sent_s), " ".join(sorted(delivery.reached))
        self._changes.append((query, (*progress, *delivery.key)))

    def commit(self, snapshot: dict[str, Any] | None = None, keep_s: float | None = None) -> None:
        """Raises sqlite3.Error, with everything still waiting, if the disk will not take it.

        With `keep_s`, the rotations before the newest that much of them are removed.
        """
        if not self._waiting and not self._changes:
            return
        findings = merge(self._waiting)
        verdicts, self._waiting = findings.verdicts, [findings]
        texts = {part: json.dumps(value) for part, value in (snapshot or {}).items()}
        changed = texts.items() - self._saved.items()
        recorded_s = self._recorded_s + float(verdicts["period_s"].sum())
        # Any commit outlives the process. Only an alert is worth the wait to outlive the power.
        self._db.execute(f"PRAGMA synchronous = {'FULL' if findings.alerts else 'NORMAL'}")
        with self._db:
            self._db.execute("BEGIN IMMEDIATE")
            if len(verdicts):
                self._write_rotations(verdicts, recorded_s)
            self._write_findings(findings)
            if keep_s is not None:
                remove_pages(self._db, recorded_s - keep_s)
            for change in self._changes:
                self._db.execute(*change)
            self._db.executemany("REPLACE INTO snapshot VALUES (?, ?)", changed)
        self._saved |= texts
        if len(verdicts):
            self._next_pulse = int(verdicts["pulse"][-1]) + 1
            self._last_mjd = float(verdicts["mjd"][-1])
        self._recorded_s = recorded_s
        self._live_ns += int(verdicts["live_ns"].sum())
        self._waiting, self._changes = [], []

    def shed(self, most_rotations: int) -> int:
        """Give up the oldest rotations that wait, with their vetoed events; return how many."""
        findings = merge(self._waiting)
        verdicts = findings.verdicts[-most_rotations:]
        events = [e for e in findings.events if not e.veto or e.pulse >= verdicts["pulse"][0]]
        self._waiting = [replace(findings, verdicts=verdicts, events=tuple(events), specimens=())]
        return len(findings.verdicts) - len(verdicts)

    def _write_rotations(self, verdicts: Table, recorded_s: float) -> None:
        self._insert("pages", rows.page_row(verdicts, self._next_pulse, recorded_s))
        self._db.executemany(
            "INSERT INTO tallies VALUES (?, ?, ?, ?) ON CONFLICT DO UPDATE SET"
            " rotations = rotations + excluded.rotations,"
            " nanoseconds = nanoseconds + excluded.nanoseconds",
            rows.tally_rows(verdicts, self._next_pulse, self._last_mjd),
        )
        sums = ("rotations", "nanoseconds", *Sensitivity._fields)
        self._db.executemany(
            "INSERT INTO sensitivity VALUES (?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET "
            + ", ".join(f"{name} = {name} + excluded.{name}" for name in sums),
            rows.sensitivity_rows(verdicts),
        )

    def _write_findings(self, findings: Findings) -> None:
        verdicts = findings.verdicts
        live_s = (self._live_ns + verdicts["live_ns"].cumsum()) / 1e9
        for event in findings.events:
            passed = verdicts["pulse"].searchsorted(event.pulse, "right")
            until_s = live_s[passed - 1] if passed else self._live_ns / 1e9
            self._insert("events", rows.event_row(event, until_s))
        query = "INSERT INTO dips VALUES (?, ?, ?, ?, ?, ?, ?)"
        self._db.executemany(query, rows.dip_rows(verdicts, live_s))
        for late in findings.late_vetoes:
            query = "UPDATE events SET veto = ? WHERE pulse = ?"
            self._db.execute(query, (late.veto.reason, late.pulse))
            self._db.execute("DELETE FROM dips WHERE pulse = ?", (late.pulse,))
        for test in findings.self_tests:
            self._insert("self_tests", vars(test))
        for specimen in findings.specimens:
            flux = specimen.flux.astype("<f2").tobytes()
            self._insert("specimens", vars(specimen) | {"flux": flux})
        for toa in findings.toas:
            self._insert("toas", {"mjd": toa.mjd_day + toa.seconds / DAY_S} | vars(toa))
        for step in findings.phase_steps:
            self._insert("phase_steps", vars(step))
        for alert in findings.alerts:
            self._insert("alerts", rows.alert_row(alert))

    def _insert(self, table: str, row: rows.Row) -> None:
        marks = ", ".join("?" * len(row))
        self._db.execute(
            f"INSERT INTO {table} ({', '.join(row)}) VALUES ({marks})", [*row.values()]
        )


def _utc(unix_s: float) -> str:
    return datetime.fromtimestamp(unix_s, UTC).isoformat(timespec="seconds")
