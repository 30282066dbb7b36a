"""Watch a folder for files that a backend is writing, or has finished."""

import stat
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from monitor.errors import InputError
from monitor.formats.listing import in_natural_order, is_temporary

_SETTLED_S = 1.0
# A file that has stopped changing waits this long for its partner, or holds up later files.
_PATIENCE_S = 60.0

Stamp = tuple[int, int, float]
"""A stamp is a file's size in bytes, its inode, and the time of its last change."""


@dataclass(frozen=True)
class Unfinished:
    """This describes a file that has not yet been reported as complete."""

    path: Path
    age_s: float
    """This is the time since the file was found to be new or changed."""
    awaited: bool
    """This is true if more of the file is expected, so that later files should wait."""

    @property
    def is_new(self) -> bool:
        """Return whether a file that belongs before this one may be about to appear."""
        return self.age_s < _SETTLED_S


class Folder:
    """This class reports each file when it is complete, and again if it changes after all."""

    def __init__(self, path: Path) -> None:
        if not path.is_dir():
            raise InputError(f"{path}: it is not a folder, and --follow needs one")
        self._path = path
        self._seen: dict[Path, tuple[list[Stamp], float]] = {}
        """This holds each unreported file's stamps, and when they were first seen as they are now.
        """
        self._found_s: dict[Path, float] = {}
        self.unfinished: list[Unfinished] = []
        """The last call of `completed` held these files back. They are in order of name."""
        # A file from the last minute may have been finished while this program was starting.
        self._reported = {
            file: stamps
            for file, stamps in self._list().items()
            if time.time() - max(stamp[2] for stamp in stamps) > _PATIENCE_S
        }
        self.old = len(self._reported)

    def completed(self) -> list[Path]:
        """Return the files that are newly complete, in the order of their names."""
        now_s = time.monotonic()
        before = self._seen
        listed = self._list()
        if listed:  # A disk that is away looks empty.
            self._reported = {file: self._reported[file] for file in self._reported.keys() & listed}
        self._seen = {
            file: before[file] if file in before and before[file][0] == stamps else (stamps, now_s)
            for file, stamps in listed.items()
            if stamps != self._reported.get(file)
        }
        self._found_s = {file: self._found_s.get(file, now_s) for file in self._seen}
        still_s = {file: now_s - since_s for file, (_, since_s) in self._seen.items()}
        any_settled = any(seconds >= _SETTLED_S for seconds in still_s.values())
        writing = _open_for_writing() if any_settled else set()
        awaited: set[str] = set()
        complete = []
        self.unfinished = []
        for file in in_natural_order(still_s):
            stamps = self._seen[file][0]
            patient = still_s[file] < _PATIENCE_S
            alone = file.suffix.lower() == ".dat" and len(stamps) == 1 and patient
            if stamps[0][0] == 0:
                continue
            busy = still_s[file] < _SETTLED_S or str(file.resolve()) in writing or alone
            if busy or (file.suffix in awaited and patient):  # Copies may finish out of turn.
                awaited |= {file.suffix} if patient else set()
                age_s = now_s - self._found_s[file]
                self.unfinished.append(Unfinished(file, age_s, busy and patient))
            else:
                complete.append(file)
                self._reported[file] = stamps
        return complete

    def _list(self) -> dict[Path, list[Stamp]]:
        """Return each file's stamps. The stamp of a PRESTO `.inf` goes with that of its `.dat`."""
        stamps = {}
        with suppress(OSError):  # A disk may be away for a while.
            for file in self._path.iterdir():
                with suppress(OSError):
                    if not is_temporary(file) and stat.S_ISREG((it := file.stat()).st_mode):
                        stamps[file] = it.st_size, it.st_ino, max(it.st_mtime, it.st_ctime)
        partners = {f.stem: stamps.pop(f) for f in list(stamps) if f.suffix.lower() == ".inf"}
        return {
            file: [stamp, partners[file.stem]]
            if file.suffix.lower() == ".dat" and file.stem in partners
            else [stamp]
            for file, stamp in stamps.items()
        }


def _open_for_writing() -> set[str]:
    """Return the files that are open for writing, as far as Linux shows.

    It shows those of this user's processes, on this host.
    """
    paths = set()
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            for link in (process / "fd").iterdir():
                with suppress(OSError):
                    if link.lstat().st_mode & stat.S_IWUSR:
                        paths.add(str(link.readlink()))
    return paths
