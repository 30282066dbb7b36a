"""Hold a store's file open for a writer, and notice when someone removes or replaces it.

SQLite goes on writing to a file that has been removed. Worse, it applies its journal to whatever
file has taken the store's name, and so ruins it.
"""

import logging
import os
import sqlite3
import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from monitor.store.migration import format_of
from monitor.store.schema import journals_of

log = logging.getLogger(__name__)

# These sizes are from SQLite's file format. The store's header is the start of its first block, and
# holds a count of the changes.
_HEADER_BYTES = 100
_JOURNAL_HEADER_BYTES = 32
_FRAME_HEADER_BYTES = 24


class HeldFile:
    """This is an open store, whose files are checked for having been moved or overwritten.

    The caller holds the folder's lock, and calls `watch` once it has accepted the store.
    """

    def __init__(self, path: Path, timeout_s: float) -> None:
        self._path = path
        self._journals = journals_of(path.resolve())
        self._inodes: dict[Path, tuple[int, int] | None] = {}
        with ExitStack() as stack:
            # This file is closed last, as closing any descriptor of a file drops SQLite's locks on
            # it.
            self._file = stack.enter_context(path.open("rb", buffering=0))
            # SQLite would delete an empty file's journal, and begin a new database.
            if not self._file.read(1):
                raise EOFError("the file is empty")
            # The last connection to close writes the journal into the file, unless it is read-only.
            # So while this read-only guard is open, closing `db` writes nothing.
            uri = f"{path.absolute().as_uri()}?mode="
            guard = sqlite3.connect(uri + "ro", timeout_s, uri=True)
            self._guard = stack.enter_context(closing(guard))
            format_of(guard, path)
            self.db = sqlite3.connect(uri + "rw", timeout_s, isolation_level=None, uri=True)
            stack.callback(self.db.close)
            self._stack = stack.pop_all()

    def watch(self, lock: Path) -> None:
        """Record the files as they now stand, so that `displacement` can notice a change."""
        self.db.execute("PRAGMA journal_mode = WAL")  # A copy made by VACUUM INTO has no journal.
        for connection in (self.db, self._guard):  # Each opens the journal at its first read.
            format_of(connection, self._path)
        self._journal = self._stack.enter_context(self._journals[0].open("rb", buffering=0))
        (self._block_bytes,) = self.db.execute("PRAGMA page_size").fetchone()
        self._headers = self._read_headers()
        self._inodes = {path: _inode_of(path) for path in (self._path, *self._journals, lock)}

    def displacement(self) -> str:
        """Say what has been done to the files since `watch`, or return "" if nothing has."""
        for path, inode in self._inodes.items():
            if (now := _inode_of(path)) != inode:
                return f"{path} was {'replaced' if now else 'removed or moved'}"
        return f"{self._path} was written over" if self._is_overwritten() else ""

    def close(self, is_sound: bool) -> None:
        """Close the store, and write the journal into it only if it is sound and still our file."""
        with self._stack:
            if not (is_sound and self._inodes):
                return
            is_ours = not self._is_overwritten() and os.fstat(self._file.fileno()).st_nlink
            if is_ours and self.displacement():
                with suppress(sqlite3.Error):
                    self.db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
            if is_ours and _inode_of(self._path) == self._inodes[self._path]:
                self._guard.close()
            else:
                self._clear_journal_away()

    def _clear_journal_away(self) -> None:
        """Move the journal aside, so that it is not applied to the next file of the store's name.

        The journal is kept, because a copy of the old store may need it.
        """
        journal, index = self._journals
        with suppress(OSError):
            if _inode_of(journal) == self._inodes[journal] and journal.stat().st_size:
                kept = journal.rename(dated(journal))
                log.warning("the journal of the store that is gone is kept as %s", kept)
            for path in (journal, index):
                if _inode_of(path) == self._inodes[path]:
                    path.unlink()

    def _is_overwritten(self) -> bool:
        """Return whether the store's header has changed other than by one of SQLite's checkpoints.

        A checkpoint, whether ours or another program's, copies the header from the journal. The
        header can be found there until the journal begins anew.
        """
        journal_before, header_before = self._headers
        headers = self._read_headers()
        header = headers[1]
        is_new = header != header_before and not self._is_in_journal(header)
        if is_new and self._read_headers()[0] == journal_before:
            return True
        self._headers = headers
        return False

    def _read_headers(self) -> tuple[bytes, bytes]:
        journal_header = os.pread(self._journal.fileno(), _JOURNAL_HEADER_BYTES, 0)
        return journal_header, os.pread(self._file.fileno(), _HEADER_BYTES, 0)

    def _is_in_journal(self, header: bytes) -> bool:
        journal = self._journal.fileno()
        first = _JOURNAL_HEADER_BYTES + _FRAME_HEADER_BYTES
        blocks = range(first, os.fstat(journal).st_size, _FRAME_HEADER_BYTES + self._block_bytes)
        return any(os.pread(journal, _HEADER_BYTES, offset) == header for offset in blocks)


def dated(path: Path) -> Path:
    """Return the path with the present time in UTC appended, as a name that is not yet taken."""
    path = Path(f"{path}-{time.strftime('%Y%m%d-%H%M%S', time.gmtime())}")
    return dated(path) if os.path.lexists(path) else path


def _inode_of(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino
