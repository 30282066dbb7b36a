"""Keep machine code on disk, so that no fault of the disk stops a start or changes a result.

numba's own cache raises on a file that it cannot read or write, runs whatever unpickles, and
writes the index before the data, which may leave it naming the code of an older kernel. We keep:

    kernel.checked.EDITION.nbi            SHA-256 of the rest, and {signature: checksum}
    kernel.checked.EDITION.CHECKSUM.nbc   one signature's code, written before the index names it

EDITION is a digest of all that goes into a kernel, whereas numba looks only at the kernel's own
file. Nothing is unpickled before its checksum has been checked.
"""

import functools
import hashlib
import logging
import pickle
from collections.abc import Callable, Hashable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, serialize

from monitor.files import atomic_write
from monitor.jit.sources import digest_of_sources

log = logging.getLogger(__name__)

_DAMAGED = (
    "The cache of compiled code has a damaged or unreadable file, %s (%s). "
    "That kernel, and any other like it, is compiled again."
)
_UNSAVED = (
    "Compiled code cannot be kept in %s (%s), so the next start will be slow too. "
    "Make room there, or set NUMBA_CACHE_DIR to a folder that can be written."
)
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_COMPILER = " ".join(each.__version__ for each in (llvmlite, numba, np)).encode()
_said: set[str] = set()


def cache_for(function: Callable[..., Any]) -> Any:
    """Return the cache that a function's dispatcher loads from and saves to."""
    try:
        return _Cache(function)
    except RuntimeError:  # No folder can be written, as in a read-only install with no home.
        return _NoCache()


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    """This cache catches every failure, as it only saves time and unpickling may raise anything."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # The sources are read at import, as an upgrade may replace them before the first call.
        source = Path(function.__code__.co_filename)
        self._cache_file = _Files(Path(self.cache_path), self._impl.filename_base, source)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            if compiled := super().load_overload(signature, context):
                return compiled
        except Exception as error:
            _say_once(_DAMAGED, self._cache_file.last_read, error)
        _say_compiling()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception as error:
            _say_once(_UNSAVED, self.cache_path, error)


class _NoCache(caching.NullCache):  # type: ignore[misc]
    def load_overload(self, signature: Any, context: Any) -> None:
        _say_compiling()

    def save_overload(self, signature: Any, compiled: Any) -> None:
        _say_once(_UNSAVED, "any of numba's folders", OSError("they are full or read-only"))


class _Files:
    """These files hold one kernel's index and its machine code."""

    def __init__(self, folder: Path, name: str, source: Path) -> None:
        self._folder = folder
        self._source = source
        self._edition = _checksum(_COMPILER + digest_of_sources(source))[:8].hex()
        # The names are our own, so that neither numba nor an earlier release reads these files.
        self._name = f"{name}.checked.{self._edition}"
        self._index = self.last_read = folder / f"{self._name}.nbi"

    def load(self, key: Hashable) -> Any:
        with suppress(FileNotFoundError):  # A cache may be cleared at any time.
            if checksum := self._read_index().get(key):
                return pickle.loads(_checked(self._read(self._code_path(checksum)), checksum))
        return None

    def save(self, key: Hashable, compiled: Any) -> None:
        try:
            index = self._read_index()
        except Exception:  # `load_overload` has warned, and the index is about to be replaced.
            index = {}
        index.pop(key, None)
        self._remove_stale_files(index)  # This comes first, as a full disk may need the room.
        code = serialize.dumps(compiled)
        index[key] = _checksum(code)
        _write(self._code_path(index[key]), code)
        self._write_index(index)

    def flush(self) -> None:
        self._write_index({})

    def _read_index(self) -> dict[Hashable, bytes]:
        content = self._read(self._index)
        body = _checked(content[_CHECKSUM_BYTES:], content[:_CHECKSUM_BYTES])
        index: dict[Hashable, bytes] = pickle.loads(body)
        return index

    def _write_index(self, index: dict[Hashable, bytes]) -> None:
        body = serialize.dumps(index)
        _write(self._index, _checksum(body) + body)

    def _read(self, path: Path) -> bytes:
        self.last_read = path
        return path.read_bytes()

    def _code_path(self, checksum: bytes) -> Path:
        """Name code for its content, so that two processes that save at once cannot mix it up."""
        return self._folder / f"{self._name}.{checksum[:8].hex()}.nbc"

    def _remove_stale_files(self, index: dict[Hashable, bytes]) -> None:
        """Remove code outside the index, and the files of older editions and removed modules."""
        kept = set(map(self._code_path, index.values()))
        stale = set(self._folder.glob(f"{self._name}.*.nbc")) - kept
        for path in self._folder.glob("*.checked*.nb[ci]"):
            source = self._source.with_stem(path.name.partition(".")[0])
            if not source.exists() or (source == self._source and self._edition not in path.name):
                stale.add(path)
        for path in stale:
            with suppress(OSError):
                path.unlink()


def _checksum(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()


def _checked(content: bytes, checksum: bytes) -> bytes:
    if _checksum(content) != checksum:
        raise ValueError("its checksum is wrong")
    return content


def _write(path: Path, content: bytes) -> None:
    with atomic_write(path) as draft:
        draft.write_bytes(content)


@functools.cache
def _say_compiling() -> None:
    """Explain the wait, once in each process."""
    log.info("Compiling for this machine; later runs will start at once.")


def _say_once(message: str, place: Path | str, error: Exception) -> None:
    """Log each kind of warning once, since a fault in one kernel's files usually hits dozens."""
    if message not in _said:
        _said.add(message)
        reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
        log.warning(message, place, reason.splitlines()[0])
