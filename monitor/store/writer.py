"""Write a results folder. A lock lets only one process do so at a time."""

import fcntl
import json
import os
import sqlite3
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import astuple, dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from monitor import __version__
from monitor.errors import InputError
from monitor.records.acts import Act
from monitor.records.alerts import Alert
from monitor.records.faults import Fault
from monitor.records.findings import Case, Findings, FollowUp, merge
from monitor.records.timing import PhaseStep, Toa
from monitor.settings.schema import Settings
from monitor.store import pruning, rows, schema, states
from monitor.store.append import append, extent_of
from monitor.store.errors import check_resumable, explained, is_out_of_room, lenient
from monitor.store.migration import format_of, upgrade
from monitor.store.reader import Results

LOCK_NAME = ".lock"
PATIENCE_S = 0.02
"""A commit waits only this long for a lock, so that someone who writes by hand cannot hold up the
stream. Readers never block it."""
CURRENT_ALERTS = (
    "SELECT id FROM outbox WHERE sent_utc IS NULL UNION SELECT id FROM"
    " (SELECT id, state, max(number) FROM alerts GROUP BY id) WHERE state = 'open'"
)
"""This query gives the id of each alert that is open, or that has a notice still to be sent."""


@dataclass(frozen=True)
class Run:
    command: str
    source: str
    settings: Settings
    simulated: bool = False

    def insertion(self) -> rows.Statement:
        """Return the statement that adds this run to `runs`, with the present time as its start."""
        about = (self.command, __version__, _utc(time.time()), rows.printable(self.source))
        values = (*about, self.simulated, self.settings.model_dump_json())
        return "INSERT INTO runs VALUES (NULL, ?, ?, ?, ?, ?, ?)", values


def give_to_owner(path: Path, folder: Path) -> None:
    """Give a file that root has made to the folder's owner, whose daemon must be able to use it."""
    with suppress(OSError):
        status = folder.stat()
        os.chown(path, status.st_uid, status.st_gid, follow_symlinks=False)


class InUse(InputError):
    """This error means that a folder already has a writer."""


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold a folder's lock for writing. The system releases it however the process dies."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: it is a file; name a folder for the results")
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / LOCK_NAME).open("a") as lock:
        give_to_owner(folder / LOCK_NAME, folder)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InUse(
                f"{folder}: another glitch-monitor writes there; stop it, or name another folder"
            ) from None
        yield


@contextmanager
def open_store(folder: Path, run: Run, resume: bool = False) -> Iterator["Writer"]:
    """Begin a store. With `resume`, go on with one that the same command began."""
    path = folder / schema.FILE_NAME
    with ExitStack() as stack:
        with explained(folder):
            stack.enter_context(locked(folder))
            if not path.exists():
                schema.create(path)
            connection = stack.enter_context(closing(sqlite3.connect(path, isolation_level=None)))
            accept(connection, folder, run, resume)
            writer = Writer(connection)
            writer.begin(run)
        yield writer


def accept(connection: sqlite3.Connection, folder: Path, run: Run, resume: bool) -> None:
    """Refuse a store that the run may not add to, and bring any other up to date."""
    version = format_of(connection, folder / schema.FILE_NAME)
    check_resumable(connection, folder, run.command, resume, run.settings.pulsar)
    upgrade(connection, version)


