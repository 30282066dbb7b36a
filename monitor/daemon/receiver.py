"""Receive and decode the stream's messages for the loop, and count those that are rejected."""

import ctypes
import logging
import math
import time
from collections import Counter
from collections.abc import Sequence
from typing import Literal

import zmq

from monitor.daemon.metrics import Metrics
from monitor.daemon.state import Rejections
from monitor.errors import Rejected
from monitor.records.chunks import FluxChunk
from monitor.records.epoch import UNIX_EPOCH
from monitor.settings.schema import IngestSettings
from monitor.zeromq import wire
from monitor.zeromq.gnuradio import Flowgraph
from monitor.zeromq.recv import Inbox, Message, Reader
from monitor.zeromq.sockets import Socket, is_local
from monitor.zeromq.undeclared import OverlapCheck

log = logging.getLogger(__name__)


_LOG_INTERVAL_S = 30.0
# A sender whose messages are rejected counts as still sending for three times the interval between
# two of them, but for no longer than this.
_LONGEST_PAUSE_S = 900.0
# A monitor that was itself paused finds a backlog in the sender and the kernel, and none in its
# inbox. So it also counts as behind after _LONG_BACKLOG messages that came with almost no wait. A
# backlog hands over each message in less than _HANDOVER_S.
_LONG_BACKLOG = 256
_HANDOVER_S = 0.5e-3
_MOST_BACKLOG = 2 * _LONG_BACKLOG
# Freed memory is returned to the system after this many bytes of messages, so that doing so costs
# little beside the work.
_RELEASE_BYTES = 64 << 20

_malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)


class Receiver:
    def __init__(
        self, context: zmq.Context[Socket], settings: IngestSettings, metrics: Metrics
    ) -> None:
        self._settings = settings
        self._metrics = metrics
        self._refused = metrics.counter("connections_refused", "Senders that failed the handshake.")
        self.overloaded = False
        """This is true if the queue may have been full, so that a `sub` sender dropped messages."""
        self.rejections: Rejections | None = None
        """This is the latest spell of rejections.

        The loop or the reading thread replaces it whole.
        """
        self._backlog = 0.0
        """This counts the messages that came, less one for each _HANDOVER_S of waiting."""
        self._silent_s = 0.0
        """This is how long the last message was waited for."""
        self._waiting_since_s = math.inf
        self._unreleased_bytes = 0
        self._flowgraph = (
            Flowgraph(settings.gnuradio_tsamp_s) if settings.gnuradio_tsamp_s else None
        )
        self._overlaps = {simulated: OverlapCheck() for simulated in (False, True)}
        """A drill has a sender of its own, and so a check of its own."""
        self._logged_at_s: dict[str, float] = {}
        self._unlogged: Counter[str] = Counter()
        self._inbox = inbox = Inbox()
        queued = metrics.gauge("queued_bytes", "The room taken by messages that wait.")
        queued.set_function(lambda: inbox.queued_bytes)
        self._reader = Reader(context, settings, inbox, self._count_refusal)
        self.endpoint = self._reader.endpoint
        if settings.bind and not (settings.secret_key_file or is_local(self.endpoint)):
            log.warning("any host can send to %s; see ingest.secret_key_file", self.endpoint)

    def close(self) -> None:
        self._reader.close()

    def receive(self, timeout_s: float) -> Message | None:
        """Return the next message, or None if none comes in time."""
        if self._unreleased_bytes >= _RELEASE_BYTES:
            self._release()
        self._waiting_since_s = min(self._waiting_since_s, time.monotonic())
        if (message := self._inbox.get(timeout_s)) is None:
            self._backlog = 0
            if self._unreleased_bytes:
                self._release()
            return None
        self._silent_s = time.monotonic() - self._waiting_since_s
        self._waiting_since_s = math.inf
        self._unreleased_bytes += message.size_bytes
        # What was dropped shows as a gap only in the first message after the backlog.
        self.overloaded = self._settings.socket == "sub" and self._backlog >= _LONG_BACKLOG
        backlog = self._backlog + 1 - self._silent_s / _HANDOVER_S
        self._backlog = _MOST_BACKLOG if message.held_back else min(max(backlog, 0), _MOST_BACKLOG)
        self._metrics.messages.inc()
        return message

    def _release(self) -> None:
        """Return freed memory to the system. glibc keeps all that lies below its newest block."""
        self._unreleased_bytes = 0
        if _malloc_trim:
            _malloc_trim(0)

    def decode(self, message: Message) -> Sequence[FluxChunk]:
        """Return the chunks of the message that was just received, or raise Rejected."""
        if message.fault:
            raise message.fault
        frames = message.frames
        if self._flowgraph:
            arrived = UNIX_EPOCH.after(message.arrived_unix_s)
            return self._flowgraph.decode(list(map(bytes, frames)), arrived, self._silent_s)
        try:
            chunk = wire.decode(frames, self._settings.polarisation.basis)
        except Rejected as error:
            if len(frames) < wire.FRAMES:
                hint = f"{error}; for GNU Radio, set ingest.gnuradio_tsamp_s"
                raise Rejected(error.reason, hint) from error
            raise
        self._overlaps[chunk.simulated].check(chunk)
        return [chunk]

    def drop(self, reason: str, why: str, messages: int = 1) -> None:
        """Count messages that are not used, and log them now and then."""
        self._metrics.count_dropped(reason, messages)
        self._note_rejection("message", messages, why)
        self._complain(reason, messages, "dropped %s message(s): %s", why)

    def _count_refusal(self) -> None:
        self._refused.inc()
        why = "wrong key or socket type, or kept waiting behind a backlog"
        self._note_rejection("connection", 1, why)
        self._complain("refused", 1, "refused %s connection(s): %s", why)

    def _note_rejection(self, what: Literal["message", "connection"], count: int, why: str) -> None:
        now_s = time.monotonic()
        over_at_s = now_s + self._settings.idle_s
        if (before := self.rejections) and before.what == what:
            pause_s = now_s - before.last_s
            count += before.count if now_s < before.over_at_s else 0
            over_at_s = max(over_at_s, before.over_at_s, now_s + min(3 * pause_s, _LONGEST_PAUSE_S))
        self.rejections = Rejections(what, count, why, now_s, over_at_s)

    def _complain(self, kind: str, count: int, message: str, *details: str) -> None:
        self._unlogged[kind] += count
        now_s = time.monotonic()
        if now_s >= self._logged_at_s.get(kind, -math.inf) + _LOG_INTERVAL_S:
            self._logged_at_s[kind] = now_s
            log.warning(message, f"{self._unlogged.pop(kind):,}", *details)


def unused_topic(settings: IngestSettings) -> str:
    """Return a warning if a topic is set and filters nothing.

    That is no error, as `send` uses it.
    """
    if not settings.topic or settings.socket == "sub":
        return ""
    return (
        f"ingest.topic ({settings.topic}) filters nothing with ingest.socket: pull, "
        "so messages of every topic are taken. Only `sub` chooses by topic."
    )
