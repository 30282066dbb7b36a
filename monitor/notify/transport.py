"""What every kind of channel does."""

import json
from abc import ABC, abstractmethod

from monitor.notify.notice import Notice
from monitor.notify.voevent import voevent_of


class Undelivered(Exception):
    """The message is in our own words: a library's may quote the URL, and a receiver's anything."""


class Refused(Undelivered):
    """The receiver objects to this notice, and may yet take others."""


def refusal(status: int) -> Undelivered:
    redirect = ", a redirect, which is not followed" if 300 <= status < 400 else ""
    kind = Refused if status in (400, 409, 413, 422) else Undelivered
    return kind(f"the receiver answered HTTP {status}{redirect}")


class Transport(ABC):
    """Used by one thread at a time."""

    stop_wait_s = 0.1
    """How long a stop waits for a `send` that is under way."""

    @abstractmethod
    def send(self, notice: Notice) -> None:
        """Return once the other side has it, or raise Undelivered."""

    def tend(self) -> None:  # noqa: B027
        """Called about once a second while there is nothing to send."""

    def close(self) -> None:  # noqa: B027
        pass


def encoded(notice: Notice, format_name: str) -> bytes:
    return voevent_of(notice) if format_name == "voevent" else json.dumps(notice).encode()
