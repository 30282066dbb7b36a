"""Unpack a compressed file into a temporary one when it is opened, because readers seek."""

import bz2
import gzip
import lzma
import os
import re
import tempfile
import threading
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from io import BufferedReader
from pathlib import Path, PosixPath
from typing import IO, Any

from monitor.errors import InputError
from monitor.formats.base import limits
from monitor.formats.base.files import HEAD_BYTES, read_head
from monitor.logs import file_logger

log = file_logger(__name__)

ZIP_SIGNATURE = b"PK\x03\x04"
_OPENERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b\x08": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
}
_ZSTANDARD = b"\x28\xb5\x2f\xfd"
_DAMAGE = (OSError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)
_BLOCK_BYTES = 1 << 20
# The columns of one table need this many copies at once. However many files are read, no more than
# this take up room.
_COPIES_KEPT = 4
_DESCRIPTORS = Path("/proc/self/fd")


class _Unpacked(PosixPath):
    """This path prints as the user's path, but whatever opens it gets the unpacked bytes."""

    source: Path | None = None
    """This is the compressed file, or None in a derived path such as `with_suffix` makes."""
    member: str | None = None

    def __fspath__(self) -> str:
        return str(self) if self.source is None else _copies.name_of(self.source, self.member)


def unpacked(path: Path) -> Path:
    """Return the path by which to read a file's content, whether or not it is compressed."""
    head = read_head(path)
    if _opener(head):
        path = member_of(path, None)
    elif head.startswith(ZIP_SIGNATURE):
        names = members_of(path)
        # A zip archive of one .npy file is an .npz.
        if len(names) == 1 and not names[0].endswith(".npy"):
            path = member_of(path, names[0])
    head = read_head(path)
    if head.startswith(_ZSTANDARD) or head[257:262] == b"ustar" or _opener(head):
        raise InputError(f"{path}: it is a tar or Zstandard file, or compressed twice; unpack it")
    return path


def member_of(path: Path, member: str | None) -> Path:
    """Return a path that opens one member of a zip archive, or a whole compressed file for None."""
    if isinstance(path, _Unpacked):
        raise InputError(f"{path}: it is compressed twice; unpack it once")
    inner = _Unpacked(path)
    inner.source = path
    inner.member = member
    return inner


def members_of(path: Path) -> list[str]:
    """List the files in a zip archive, without the metadata that macOS adds."""
    with path.open("rb") as file, _reporting_damage(path), zipfile.ZipFile(file) as archive:
        return [name for name in archive.namelist() if not re.search("^__MACOSX/|/$", name)]


def head_of(path: Path, member: str) -> bytes:
    """Return the first bytes of a file in a zip archive."""
    with path.open("rb") as file, _reporting_damage(path), _stream(path, file, member) as stream:
        return bytes(stream.read(HEAD_BYTES))


def _opener(head: bytes) -> Callable[[IO[bytes]], Any] | None:
    return next((opener for mark, opener in _OPENERS.items() if re.match(mark, head)), None)


class _Copies(threading.local):
    """Each thread keeps the files that it last unpacked, so no other can close one in use."""

    def __init__(self) -> None:
        self._files: dict[tuple[object, ...], IO[bytes]] = {}

    def name_of(self, source: Path, member: str | None) -> str:
        status = source.stat()
        key = os.getpid(), source, member, status.st_ino, status.st_size, status.st_mtime_ns
        file = self._files.pop(key) if key in self._files else _unpack(source, member)
        self._files[key] = file
        for old in list(self._files)[:-_COPIES_KEPT]:
            self._files.pop(old).close()
        return file.name if isinstance(file.name, str) else f"{_DESCRIPTORS}/{file.fileno()}"


_copies = _Copies()


def _unpack(source: Path, member: str | None) -> IO[bytes]:
    # A file with no name is not left behind, even by a worker that is killed.
    temporary = tempfile.TemporaryFile if _DESCRIPTORS.is_dir() else tempfile.NamedTemporaryFile
    try:
        copy = temporary()
        try:
            copy.writelines(_blocks(source, member))
            copy.flush()
        except BaseException:
            copy.close()
            raise
    except OSError as error:
        raise InputError(
            f"{source}: it cannot be unpacked in {tempfile.gettempdir()} ({error.strerror}); "
            "set TMPDIR to a folder with room for it"
        ) from error
    return copy


def _blocks(source: Path, member: str | None) -> Iterator[bytes]:
    with (
        _reporting_damage(source),
        source.open("rb") as file,
        _stream(source, file, member) as stream,
    ):
        first_byte = file.tell()
        unpacked_bytes = 0
        try:
            while block := stream.read1(_BLOCK_BYTES):
                unpacked_bytes += len(block)
                limits.check_unpacked(source, unpacked_bytes, file.tell() - first_byte)
                yield block
        except EOFError:
            if not unpacked_bytes:
                raise InputError(f"{source}: it is cut short; {limits.RECOPY}") from None
            log.warning("%s is truncated: reading the %d bytes that unpack", source, unpacked_bytes)


def _stream(source: Path, file: BufferedReader, member: str | None) -> Any:
    """Open a stream of the unpacked bytes.

    A zip archive states its sizes, so one that is past the limit is refused unread.
    """
    if member is None:
        return (_opener(file.peek()) or gzip.open)(file)
    archive = zipfile.ZipFile(file)
    stated = archive.getinfo(member)
    limits.check_unpacked(source, stated.file_size, stated.compress_size)
    return archive.open(member)


@contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (EOFError, *_DAMAGE) as error:
        cause = "it needs a password" if "password" in str(error) else "it is damaged or cut short"
        raise InputError(f"{path}: {cause}, and does not unpack; {limits.RECOPY}") from error
