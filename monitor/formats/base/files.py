"""The first look at a file, and the system's errors put in the user's terms."""

import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from monitor.errors import InputError

# Enough to reach a table's header below any title.
HEAD_BYTES = 1 << 16


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the system's errors into InputError."""
    try:
        yield
    except OSError as error:
        cause = (error.strerror or "it cannot be read").lower()
        raise InputError(
            f"{error.filename or path}: {cause}; check the path and its permissions"
        ) from error


def read_head(path: Path) -> bytes:
    """Give the bytes by which a format is recognised."""
    with reading(path):
        mode = path.stat().st_mode
        if stat.S_ISDIR(mode):
            raise InputError(
                f"{path}: it is a folder; name the files in it, or give it to `survey`"
            )
        # Readers seek, and opening a pipe could wait for ever.
        if not stat.S_ISREG(mode):
            raise InputError(f"{path}: it is a pipe or a device; save the data to a file first")
        with path.open("rb") as file:
            head = file.read(HEAD_BYTES)
    if not head:
        raise InputError(f"{path}: it is empty; check that it was written or copied in full")
    return head
