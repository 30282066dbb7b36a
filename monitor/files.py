"""Read text in whichever encoding it was saved, and write a file whole or not at all."""

import codecs
import io
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from monitor.errors import InputError

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(head: bytes) -> str:
    """Name the encoding of the text that begins with these bytes."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    head = head[:256]
    # Without a mark, UTF-16 shows itself by the zero byte beside each ASCII character.
    if head[1::2].count(0) > len(head) / 3:
        return "utf-16-le"
    if head[0::2].count(0) > len(head) / 3:
        return "utf-16-be"
    return "utf-8-sig"


def decode_head(head: bytes) -> str:
    """Return the text of a file's first bytes, decoded as `open_text` would decode them."""
    return io.TextIOWrapper(io.BytesIO(head), encoding_of(head), errors="replace").read()


def is_text(head: bytes) -> bool:
    """Return whether a file's first bytes are text, with next to no control characters."""
    text = decode_head(head)
    return len(re.findall(r"[\0-\x08\x0e-\x1f\ufffd]", text)) <= len(text) / 10


@contextmanager
def blaming(path: Path, advice: str = "") -> Iterator[None]:
    """Turn an OSError into an InputError that gives the path, the cause and any advice."""
    try:
        yield
    except OSError as error:
        cause = f"{path}: {error.strerror}"
        raise InputError(f"{cause}; {advice}" if advice else cause) from error


def open_text(path: Path) -> TextIO:
    """Open a text file for reading, with any line ending.

    Bytes of a legacy code page are replaced, not refused: all that we interpret is ASCII.
    """
    with blaming(path):
        # The file is opened once and peeked at, so that a pipe loses nothing.
        file = path.open("rb")
        return io.TextIOWrapper(file, encoding_of(file.peek()), errors="replace")


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Yield a hidden path with the same suffix.

    Unless the block raises, that file replaces `path`.
    """
    with tempfile.TemporaryDirectory(prefix=".", suffix=".partial", dir=path.parent) as folder:
        yield (draft := Path(folder) / f"draft{path.suffix}")
        draft.replace(path)
