"""What a survey has done so far: the files that it knows, and each observation's findings.

The results are made from these, in time order, so files may be added for any time at all.
"""

import hashlib
import json
import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

from monitor.archive.observations import Observation, Span
from monitor.archive.packing import unpack
from monitor.archive.work import Judged
from monitor.errors import InputError
from monitor.formats.listing import headers_of
from monitor.records.findings import Findings
from monitor.store.refusals import cause_of
from monitor.store.schema import CATALOGUE_NAME, FORMAT_VERSION

# As JSON, by the path that each had when it was judged: its identity and its stamp.
_FILES_COLUMN = "files TEXT NOT NULL DEFAULT '{}'"
_SCHEMA = f"""
BEGIN;
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE notes (name TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE files (path BLOB PRIMARY KEY, stamp TEXT NOT NULL, start_mjd REAL, duration_s REAL);
CREATE TABLE observations (
    key TEXT PRIMARY KEY, pulsar TEXT NOT NULL, simulated INTEGER NOT NULL, {_FILES_COLUMN}
);
CREATE TABLE members (path BLOB PRIMARY KEY, key TEXT NOT NULL);
CREATE TABLE pieces (key TEXT, number INTEGER, findings BLOB NOT NULL, PRIMARY KEY (key, number));
COMMIT;
"""
# Its findings are read as they are, and its results are made anew.
_UPGRADE = f"PRAGMA user_version = {FORMAT_VERSION}; DELETE FROM notes WHERE name = 'stored';"
_ADD_FILES = f"ALTER TABLE observations ADD COLUMN {_FILES_COLUMN};"
# In format 1 a least S/N of 10 was the default, which must not pass for the user's choice.
_FORGET_MIN_SNR = """
UPDATE notes SET value = json_remove(value, '$."confirm.min_snr"')
    WHERE name = 'settings' AND json_extract(value, '$."confirm.min_snr"') = 10;
"""


@contextmanager
def open_catalogue(folder: Path) -> Iterator["Catalogue"]:
    with closing(sqlite3.connect(folder / CATALOGUE_NAME)) as connection:
        try:
            (version,) = connection.execute("PRAGMA user_version").fetchone()
        except sqlite3.Error as error:
            cause = cause_of(error, folder)
            raise InputError(f"{folder / CATALOGUE_NAME}: cannot be read: {cause}") from error
        if version > FORMAT_VERSION:
            raise InputError(f"{folder}: a later release began this survey; upgrade glitch-monitor")
        if version == 0:
            connection.executescript(_SCHEMA)
        elif version < FORMAT_VERSION:
            steps = _FORGET_MIN_SNR * (version == 1) + _ADD_FILES * (version < 5)
            connection.executescript(f"BEGIN; {_UPGRADE} {steps} COMMIT;")
        yield Catalogue(connection)


def stamp_of(path: Path) -> str:
    """It changes when the file does, or its header. A file that has gone has none."""
    stamps = []
    for file in (path, *headers_of(path)):
        try:
            status = file.stat()
            stamps.append(f"{status.st_size} {status.st_mtime_ns}")
        except OSError:
            if file is path:
                break
    return " ".join(stamps)


