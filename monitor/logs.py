"""The log on standard error, and how messages about a file are kept from repeating in it."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_muted = ContextVar("muted", default=False)


def file_logger(name: str) -> logging.Logger:
    """For what is said of a file. A command may read it several times, and says each thing once."""
    log = logging.getLogger(name)
    log.addFilter(_mark_as_of_a_file)
    return log


def _mark_as_of_a_file(record: logging.LogRecord) -> bool:
    vars(record)["say_once"] = True
    return not _muted.get()


@contextmanager
def file_messages_muted() -> Iterator[None]:
    """For a second look at a file, whose guesses and advice are not for the user. In one thread."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


class StandardError(logging.Handler):
    """Looks the stream up for each line, because a progress bar replaces it while it shows."""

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
