"""Define what every kind of channel does, and how it can fail."""

import os
import ssl
from abc import ABC, abstractmethod
from collections.abc import Callable

from monitor.notify.channels.deadline import Deadline
from monitor.notify.notice import Notice
from monitor.store.rows import Delivery

Encoder = Callable[[Notice], bytes]


class Undelivered(Exception):
    """A notice could not be delivered.

    The message is in our own words, as a library's may quote the URL, and a receiver's anything.
    """


class Unreachable(Undelivered):
    """The receiver cannot be reached, so any other notice would have failed too."""

    def __init__(self, message: str, wait_s: float = 0.0) -> None:
        super().__init__(message)
        self.wait_s = wait_s
        """The receiver has asked to be left alone for this long."""


class Unwanted(Undelivered):
    """Nobody has subscribed to tests, which is no fault of the channel."""


class Transport(ABC):
    """A transport carries one channel's notices to their receiver."""

    keeps_incidents = False
    """This is true if the receiver holds an incident open until it is sent a close."""

    @abstractmethod
    def send(self, delivery: Delivery) -> None:
        """Return once the receiver has the notice, or raise Undelivered, within the time limit.

        Several threads may call this at once, each with a delivery of its own.
        """

    def recall(self, notice: Notice) -> None:  # noqa: B027
        """Learn, at a start, of a notice that an earlier run sent.

        A channel for people learns of all of them, and any other of each open alert's last record.
        """

    def tend(self) -> bool:
        """Return whether failed notices are worth another try now.

        The dispatcher calls this a few times a second.
        """
        return False

    def close(self) -> None:  # noqa: B027
        pass


def answered(status: int) -> str:
    redirect = ", a redirect, which is not followed" if 300 <= status < 400 else ""
    return f"the receiver answered HTTP {status}{redirect}"


def too_slow(limit_s: float) -> Undelivered:
    return Undelivered(f"no whole answer came in {limit_s:g} s")


def failure_of(error: BaseException, deadline: Deadline) -> Undelivered:
    """Explain a failure by the deadline, or by the system's error that a library has wrapped."""
    cause: BaseException | None = error
    while cause:
        if deadline.passed or isinstance(cause, TimeoutError):
            return too_slow(deadline.limit_s)
        if isinstance(cause, ssl.SSLCertVerificationError):
            return Unreachable("the receiver's certificate is not trusted")
        if isinstance(cause, ssl.SSLError):
            return Undelivered("TLS failed")
        if isinstance(cause, ConnectionResetError | BrokenPipeError):
            return Undelivered("the receiver hung up")
        if isinstance(cause, OSError) and cause.errno:
            # The resolver's codes are the negative ones.
            why = os.strerror(cause.errno).lower() if cause.errno > 0 else "its host was not found"
            return Unreachable(why)
        cause = cause.__cause__ or cause.__context__
    return Undelivered("no proper answer came")
