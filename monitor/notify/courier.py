"""One channel's thread: it sends in order, and tries each notice until it is taken."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable

from monitor.notify.notice import Notice
from monitor.notify.transport import Refused, Transport, Undelivered
from monitor.store.rows import Delivery

log = logging.getLogger(__name__)

_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.5, 30.0
_TEND_INTERVAL_S = 1.0

Observer = Callable[[str, float | None], None]
"""Hears of each try: the channel, and the seconds that the notice waited, or None if it failed."""


def attempt(transport: Transport, notice: Notice) -> Undelivered | None:
    """Send once. Return what went wrong, if anything did."""
    try:
        transport.send(notice)
    except Undelivered as error:
        return error
    except Exception as error:  # A library's surprise must neither end the thread nor be quoted.
        return Undelivered(f"it could not be sent ({type(error).__name__})")
    return None


class Courier:
    def __init__(self, name: str, transport: Transport, observe: Observer) -> None:
        self.trouble = ""
        """Why the last try failed; empty if it did not."""
        self.failures = 0
        """In a row."""
        self.sent: deque[tuple[Delivery, float]] = deque()
        """With the Unix time, until the store's thread takes them."""
        self._name, self._transport, self._observe = name, transport, observe
        self._queue: deque[tuple[Delivery, float]] = deque()
        self._news, self._stopped = threading.Event(), False
        self._thread = threading.Thread(target=self._run, name=f"notify {name}", daemon=True)
        self._thread.start()

    @property
    def waiting(self) -> int:
        return len(self._queue)

    def post(self, delivery: Delivery) -> None:
        """This also cuts a back-off short: fresh news is worth a try at once."""
        self._queue.append((delivery, time.monotonic()))
        self._news.set()

    def stop(self) -> None:
        """A try that hangs is left behind; its notice is still in the store."""
        self._stopped = True
        self._news.set()
        self._thread.join(self._transport.stop_wait_s)

    def _run(self) -> None:
        retry_s = _FIRST_RETRY_S
        while True:
            self._news.clear()
            if self._stopped:
                return
            if not self._queue:
                self._transport.tend()
                self._news.wait(_TEND_INTERVAL_S)
            elif self._send_next():
                retry_s = _FIRST_RETRY_S
            else:
                self._news.wait(retry_s)
                retry_s = min(2 * retry_s, _LONGEST_RETRY_S)

    def _send_next(self) -> bool:
        """A notice that is refused keeps its place, but does not hold back a later glitch."""
        for place in range(len(self._queue)):
            failure = self._try(*self._queue[place])
            if failure is None:
                del self._queue[place]
                return True
            if self._stopped or not isinstance(failure, Refused):
                break
        return False

    def _try(self, delivery: Delivery, posted_s: float) -> Undelivered | None:
        failure = attempt(self._transport, delivery.notice)
        trouble = str(failure or "")
        if trouble and trouble != self.trouble:
            log.warning("channel %s: %s; its alerts wait in the outbox", self._name, trouble)
        elif self.trouble and not trouble:
            log.info("Channel %s works again.", self._name)
        self._observe(self._name, None if trouble else time.monotonic() - posted_s)
        self.trouble, self.failures = trouble, self.failures + 1 if trouble else 0
        if not trouble:
            self.sent.append((delivery, time.time()))
        return failure
