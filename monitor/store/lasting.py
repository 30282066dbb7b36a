"""Keep a daemon's store going, even if its file is removed, replaced or damaged."""

import json
import logging
import os
import sqlite3
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from monitor.errors import InputError
from monitor.records.acts import unacknowledged
from monitor.records.findings import Findings
from monitor.store import rows, schema
from monitor.store.append import extent_of
from monitor.store.errors import explained, is_damage
from monitor.store.held_file import HeldFile, dated
from monitor.store.pruning import LEAST_KEPT_S
from monitor.store.writer import CURRENT_ALERTS, LOCK_NAME, PATIENCE_S, Run, Writer, accept, locked

log = logging.getLogger(__name__)

# Whoever removed the store may be about to put another there, or be halfway through copying it.
SETTLE_S = 1.5
_PATIENCE_AT_START_S = 5.0
# Reading a store may raise these if its content is not what was written.
_UNREADABLE = (ArithmeticError, AttributeError, EOFError, LookupError, TypeError, ValueError)


class LastingStore(Writer):
    """This writer goes on in a new file, or in a backup, if the store leaves its path.

    `try_out` reads the store before anything is written to it, so that damage shows early. With
    `set_aside`, a damaged file is moved to a dated folder and a new one is begun.
    """

    def __init__(
        self,
        folder: Path,
        run: Run,
        resume: bool,
        set_aside: bool,
        try_out: Callable[[Writer], None],
        parent: "LastingStore | None" = None,
    ) -> None:
        self.folder = folder
        self._run = run
        self._sets_aside = set_aside
        self._parent = parent
        """A drill's store lies in the folder of the real store, which is its parent."""
        self._file: HeldFile | None = None
        self._lock = ExitStack()
        self._absence = ""
        """This message says why no file is held."""
        self._last_seen: tuple[int, ...] | None = None
        self._settled_at_s = 0.0
        self._first_runs: set[tuple[Any, ...]] = set()
        """These are the first rows of `runs` in our files. A backup is recognised by its first row.
        """
        self._carried: dict[tuple[Any, ...], rows.Statement] = {}
        """These statements copy into a new file every alert that has been open, or owed to a
        channel, since the start."""
        self._changed_alerts: set[str] = set()
        self._reached_pulse = 0
        self._data_version = (0,)

        def start(file: HeldFile) -> None:
            accept(file.db, folder, run, resume)
            Writer.__init__(self, file.db)
            try_out(self)
            self._changed_alerts = {name for (name,) in file.db.execute(CURRENT_ALERTS)}
            self._changed_alerts |= {
                a.id for a in unacknowledged(self.glitches.values(), self.acts)
            }
            self._remember_alerts()
            file.watch(folder / LOCK_NAME)
            self.begin(run)

        self._open(start, _PATIENCE_AT_START_S)

    def close(self) -> None:
        file = self._file
        self._file = None
        with self._lock:
            if file:
                file.close(is_sound=True)

    def add(self, findings: Findings) -> None:
        super().add(findings)
        self._changed_alerts.update(alert.id for alert in findings.alerts)

    def update_delivery(self, delivery: rows.Delivery) -> None:
        super().update_delivery(delivery)
        self._changed_alerts.add(delivery.notice["id"])

    def is_displaced(self) -> bool:
        """Return whether the store has left its path, and close the file if it has."""
        if self._file and (displacement := self._displacement(self._file)):
            self.close()
            self._absence = displacement
            self._is_settled()
        return not self._file

    def save(self, snapshot: dict[str, Any], keep_s: float | None) -> list[str]:
        """Commit all but the rows that SQLite refuses, and return why it refused each.

        If the commit fails, this raises InputError or sqlite3.Error, and everything still waits.
        """
        if self.is_displaced():
            self._reopen()
        refusals: list[str] = []
        try:
            self.commit(snapshot, keep_s and max(keep_s, LEAST_KEPT_S), refusals)
            if not self.is_displaced():
                self._remember_alerts()
        except sqlite3.Error as error:
            if not self.is_displaced():
                if not is_damage(error):
                    raise
                self._meet_damage(self._damage(error))
            raise InputError(self._absence) from error
        return refusals

    def move_to(self, folder: Path) -> None:
        """Go on in another folder, because the store's own folder cannot be used."""
        self.folder = folder
        self._open(self._rejoin, PATIENCE_S)

    def _displacement(self, file: HeldFile) -> str:
        try:
            displacement = file.displacement()
        except OSError:  # The commit will report a disk that fails.
            return ""
        with suppress(sqlite3.Error):
            if not displacement and self._is_rewritten():
                return f"another program has rewritten {self.folder / schema.FILE_NAME}"
        return displacement

    def _is_rewritten(self) -> bool:
        """Return whether another program, as by `.restore`, has changed where the rotations end."""
        version = self._db.execute("PRAGMA data_version").fetchone()
        before = self._data_version
        self._data_version = version
        return version != before and extent_of(self._db).next_pulse != self.next_pulse

    def _is_settled(self) -> bool:
        """Return whether the file at the store's path, or its absence, has lasted for SETTLE_S."""
        seen: tuple[int, ...] = ()
        with suppress(OSError):
            status = (self.folder / schema.FILE_NAME).stat()
            seen = status.st_ino, status.st_size, status.st_mtime_ns
        if seen != self._last_seen:
            self._last_seen = seen
            self._settled_at_s = time.monotonic() + SETTLE_S
        return time.monotonic() >= self._settled_at_s

    def _reopen(self) -> None:
        if not self._is_settled():
            raise InputError(self._absence)
        try:
            self._open(self._rejoin, PATIENCE_S)
        except InputError as error:
            self._absence = str(error)
            raise

    def _open(self, enter: Callable[[HeldFile], None], timeout_s: float) -> None:
        parent = self._parent
        if parent and (parent.is_displaced() or parent.folder != self.folder.parent):
            raise InputError(f"{self.folder}: it waits for the store of the real data")
        with ExitStack() as stack, explained(self.folder):
            stack.enter_context(locked(self.folder))
            if damage := self._hold(enter, timeout_s):
                if not self._sets_aside:
                    raise InputError(f"{damage}; move it aside, or give --set-aside-damaged")
                self._set_aside(damage)
                if damage := self._hold(enter, timeout_s):
                    raise InputError(damage)
            self._lock = stack.pop_all()
            self._last_seen = None

    def _hold(self, enter: Callable[[HeldFile], None], timeout_s: float) -> str:
        """Open the file, or create it. Return how it is damaged, or "" if it is now held."""
        path = self.folder / schema.FILE_NAME
        if not path.exists():
            schema.create(path)
        try:
            with ExitStack() as stack:
                file = HeldFile(path, timeout_s)
                stack.callback(file.close, is_sound=False)
                enter(file)
                self._first_runs.update(_first_run(file.db))
                self._data_version = file.db.execute("PRAGMA data_version").fetchone()
                stack.pop_all()
        except (sqlite3.Error, *_UNREADABLE) as error:
            if isinstance(error, sqlite3.Error) and not is_damage(error):
                raise
            return self._damage(error)
        self._file = file
        return ""

    def _rejoin(self, file: HeldFile) -> None:
        """Go on in a new store, or in a backup of ours."""
        path = self.folder / schema.FILE_NAME
        if not self._first_runs.issuperset(_first_run(file.db)):
            raise InputError(f"{path}: it is another store, and is left alone; move it away")
        accept(file.db, self.folder, self._run, resume=True)
        extent = extent_of(file.db)
        self._reached_pulse = max(self._reached_pulse, self.next_pulse)
        if extent.next_pulse > self._reached_pulse:
            raise InputError(f"{path}: another run has added to it; move it away")
        file.watch(self.folder / LOCK_NAME)
        with file.db:
            file.db.execute("BEGIN IMMEDIATE")
            acts = map(rows.act_insertion, self.acts)
            for statement in (self._run.insertion(), *self._carried.values(), *acts):
                file.db.execute(*statement)
            file.db.executemany("REPLACE INTO snapshot VALUES (?, ?)", self._saved.items())
        self._attach(file.db)
        kind = "a copy of the store" if extent.next_pulse else "a new store"
        log.warning("going on in %s at %s, with the state, the alerts and the outbox", kind, path)

    def _remember_alerts(self) -> None:
        """Copy the changed alerts' rows into memory, in case the file is later overwritten."""
        names = json.dumps([*self._changed_alerts])
        for table in ("alerts", "outbox") if self._changed_alerts else ():
            chosen = "id IN (SELECT value FROM json_each(?)) ORDER BY number"
            query = f"SELECT * FROM {table} WHERE {chosen}"
            for row in rows.rows_of(self._db, query, names):
                del row["number"]
                key = row.get("channel"), row["id"], row["record_number"]
                self._carried[key] = rows.insertion(table, row, "REPLACE")
        self._changed_alerts.clear()

    def _meet_damage(self, damage: str) -> None:
        """Deal with damage that a commit has come upon. The next commit may begin a new store."""
        self._absence = f"{damage}; move it aside, and a new store is begun"
        if self._sets_aside and self._file:
            file = self._file
            self._file = None
            self._absence = damage
            with self._lock, explained(self.folder):
                file.close(is_sound=False)
                self._set_aside(damage)

    def _damage(self, error: Exception) -> str:
        reason = error if isinstance(error, sqlite3.Error | EOFError) else repr(error)
        return f"{self.folder / schema.FILE_NAME}: it is damaged ({str(reason)[:200]})"

    def _set_aside(self, damage: str) -> None:
        path = self.folder / schema.FILE_NAME
        aside = dated(self.folder / "damaged")
        aside.mkdir()
        # The journal goes first, as one that was left without its store would be deleted.
        for each in filter(os.path.lexists, (*schema.journals_of(path), path)):
            each.rename(aside / each.name)
        log.error("%s; it is set aside in %s, and a new store is begun", damage, aside)


def _first_run(db: sqlite3.Connection) -> list[tuple[Any, ...]]:
    return db.execute("SELECT * FROM runs ORDER BY number LIMIT 1").fetchall()
