"""Limit the whole time of each connection, whichever library makes it.

A socket's own time-out starts afresh with every byte, so a receiver that trickles can hold its
sender for days. Apprise hands out none of its sockets, but Python's audit events do.
"""

import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from typing import Any


class Deadline:
    def __init__(self, limit_s: float) -> None:
        self.passed = False
        """This is true if a connection had to be cut."""
        self.limit_s = limit_s
        self._watching = ExitStack()

    def watch(self, connection: socket.socket) -> None:
        """Start to time a connection.

        The one before is released, or its server would never see it closed.
        """
        self.close()
        twin = self._watching.enter_context(connection.dup())  # TLS detaches the original socket.
        timer = threading.Timer(self.limit_s, self._cut, [twin])
        timer.daemon = True
        timer.start()
        self._watching.callback(timer.join)
        self._watching.callback(timer.cancel)

    def close(self) -> None:
        self._watching.close()

    def _cut(self, twin: socket.socket) -> None:
        self.passed = True
        with suppress(OSError):
            twin.shutdown(socket.SHUT_RDWR)


_current: ContextVar[Deadline | None] = ContextVar("deadline", default=None)


@contextmanager
def deadline(limit_s: float) -> Iterator[Deadline]:
    """Cut each connection that this thread opens, `limit_s` after it is opened."""
    _install_audit_hook()
    with closing(Deadline(limit_s)) as own:
        token = _current.set(own)
        try:
            yield own
        finally:
            _current.reset(token)


@cache
def _install_audit_hook() -> None:
    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "socket.connect" and (own := _current.get()):
            own.watch(arguments[0])

    sys.addaudithook(hook)
