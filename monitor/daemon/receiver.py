"""The stream's socket, and the account of what was wrong with its messages."""

import logging
import math
import re
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack

import zmq
from zmq.utils.monitor import recv_monitor_message

from monitor.daemon.curve import gatekeeper
from monitor.daemon.heap import release_freed_memory
from monitor.daemon.metrics import Metrics
from monitor.daemon.sockets import QUEUE_MESSAGES, Socket, open_receiver
from monitor.errors import Rejected
from monitor.ingest import wire
from monitor.ingest.gnuradio import Flowgraph
from monitor.records.chunks import FluxChunk
from monitor.records.epoch import UNIX_EPOCH_MJD, Epoch
from monitor.settings.schema import IngestSettings

log = logging.getLogger(__name__)

_LOG_INTERVAL_S = 30.0
_LONG_BACKLOG = QUEUE_MESSAGES // 4
# ZeroMQ never connects again to a peer that broke its protocol or its limit on size.
_REOPEN_AFTER_S = 2.0
_REFUSALS = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)
_LINK_EVENTS = zmq.EVENT_CONNECTED | zmq.EVENT_CONNECT_RETRIED | zmq.EVENT_DISCONNECTED | _REFUSALS
_LOCAL = re.compile(r"ipc://|tcp://(127\.|\[::1\]|localhost|lo:)")


class Receiver:
    def __init__(
        self, context: zmq.Context[Socket], settings: IngestSettings, metrics: Metrics
    ) -> None:
        self._context, self._settings, self._metrics = context, settings, metrics
        self._refused = metrics.counter("connections_refused", "Senders that failed the handshake.")
        self._backlog = 0
        """How many messages in a row were already waiting."""
        self._silent_s = 0.0
        """How long the last message was waited for."""
        self._waiting_since_s = math.inf
        self._flowgraph = (
            Flowgraph(settings.gnuradio_tsamp_s) if settings.gnuradio_tsamp_s else None
        )
        self._logged_at_s: dict[str, float] = {}
        self._unlogged: Counter[str] = Counter()
        with ExitStack() as stack:
            stack.enter_context(gatekeeper(context, settings))
            self._open()
            self._gatekeeper = stack.pop_all()
        if settings.bind and not (settings.secret_key_file or _LOCAL.match(self.endpoint)):
            log.warning("any host can send to %s; see ingest.secret_key_file", self.endpoint)

    def _open(self) -> None:
        self._socket = open_receiver(self._context, self._settings)
        self._link = self._socket.get_monitor_socket(_LINK_EVENTS)
        self._reopen_at_s = math.inf
        self.endpoint = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def _close_sockets(self) -> None:
        self._socket.disable_monitor()
        self._link.close(linger=0)
        self._socket.close()

    def close(self) -> None:
        self._close_sockets()
        self._gatekeeper.close()

    @property
    def overloaded(self) -> bool:
        """Whether the queue may have been full, so that a `sub` sender dropped messages."""
        return self._settings.socket == "sub" and self._backlog >= QUEUE_MESSAGES

    def receive(self, timeout_s: float) -> list[bytes] | None:
        if self._socket.get(zmq.EVENTS):
            self._backlog += 1
            if self._backlog % QUEUE_MESSAGES == 0:
                self._watch_link()
        else:
            self._watch_link()
            if time.monotonic() >= self._reopen_at_s:
                self._close_sockets()
                self._open()
            if self._backlog >= _LONG_BACKLOG:
                release_freed_memory()
            # What was dropped shows as a gap only in the first message after the queue has drained.
            self._backlog = QUEUE_MESSAGES if self._backlog > QUEUE_MESSAGES else 0
            self._waiting_since_s = min(self._waiting_since_s, time.monotonic())
            if not self._socket.poll(int(timeout_s * 1000)):
                return None
        self._silent_s = max(0.0, time.monotonic() - self._waiting_since_s)
        self._waiting_since_s = math.inf
        self._metrics.messages.inc()
        return self._socket.recv_multipart()

    def decode(self, frames: list[bytes]) -> Sequence[FluxChunk]:
        """The one chunk, or more, of the message just received. Raises Rejected."""
        if self._flowgraph:
            now = Epoch(UNIX_EPOCH_MJD, 0.0).after(time.time())
            return self._flowgraph.decode(frames, now, self._silent_s)
        try:
            return [wire.decode(frames)]
        except Rejected as error:
            if len(frames) < 3:
                hint = f"{error}; for GNU Radio, set ingest.gnuradio_tsamp_s"
                raise Rejected(error.reason, hint) from error
            raise

    def _watch_link(self) -> None:
        while self._link.poll(0):
            event = recv_monitor_message(self._link)["event"]
            if event & _REFUSALS:
                self._refused.inc()
                self._complain("refused", 1, "refused %s connection(s): wrong key or socket type")
            elif not self._settings.bind:
                lost = event == zmq.EVENT_DISCONNECTED
                self._reopen_at_s = time.monotonic() + _REOPEN_AFTER_S if lost else math.inf

    def drop(self, reason: str, why: str, messages: int = 1) -> None:
        """Count messages that are not used, and say so now and then."""
        self._metrics.count_dropped(reason, messages)
        self._complain(reason, messages, "dropped %s message(s): %s", why)

    def _complain(self, kind: str, count: int, message: str, *details: str) -> None:
        self._unlogged[kind] += count
        now_s = time.monotonic()
        if now_s >= self._logged_at_s.get(kind, -math.inf) + _LOG_INTERVAL_S:
            self._logged_at_s[kind] = now_s
            log.warning(message, f"{self._unlogged.pop(kind):,}", *details)
