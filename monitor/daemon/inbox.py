"""The messages that wait for the loop, bounded in bytes. ZeroMQ's own queue counts messages."""

import threading
from collections import deque
from dataclasses import dataclass

from monitor.errors import Rejected

QUEUE_BYTES = 64 << 20
"""One more message is let in while those that wait, and the one at work, come to less."""
# However small they are, no more than 1024 wait, since those that do are lost at a stop.
_LEAST_CHARGE_BYTES = 64 << 10


@dataclass(frozen=True)
class Message:
    frames: list[bytes | memoryview]
    size_bytes: int
    arrived_unix_s: float
    held_back: bool
    """Whether it had to wait in ZeroMQ for room."""
    fault: Rejected | None = None
    """Why its frames were let go."""

    @property
    def charge_bytes(self) -> int:
        return max(0 if self.fault else self.size_bytes, _LEAST_CHARGE_BYTES)


class Inbox:
    """One thread puts, and another takes."""

    def __init__(self) -> None:
        self.queued_bytes = 0
        self._taken_bytes = 0
        self._messages: deque[Message] = deque()
        self._failure: Exception | None = None
        self._changed = threading.Condition(threading.Lock())

    @property
    def has_room(self) -> bool:
        return self.queued_bytes + self._taken_bytes < QUEUE_BYTES

    def wait_for_room(self, timeout_s: float) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self.has_room, timeout_s)

    def put(self, message: Message) -> None:
        with self._changed:
            self._messages.append(message)
            self.queued_bytes += message.charge_bytes
            self._changed.notify()

    def fail(self, error: Exception) -> None:
        """Have `take` raise this, or a stream that nobody reads would pass for a silent one."""
        with self._changed:
            self._failure = error
            self._changed.notify()

    def take(self, timeout_s: float) -> Message | None:
        """The message that was taken before gives up its room only now."""
        with self._changed:
            self._taken_bytes = 0
            self._changed.notify()
            self._changed.wait_for(lambda: self._messages or self._failure, timeout_s)
            if self._messages:
                message = self._messages.popleft()
                self._taken_bytes = message.charge_bytes
                self.queued_bytes -= self._taken_bytes
                return message
        if self._failure:
            raise self._failure
        return None
