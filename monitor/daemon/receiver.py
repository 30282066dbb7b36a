"""The stream's socket, and the account of what was wrong with its messages."""

import logging
import time
from collections import Counter

import zmq
from zmq.utils.monitor import recv_monitor_message

from monitor.daemon.metrics import Metrics
from monitor.daemon.sockets import QUEUE_MESSAGES, Socket, open_receiver
from monitor.settings.schema import IngestSettings

log = logging.getLogger(__name__)

_LOG_INTERVAL_S = 30.0
# ZeroMQ never connects again to a peer that broke its protocol or its limit on size.
_REOPEN_AFTER_S = 2.0
_LINK_EVENTS = zmq.EVENT_CONNECTED | zmq.EVENT_CONNECT_RETRIED | zmq.EVENT_DISCONNECTED


class Receiver:
    def __init__(
        self, context: zmq.Context[Socket], settings: IngestSettings, metrics: Metrics
    ) -> None:
        self._context, self._settings, self._metrics = context, settings, metrics
        self._open()
        self._backlog = 0
        """How many messages in a row were already waiting."""
        self._logged_at_s: dict[str, float] = {}
        self._unlogged: Counter[str] = Counter()

    def _open(self) -> None:
        self._socket = open_receiver(self._context, self._settings)
        self._link = self._socket.get_monitor_socket(_LINK_EVENTS)
        self._abandoned_at_s: float | None = None
        self.endpoint = self._socket.last_endpoint.decode()  # type: ignore[union-attr]

    def close(self) -> None:
        self._socket.disable_monitor()
        self._link.close(linger=0)
        self._socket.close()

    @property
    def overloaded(self) -> bool:
        """Whether the queue may have been full, so that a `sub` sender dropped messages."""
        return self._settings.socket == "sub" and self._backlog >= QUEUE_MESSAGES

    def receive(self, timeout_s: float) -> list[bytes] | None:
        try:
            frames = self._socket.recv_multipart(zmq.NOBLOCK)
            self._backlog += 1
        except zmq.Again:
            self._mend_link()
            if not self._socket.poll(int(timeout_s * 1000)):
                self._backlog = 0
                return None
            frames = self._socket.recv_multipart()
            # The gap shows only in the first message after the queue has drained.
            self._backlog = QUEUE_MESSAGES if self._backlog > QUEUE_MESSAGES else 0
        self._metrics.messages.inc()
        return frames

    def _mend_link(self) -> None:
        while self._link.poll(0):
            lost = recv_monitor_message(self._link)["event"] == zmq.EVENT_DISCONNECTED
            self._abandoned_at_s = time.monotonic() if lost and not self._settings.bind else None
        if self._abandoned_at_s and time.monotonic() - self._abandoned_at_s > _REOPEN_AFTER_S:
            self.drop("size", "the sender broke ZeroMQ's protocol, or far passed the size limit")
            self.close()
            self._open()

    def drop(self, reason: str, why: str, messages: int = 1) -> None:
        """Count messages that are not used, and say so now and then."""
        self._metrics.count_dropped(reason, messages)
        self._unlogged[reason] += messages
        now_s = time.monotonic()
        if now_s >= self._logged_at_s.get(reason, -_LOG_INTERVAL_S) + _LOG_INTERVAL_S:
            self._logged_at_s[reason], count = now_s, self._unlogged.pop(reason)
            which = "a message" if count == 1 else f"{count:,} messages; of the last"
            log.warning("dropped %s: %s", which, why)
