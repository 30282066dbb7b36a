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
from monitor.records.findings import Case, Findings, FollowUp, merge
from monitor.settings.schema import Settings
from monitor.store import rows, schema
from monitor.store.append import append, extent_of
from monitor.store.errors import cause_of, check_resumable, is_out_of_room
from monitor.store.migration import format_of, upgrade

# Each commit removes this much at most, so that a setting that is lowered holds nothing up.
_MOST_PAGES, _MOST_BLOCKS = 128, 64
# Free blocks are used again. Only those past this many are given back to the file system.
_SPARE_BLOCKS = 256


@dataclass(frozen=True)
class Run:
    command: str
    source: str
    settings: Settings
    simulated: bool = False

    def insertion(self) -> tuple[str, tuple[Any, ...]]:
        """The statement that adds it to `runs`, as begun now."""
        about = (self.command, __version__, _utc(time.time()), rows.printable(self.source))
        values = (*about, self.simulated, self.settings.model_dump_json())
        return "INSERT INTO runs VALUES (NULL, ?, ?, ?, ?, ?, ?)", values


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
        self._extent = extent_of(connection)
        self._changes.append(run.insertion())
        try:
            self.commit()
        except sqlite3.Error as error:
            # A daemon that comes back to a full disk can still watch, and send its alerts.
            if not (self.next_pulse and is_out_of_room(error)):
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
        return self._extent.next_pulse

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
        self._waiting = [findings]
        texts = {part: json.dumps(value) for part, value in (snapshot or {}).items()}
        changed = texts.items() - self._saved.items()
        # Any commit outlives the process. Only an alert is worth the wait to outlive the power.
        self._db.execute(f"PRAGMA synchronous = {'FULL' if findings.alerts else 'NORMAL'}")
        with self._db:
            self._db.execute("BEGIN IMMEDIATE")
            extent = append(self._db, findings, self._extent)
            if keep_s is not None:
                _remove_pages(self._db, extent.recorded_s - keep_s)
            for change in self._changes:
                self._db.execute(*change)
            self._db.executemany("REPLACE INTO snapshot VALUES (?, ?)", changed)
        self._saved |= texts
        self._extent, self._waiting, self._changes = extent, [], []

    def shed(self, most_rotations: int) -> int:
        """Give up the oldest rotations that wait, with their vetoed events; return how many."""
        findings = merge(self._waiting)
        verdicts = findings.verdicts[-most_rotations:]
        events = [e for e in findings.events if not e.veto or e.pulse >= verdicts["pulse"][0]]
        self._waiting = [
            replace(findings, verdicts=verdicts, events=tuple(events), reference_pulses=())
        ]
        return len(findings.verdicts) - len(verdicts)


def _utc(unix_s: float) -> str:
    return datetime.fromtimestamp(unix_s, UTC).isoformat(timespec="seconds")


def _remove_pages(connection: sqlite3.Connection, until_recorded_s: float) -> None:
    """Remove old rotations. Age is the length of what was recorded since, so no clock is trusted.

    The last page always stays, because the count of rotations goes on from it.
    """
    connection.execute(
        "DELETE FROM pages WHERE first_pulse IN"
        " (SELECT first_pulse FROM pages ORDER BY 1 LIMIT ?)"
        " AND recorded_s <= ? AND first_pulse < (SELECT max(first_pulse) FROM pages)",
        (_MOST_PAGES, until_recorded_s),
    )
    connection.execute("DELETE FROM specimens WHERE pulse < (SELECT min(first_pulse) FROM pages)")
    (free_blocks,) = connection.execute("PRAGMA freelist_count").fetchone()
    for _ in range(min(free_blocks - _SPARE_BLOCKS, _MOST_BLOCKS)):
        # One at a time, as Python's sqlite3 takes only the first step of this pragma.
        connection.execute("PRAGMA incremental_vacuum(1)").close()