class Catalogue:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._db = connection
        self.stamps: dict[Path, str] = {}
        self.spans: dict[Path, Span] = {}
        for name, stamp, start_mjd, duration_s in connection.execute("SELECT * FROM files"):
            path = Path(os.fsdecode(name))
            self.stamps[path], self.spans[path] = stamp, Span(path, start_mjd, duration_s)

    def note(self, name: str) -> str | None:
        row = self._db.execute("SELECT value FROM notes WHERE name = ?", (name,)).fetchone()
        return row[0] if row else None

    def put_note(self, name: str, value: str) -> None:
        with self._db:
            self._db.execute("REPLACE INTO notes VALUES (?, ?)", (name, value))

    def add_file(self, span: Span, stamp: str) -> None:
        """It is committed with the next note or observation."""
        self.stamps[span.path], self.spans[span.path] = stamp, span
        row = (bytes(span.path), stamp, span.start_mjd, span.duration_s)
        self._db.execute("REPLACE INTO files VALUES (?, ?, ?, ?)", row)

    def remove_file(self, path: Path) -> None:
        if self.spans.pop(path, None):
            del self.stamps[path]
            self._db.execute("DELETE FROM files WHERE path = ?", (bytes(path),))

    def hand_over(self, old: Path, new: Path) -> None:
        """Let a file that was added stand for one that has gone, in its observation."""
        self._db.execute(
            "UPDATE OR REPLACE members SET path = ? WHERE path = ?", (bytes(new), bytes(old))
        )
        self.remove_file(old)

    def key_of(self, observation: Observation) -> str:
        """It outlasts a move of the files."""
        files = [(self.spans[path].start_mjd, self.stamps[path]) for path in observation.paths]
        return hashlib.sha256(
            json.dumps([files, observation.options.start_mjd]).encode()
        ).hexdigest()

    def judged(self) -> dict[str, tuple[str, bool]]:
        """By key: the pulsar's name, and whether the data is simulated."""
        rows = self._db.execute("SELECT key, pulsar, simulated FROM observations")
        return {key: (pulsar, bool(simulated)) for key, pulsar, simulated in rows}

    def members(self) -> dict[Path, str]:
        """Each file that has been judged, with the key of its observation."""
        rows = self._db.execute("SELECT * FROM members")
        return {Path(os.fsdecode(name)): key for name, key in rows}

    def add_observation(self, observation: Observation, judged: Judged) -> None:
        """It replaces any that shared a file with it."""
        key, names = self.key_of(observation), [bytes(path) for path in observation.paths]
        query = "SELECT key FROM members WHERE path = ?"
        with self._db:
            self._remove({old for name in names for (old,) in self._db.execute(query, (name,))})
            self._db.executemany("INSERT INTO members VALUES (?, ?)", ((n, key) for n in names))
            files = {str(p): (self.spans[p].identity, self.stamps[p]) for p in observation.paths}
            row = (key, judged.pulsar, judged.simulated, json.dumps(files))
            self._db.execute("INSERT INTO observations VALUES (?, ?, ?, ?)", row)
            pieces = ((key, *numbered) for numbered in enumerate(judged.pieces))
            self._db.executemany("INSERT INTO pieces VALUES (?, ?, ?)", pieces)

    def keep_only(self, keys: Sequence[str]) -> None:
        with self._db:
            self._remove(self.judged().keys() - keys)

    def _remove(self, keys: set[str]) -> None:
        for table in ("observations", "members", "pieces"):
            self._db.executemany(f"DELETE FROM {table} WHERE key = ?", ((key,) for key in keys))

    def moves(self) -> dict[str, dict[str, str]]:
        """By key: the path that each file had when it was judged, and the other that it has now."""
        alike: dict[object, list[Path]] = {}
        for path, span in self.spans.items():
            alike.setdefault(span.identity, []).append(path)
        moves: dict[str, dict[str, str]] = {}
        for key, files in self._db.execute("SELECT key, files FROM observations ORDER BY key"):
            for name, (identity, stamp) in json.loads(files).items():
                # Files with one identity, as of two beams, are told apart by size and date.
                ranks = [
                    (self.stamps[path] != stamp, str(path) != name, str(path))
                    for path in alike.get(tuple(identity), ())
                ]
                if ranks and (now := min(ranks)[-1]) != name:
                    moves.setdefault(key, {})[name] = now
        return moves

    def findings(self, key: str, moves: dict[str, str]) -> Iterator[Findings]:
        query = "SELECT findings FROM pieces WHERE key = ? ORDER BY number"
        for findings in (unpack(blob) for (blob,) in self._db.execute(query, (key,))):
            events = (replace(e, file=moves.get(e.file, e.file)) for e in findings.events)
            yield replace(findings, events=tuple(events))