class Writer:
    """A writer keeps what is added in memory, until `commit` stores all of it or none."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._waiting: list[Findings] = []
        self._changes: list[rows.Statement] = []
        """These statements wait for the next commit. They fill the tables that findings do not."""
        # How far pruning has gone is true of one file, so it is not carried to another.
        parts = connection.execute("SELECT * FROM snapshot WHERE part != ?", (pruning.PROGRESS,))
        self._saved: dict[str, str] = dict(parts)
        stored = Results(connection, Path())
        self.acts = tuple(stored.acts())
        """These are all the acts of the people on call, including any that are not yet committed.
        """
        self._stored_acts = len(self.acts)
        self.glitches = {alert.id: alert for alert in stored.last_records() if alert.spin_up}
        """This maps each glitch alert's id to its last record, which may not yet be committed."""
        self._attach(connection)

    def _attach(self, connection: sqlite3.Connection) -> None:
        self._db = connection
        self._extent = extent_of(connection)
        self._begins_late = bool(self._saved) and not self.next_pulse
        """This is true if the file replaces a lost store, so earlier rotations are not a gap in it.
        """
        self._state_is_due = not connection.execute("SELECT 1 FROM states").fetchone()
        self._starts_afresh = self._begins_late
        # The journal grows for as long as anyone reads, and would never shrink again.
        connection.execute(f"PRAGMA journal_size_limit = {8 << 20}")

    def begin(self, run: Run) -> None:
        self._changes.append(run.insertion())
        try:
            self.commit()
        except sqlite3.Error as error:
            # A daemon that comes back to a full disk can still watch, and send its alerts.
            if not (self.next_pulse and is_out_of_room(error)):
                raise
        self._db.execute(f"PRAGMA busy_timeout = {round(PATIENCE_S * 1e3)}")

    @property
    def snapshot(self) -> dict[str, Any]:
        """Return the snapshot as of the last commit, by this process or an earlier one."""
        return {part: json.loads(text) for part, text in self._saved.items()}

    @property
    def next_pulse(self) -> int:
        return self._extent.next_pulse

    def delivery_history(self) -> tuple[list[rows.Delivery], list[Alert]]:
        """Return every delivery that was ever owed, in order, and each alert's last record."""
        return self._deliveries("TRUE"), Results(self._db, Path()).last_records()

    def current_deliveries(self) -> list[rows.Delivery]:
        """Return the deliveries of each alert that is open, or has a notice still to be sent."""
        return self._deliveries(f"id IN ({CURRENT_ALERTS})")

    def _deliveries(self, where: str) -> list[rows.Delivery]:
        query = f"SELECT channel, notice, sent_utc, reached FROM outbox WHERE {where}"
        return [rows.delivery_of(*row) for row in self._db.execute(f"{query} ORDER BY number")]

    def awaiting_follow_up(self, most: int) -> list[Case]:
        """Return the latest `most` events that have had no follow-up, the earliest first."""
        query = (
            "SELECT pulse, ln_bf, period_s, bin_s, excess_variance, window_bins, flux FROM events"
            " WHERE veto = '' AND kind != 'broad' AND ln_bf IS NOT NULL"
            " AND pulse NOT IN (SELECT pulse FROM follow_ups) ORDER BY pulse DESC LIMIT ?"
        )
        return [rows.case_of(*row) for row in self._db.execute(query, (most,))][::-1]

    def add_follow_up(self, follow_up: FollowUp) -> None:
        query = "REPLACE INTO follow_ups VALUES (?, ?, ?, ?, ?, ?, ?, ?)"
        self._changes.append((query, astuple(follow_up)))

    def place(self, table: str, pulses: dict[int, int]) -> None:
        """Fill in the `pulse` of rows that an earlier release wrote.

        `pulses` is keyed by `number`.
        """
        query = f"UPDATE {table} SET pulse = ? WHERE number = ?"
        self._changes += [(query, (pulse, number)) for number, pulse in pulses.items()]

    def has_mixed_in_a_drill(self) -> bool:
        """Return whether a release before format 4 stored simulated messages here as real ones."""
        query = "SELECT 1 FROM runs WHERE command = 'run' AND simulated"
        return self._db.execute(query).fetchone() is not None

    def note(self, part: str, value: object) -> None:
        """Store one part of the snapshot with the next commit.

        This suits a part that seldom changes.
        """
        self._changes.append(("REPLACE INTO snapshot VALUES (?, ?)", (part, json.dumps(value))))

    def noted(self, part: str) -> Any:
        """Return one part of the snapshot, or None, without the cost of decoding the rest."""
        return json.loads(self._saved.get(part, "null"))

    def add(self, findings: Findings) -> None:
        if not findings.is_empty:
            self._waiting.append(findings)
            self.glitches |= {alert.id: alert for alert in findings.alerts if alert.spin_up}

    def add_act(self, act: Act) -> None:
        self.acts = (*self.acts, act)
        self._changes.append(rows.act_insertion(act))

    def start_afresh(self) -> None:
        """Note that the snapshot of the next commit does not follow from the stored rotations."""
        self._state_is_due = True
        self._starts_afresh = True

    def revise_timing(
        self, changed: Sequence[Fault], toas: Sequence[Toa], steps: Sequence[PhaseStep]
    ) -> None:
        """Replace what the spin model had made of the data in and after the changed stretches."""
        self._changes += states.timing_changes(self._db, changed, toas, steps)
        self._state_is_due = True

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

    def commit(
        self,
        snapshot: dict[str, Any] | None = None,
        keep_s: float | None = None,
        refusals: list[str] | None = None,
    ) -> None:
        """Store all that waits, in one transaction. On sqlite3.Error, everything still waits.

        With `keep_s`, only the newest `keep_s` seconds of rotations are kept, and those near an
        alert. With `refusals`, a row that could never be stored is left out, and the reason is
        added to that list.
        """
        if not self._waiting and not self._changes:
            return
        findings = merge(self._waiting)
        self._waiting = [findings]
        texts = {part: _json(value) for part, value in (snapshot or {}).items()}
        changed = texts.items() - self._saved.items()
        # Any commit survives a crash. Only an alert or an act is worth the wait for the disk, which
        # lets it survive a power cut too.
        has_news = findings.alerts or len(self.acts) > self._stored_acts
        self._db.execute(f"PRAGMA synchronous = {'FULL' if has_news else 'NORMAL'}")
        db = self._db if refusals is None else lenient(self._db, refusals)
        extent = self._extent
        if self._begins_late and not extent.next_pulse and len(findings.verdicts):
            extent = extent._replace(next_pulse=int(findings.verdicts["pulse"][0]))
        with self._db:
            self._db.execute("BEGIN IMMEDIATE")
            extent = append(db, findings, extent)
            if keep_s is not None:
                pruning.prune(self._db, extent.recorded_s - keep_s)
            for change in self._changes:
                db.execute(*change)
            db.executemany("REPLACE INTO snapshot VALUES (?, ?)", changed)
            intervals = (each.recorded_s // states.INTERVAL_S for each in (self._extent, extent))
            if snapshot and (self._state_is_due or len(set(intervals)) > 1):
                states.keep_state(db, extent, self._saved | texts, self._starts_afresh)
        if snapshot:
            self._state_is_due = self._starts_afresh = False
        self._stored_acts = len(self.acts)
        self._saved |= texts
        self._extent = extent
        self._waiting = []
        self._changes = []

    def shed(self, most_rotations: int) -> int:
        """Drop all but the newest waiting rotations, and return how many were dropped.

        The reference pulses go too, and so do the vetoed events among the dropped rotations.
        """
        findings = merge(self._waiting)
        verdicts = findings.verdicts[-most_rotations:]
        events = [e for e in findings.events if not e.veto or e.pulse >= verdicts["pulse"][0]]
        self._waiting = [
            replace(findings, verdicts=verdicts, events=tuple(events), reference_pulses=())
        ]
        return len(findings.verdicts) - len(verdicts)


def _json(value: object) -> str:
    """Return a value as JSON. A NumPy scalar in a stage's state must not end the daemon."""
    return json.dumps(value, default=np.generic.item)


def _utc(unix_s: float) -> str:
    return datetime.fromtimestamp(unix_s, UTC).isoformat(timespec="seconds")
