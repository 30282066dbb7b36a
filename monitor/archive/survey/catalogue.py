"""Record what a survey has done so far: the files that it knows, and each observation's findings.

The results are made from these, in time order, so files may be added for any time at all.
"""

import json
import os
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from monitor.archive.grouping import Span
from monitor.archive.survey.tasks import Analysed, unpack
from monitor.errors import InputError
from monitor.records.arrays import DAY_S
from monitor.records.findings import Findings
from monitor.records.sources import Source
from monitor.store.errors import cause_of
from monitor.store.schema import BULK_BLOCK_BYTES, CATALOGUE_NAME, FORMAT_VERSION

# This JSON gives each file's identity and stamp, by the path that it had when it was analysed.
_FILES_COLUMN = "files TEXT NOT NULL DEFAULT '{}'"
_SCHEMA = f"""
PRAGMA page_size = {BULK_BLOCK_BYTES};
BEGIN;
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE notes (name TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE files (
    path BLOB PRIMARY KEY, stamp TEXT NOT NULL, start_mjd REAL, duration_s REAL, header TEXT
);
CREATE TABLE observations (
    key TEXT PRIMARY KEY, pulsar TEXT NOT NULL, simulated INTEGER NOT NULL, {_FILES_COLUMN}
);
CREATE TABLE members (path BLOB PRIMARY KEY, key TEXT NOT NULL);
CREATE TABLE pieces (key TEXT, number INTEGER, findings BLOB NOT NULL, PRIMARY KEY (key, number));
COMMIT;
"""
# The findings of an earlier format are read as they are.
_UPGRADE = f"PRAGMA user_version = {FORMAT_VERSION};"
# If this note were left, a release that keeps no checkpoints would mistake the results for its own.
_FORGET_STORED = "DELETE FROM notes WHERE name = 'stored';"
_ADD_FILES = f"ALTER TABLE observations ADD COLUMN {_FILES_COLUMN};"
_ADD_HEADER = "ALTER TABLE files ADD COLUMN header TEXT;"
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
            steps += _ADD_HEADER * (version < 6)
            connection.executescript(f"BEGIN; {_UPGRADE} {steps} COMMIT;")
        connection.executescript(_FORGET_STORED)
        yield Catalogue(connection)


class File(NamedTuple):
    stamp: str
    start_mjd: float | None
    duration_s: float
    header: str | None = None
    """This is the file's source as JSON, or None if a release before format 6 read the file."""

    @property
    def source(self) -> Source | None:
        plain = json.loads(self.header or "null")
        return plain and Source(*plain)

    def span(self, name: str) -> Span:
        return Span(Path(name), self.start_mjd, self.duration_s, self.source)

    def meets(self, first_mjd: float, last_mjd: float) -> bool:
        return first_mjd - self.duration_s / DAY_S <= (self.start_mjd or 0.0) <= last_mjd


class Subject(NamedTuple):
    """A subject says which pulsar an observation is of, and whether it is simulated."""

    pulsar: str
    simulated: bool


