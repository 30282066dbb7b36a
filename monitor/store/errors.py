"""Sort SQLite's errors by their cause, and say why a folder will not take a run's results."""

import json
import math
import re
import shutil
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, cast

import numpy as np

from monitor.errors import InputError
from monitor.settings.schema import SAME_PERIOD, VELA_PERIOD_S, PulsarSettings
from monitor.store import schema

OUR_BUG = "this is a bug in glitch-monitor, unless the store was edited by hand"

# A write that fails for want of room may leave a few blocks free.
_FULL_BYTES = 1 << 20
_SAME_PLACE_DEGREES = 0.1


def is_out_of_room(error: sqlite3.Error) -> bool:
    return _name_of(error) in ("SQLITE_FULL", "SQLITE_IOERR_WRITE")


def is_damage(error: sqlite3.Error) -> bool:
    """Return whether an error shows that the file is damaged."""
    # Text that is not UTF-8 is found by Python, so that error has no SQLite name.
    undecodable = isinstance(error, sqlite3.OperationalError) and not _name_of(error)
    return undecodable or _name_of(error).startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB"))


def is_bad_statement(error: Exception) -> bool:
    """Return whether a statement or its values are at fault, so that it would fail again."""
    of_values = sqlite3.DataError | sqlite3.IntegrityError | sqlite3.ProgrammingError
    unbound = OverflowError | UnicodeEncodeError
    return isinstance(error, of_values | unbound) or _name_of(error) == "SQLITE_ERROR"


def lenient(db: sqlite3.Connection, refusals: list[str]) -> sqlite3.Connection:
    """Wrap a connection so that one row that can never be stored does not hold back the rest.

    Within a transaction, such a row is left out and the reason is added to `refusals`.
    """
    return cast(sqlite3.Connection, _Lenient(db, refusals))


class _Lenient:
    def __init__(self, db: sqlite3.Connection, refusals: list[str]) -> None:
        self._db = db
        self._refusals = refusals

    def __getattr__(self, name: str) -> Any:
        return getattr(self._db, name)

    def execute(self, query: str, values: Any = ()) -> sqlite3.Cursor:
        try:
            return self._db.execute(query, values)
        except Exception as error:
            if not (is_bad_statement(error) and self._db.in_transaction):
                raise
            self._refusals.append(f"{error}, in {' '.join(query.split()[:3])}")
            return self._db.cursor()

    def executemany(self, query: str, rows: Iterable[Any]) -> None:
        for values in rows:
            self.execute(query, values)


def _name_of(error: Exception) -> str:
    return getattr(error, "sqlite_errorname", "")


@contextmanager
def explained(folder: Path) -> Iterator[None]:
    """Turn a failure to open a folder's store for writing into an InputError."""
    path = folder / schema.FILE_NAME
    try:
        yield
    except OSError as error:
        raise InputError(f"{folder}: cannot keep results there: {error.strerror}") from error
    except sqlite3.Error as error:
        if is_damage(error):
            raise InputError(f"{path}: it is damaged ({error}); move it aside") from error
        raise InputError(f"{path}: cannot be written: {cause_of(error, folder)}") from error


def cause_of(error: Exception, folder: Path) -> str:
    """Say what went wrong with a store or its folder, and what to do."""
    name = _name_of(error)
    # SQLite calls a full disk an I/O error, or a file that it cannot open.
    if name.startswith(("SQLITE_FULL", "SQLITE_IOERR", "SQLITE_CANTOPEN")):
        with suppress(OSError):
            if name == "SQLITE_FULL" or shutil.disk_usage(folder).free < _FULL_BYTES:
                return "the disk is full; make room on it"
    if name.startswith("SQLITE_IOERR"):
        return (
            "the disk failed or refused; check its quota, the limit on a file's size, and its log"
        )
    if name.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB")):
        return f"{error}; restore it from a copy, or name another folder"
    if name.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
        return "another program has locked it; end that program, or its transaction"
    if name.startswith("SQLITE_READONLY"):
        return "it is read-only; check its permissions, its folder's, and how the disk is mounted"
    if is_bad_statement(error):
        return f"{error}; {OUR_BUG}"
    return getattr(error, "strerror", None) or str(error)


def owner_of(folder: Path, commands: set[str]) -> str:
    """Name a folder's owner from the commands that wrote there, or return "" for a replay's."""
    if "run" in commands or (folder / schema.DRILL_FOLDER / schema.FILE_NAME).exists():
        return "a daemon"
    if (folder / schema.CATALOGUE_NAME).exists():
        return "a survey"
    return next((f"a {command}" for command in sorted(commands - {"replay"})), "")


def check_resumable(
    connection: sqlite3.Connection, folder: Path, command: str, resume: bool, pulsar: PulsarSettings
) -> None:
    """Raise InputError unless the store is empty, or this command may resume it for this pulsar."""
    earlier = connection.execute(
        "SELECT command, settings FROM runs WHERE EXISTS (SELECT 1 FROM tallies)"
        " OR EXISTS (SELECT 1 FROM alerts) ORDER BY number DESC"
    ).fetchone()
    if not earlier:
        return
    if earlier[0] != command or not resume:
        commands = {each for (each,) in connection.execute("SELECT command FROM runs")}
        replaceable = command == "replay" and not owner_of(folder, commands)
        raise InputError(
            f"{folder}: it holds the results of a {earlier[0]}; name another folder"
            + ", or give --overwrite to replace them" * replaceable
        )
    given = json.loads(earlier[1])["pulsar"]
    before = PulsarSettings(**{key: given[key] for key in ("name", "period", "ra", "dec")})
    period_s = _period_of_pulses(connection)
    if not _is_same(before, pulsar, period_s):
        renamed = _is_same(before, pulsar.model_copy(update={"name": before.name}), period_s)
        otherwise = "correct pulsar.period"
        if renamed:
            otherwise = f"keep pulsar.name: {before.name}"
            if before.position:
                ra, dec = before.position
                otherwise = f"for a new name alone, set pulsar.ra={ra:.4f} and pulsar.dec={dec:.4f}"
        raise InputError(
            f"{folder}: it holds the results of {before.name} ({period_s or before.period:.4g} s), "
            f"and the settings are for {pulsar.name} ({pulsar.period:.4g} s); name another folder, "
            f"or {otherwise}"
        )


def _is_same(before: PulsarSettings, now: PulsarSettings, period_s: float | None) -> bool:
    """Return whether two sets of settings are for the same pulsar.

    The user may rename the pulsar, or correct a period that never fitted the stored pulses.
    """
    if not math.isclose(before.period, now.period, rel_tol=SAME_PERIOD):
        return period_s is None or math.isclose(period_s, now.period, rel_tol=SAME_PERIOD)
    if _plain(before.name) == _plain(now.name):
        return True
    if before.position and now.position:
        return math.dist(before.position, now.position) < _SAME_PLACE_DEGREES
    return now.period != VELA_PERIOD_S  # The default period identifies no pulsar.


def _plain(name: str) -> str:
    return re.sub(r"^psr|[\s_]", "", name.strip().lower())


def _period_of_pulses(connection: sqlite3.Connection) -> float | None:
    """Return the period of the latest stored rotations, or None if no pulse was ever seen."""
    query = (
        "SELECT records FROM pages WHERE EXISTS (SELECT 1 FROM tallies WHERE cause = ?)"
        " ORDER BY first_pulse DESC LIMIT 1"
    )
    for (records,) in connection.execute(query, (schema.LIVE,)):
        return float(np.frombuffer(records, schema.FORMAT_1_ROTATION, 1)["period_s"][0])
    return None
