"""Write the log to standard error, and keep messages about a file from repeating in it."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_muted = ContextVar("muted", default=False)


def file_logger(name: str) -> logging.Logger:
    """Return a logger for messages about a file, each of which is printed only once.

    A command may read the same file several times.
    """
    log = logging.getLogger(name)
    log.addFilter(_mark_as_of_a_file)
    return log


def _mark_as_of_a_file(record: logging.LogRecord) -> bool:
    vars(record)["say_once"] = True
    return not _muted.get()


@contextmanager
def file_messages_muted() -> Iterator[None]:
    """Drop this thread's messages about files, while it opens a file for our own purposes.

    The guesses and advice of such a second look are not meant for the user.
    """
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


class StandardError(logging.Handler):
    """This handler prints to `sys.stderr`, and prints each message about a file only once.

    The stream is looked up for each line, because a progress bar replaces it while the bar shows.
    """

    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if getattr(record, "say_once", False):
            if record.getMessage() in self._said:
                return
            self._said.add(record.getMessage())
        level = f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
        print(level + self.format(record), file=sys.stderr, flush=True)