class Catalogue:
    """The catalogue knows files by full name.

    It commits changes to them with the next observation.
    """

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._db = connection
        rows = connection.execute("SELECT * FROM files")
        self.files = {os.fsdecode(row[0]): File._make(row[1:]) for row in rows}
        rows = connection.execute("SELECT * FROM members")
        self.members: dict[str, str] = {os.fsdecode(name): key for name, key in rows}
        """This maps each file that has been analysed to the key of its observation."""
        rows = connection.execute("SELECT key, pulsar, simulated FROM observations")
        self.analysed = {key: Subject(pulsar, bool(simulated)) for key, pulsar, simulated in rows}

    def note(self, name: str) -> str | None:
        row = self._db.execute("SELECT value FROM notes WHERE name = ?", (name,)).fetchone()
        return row[0] if row else None

    def put_note(self, name: str, value: str) -> None:
        with self._db:
            self._db.execute("REPLACE INTO notes VALUES (?, ?)", (name, value))

    def add_file(self, span: Span, stamp: str) -> None:
        file = File(stamp, span.start_mjd, span.duration_s, json.dumps(span.source))
        self.files[str(span.path)] = file
        self._db.execute("REPLACE INTO files VALUES (?, ?, ?, ?, ?)", (bytes(span.path), *file))

    def remove_file(self, name: str) -> None:
        if self.files.pop(name, None):
            self._db.execute("DELETE FROM files WHERE path = ?", (os.fsencode(name),))

    def hand_over(self, old: str, new: str) -> None:
        """Let a file that was added stand for one that has gone, in its observation."""
        self.members[new] = self.members.pop(old)
        query = "UPDATE OR REPLACE members SET path = ? WHERE path = ?"
        self._db.execute(query, (os.fsencode(new), os.fsencode(old)))
        self.remove_file(old)

    def claim(self, key: str, names: Sequence[str]) -> None:
        """Make these the files of an analysed observation, as files may have swapped names."""
        if set(map(self.members.get, names)) != {key}:
            self._release(key)
            self._enrol(key, names)

    def add_observation(self, key: str, names: Sequence[str], analysed: Analysed) -> None:
        """Store an observation's findings, in place of any that shared a file with it."""
        files = {n: (self.files[n].span(n).identity, self.files[n].stamp) for n in names}
        with self._db:
            self._remove({self.members[name] for name in names if name in self.members})
            self._enrol(key, names)
            row = (key, analysed.pulsar, analysed.simulated, json.dumps(files))
            self._db.execute("INSERT INTO observations VALUES (?, ?, ?, ?)", row)
            pieces = ((key, *numbered) for numbered in enumerate(analysed.pieces))
            self._db.executemany("INSERT INTO pieces VALUES (?, ?, ?)", pieces)
        self.analysed[key] = Subject(analysed.pulsar, analysed.simulated)

    def keep_only(self, keys: Iterable[str]) -> None:
        with self._db:
            self._remove(self.analysed.keys() - keys)

    def _remove(self, keys: set[str]) -> None:
        for key in keys:
            self._release(key)
            del self.analysed[key]
            for table in ("observations", "pieces"):
                self._db.execute(f"DELETE FROM {table} WHERE key = ?", (key,))

    def _enrol(self, key: str, names: Sequence[str]) -> None:
        self.members |= dict.fromkeys(names, key)
        rows = ((os.fsencode(name), key) for name in names)
        self._db.executemany("REPLACE INTO members VALUES (?, ?)", rows)

    def _release(self, key: str) -> None:
        for name in [name for name, its_key in self.members.items() if its_key == key]:
            del self.members[name]
            self._db.execute("DELETE FROM members WHERE path = ?", (os.fsencode(name),))

    def findings(self, key: str, names: Sequence[str]) -> Iterator[Findings]:
        """Yield an observation's findings. Its events get the present `names` of their files."""
        moves = self._moves(key, names)
        source = self.files[names[0]].source
        query = "SELECT findings FROM pieces WHERE key = ? ORDER BY number"
        for findings in (unpack(blob) for (blob,) in self._db.execute(query, (key,))):
            events = (replace(e, file=moves.get(e.file, e.file)) for e in findings.events)
            yield replace(findings, events=tuple(events), source=source)

    def _moves(self, key: str, names: Sequence[str]) -> dict[str, str]:
        """Map the name that each file had when it was analysed to the name that it has now."""
        alike: dict[object, list[str]] = {}
        for name in names:
            alike.setdefault(self.files[name].span(name).identity, []).append(name)
        [(files,)] = self._db.execute("SELECT files FROM observations WHERE key = ?", (key,))
        moves = {}
        for old, (identity, stamp) in json.loads(files).items():
            # Files with one identity, as of two beams, are told apart by size and date.
            ranks = [
                (self.files[name].stamp != stamp, name != old, name)
                for name in alike.get(tuple(identity), ())
            ]
            if ranks:
                moves[old] = min(ranks)[-1]
        return moves
