"""Play chunks onto a socket at the pace of their own time, as a telescope would."""

import logging
import math
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache

import zmq

from monitor.errors import InputError
from monitor.records.chunks import FluxChunk, Samples, part_of
from monitor.records.epoch import Epoch
from monitor.records.stokes import npol_of
from monitor.settings.schema import IngestSettings
from monitor.zeromq.sockets import Socket, open_sender
from monitor.zeromq.wire import MAX_MESSAGE_BYTES, encode

log = logging.getLogger(__name__)

_MESSAGE_INTERVAL_S = 0.05
_MESSAGE_BYTES = 1 << 20
# A gap in a recording may last months, so the wait for it is cut to this.
_LONGEST_WAIT_S = 2.0


def send(
    chunks: Iterable[FluxChunk], settings: IngestSettings, endpoint: str, speed: float
) -> None:
    """Send all the chunks, waiting whenever there is no monitor. `speed` may be infinite."""
    with zmq.Context() as context, open_sender(context, settings, endpoint) as socket:
        socket.linger = 0
        subscribers = _Subscribers(
            socket, f"at {endpoint} for a monitor with ingest.socket={settings.socket}"
        )
        subscribers.wait()
        due_s = time.monotonic()
        previous_end = None
        for message in (piece for chunk in chunks for piece in _cut(chunk, speed)):
            start = Epoch(message.mjd, message.seconds)
            length_s = len(message.flux) * message.step_s
            gap_s = start.seconds_since(previous_end or start)
            due_s += min(max(gap_s, 0) / speed, _LONGEST_WAIT_S) + length_s / speed
            previous_end = start.after(length_s)
            time.sleep(max(0, due_s - time.monotonic()))
            subscribers.wait()
            socket.send_multipart(encode(message, settings.topic or "pulsar"))
        socket.linger = -1


class _Subscribers:
    """This class waits until a monitor listens.

    PUSH waits by itself for a monitor that has gone, but PUB would drop the messages.
    """

    def __init__(self, socket: Socket, where: str) -> None:
        self._socket = socket
        self._where = where
        self._publishing = socket.type == zmq.XPUB
        self._listeners = 0
        self._polled_s = time.monotonic()

    def wait(self) -> None:
        # ZeroMQ learns that a peer has gone only in the course of being polled.
        self._poll(20 if time.monotonic() > self._polled_s + 0.2 else 0)
        self._polled_s = time.monotonic()
        if not self._listeners:
            self._poll(2000)
        if not self._listeners:
            log.info("Waiting %s", self._where)
        while not self._listeners:
            self._poll(None)

    def _poll(self, timeout_ms: int | None) -> None:
        if not self._publishing:
            self._listeners = self._listeners or self._socket.poll(timeout_ms, zmq.POLLOUT)
            return
        # XPUB reports a topic's first subscriber, and the leaving of its last.
        while self._socket.poll(timeout_ms):
            self._listeners += {b"\1": 1, b"\0": -1}.get(self._socket.recv()[:1], 0)
            timeout_ms = 0


def noting_pauses(chunks: Iterable[FluxChunk], idle_s: float) -> Iterator[FluxChunk]:
    """Yield the chunks, and warn once if gapless data pauses long enough to seem ended."""
    next_offset = None
    sent_s = math.inf
    allowed_s = idle_s
    warned = False
    for chunk in chunks:
        paused_s = time.monotonic() - sent_s
        if paused_s > allowed_s and chunk.offset == next_offset and not warned:
            warned = True
            log.warning(
                "the data went on after a pause of %.1f s; set the monitor's ingest.idle_s above "
                "that, or a null just before such a pause may be vetoed",
                paused_s,
            )
        yield chunk
        next_offset = chunk.offset + len(chunk.flux)
        sent_s = time.monotonic()
        allowed_s = max(idle_s, chunk.pause_s if isinstance(chunk, Samples) else idle_s)


def _cut(chunk: FluxChunk, speed: float) -> Iterator[FluxChunk]:
    # Every value is sent as float32, however narrow its type is here.
    row_bytes = 4 * math.prod(chunk.flux.shape[1:])
    if row_bytes > MAX_MESSAGE_BYTES:
        raise InputError(
            f"a rotation of {row_bytes >> 20} MB is too large for a message; "
            "average its channels, or use replay"
        )
    if row_bytes * npol_of(chunk.stokes) > MAX_MESSAGE_BYTES:
        _warn_of_dropped_polarisation()
        chunk = replace(chunk, stokes=None)
    row_bytes *= npol_of(chunk.stokes)
    most = min(speed * _MESSAGE_INTERVAL_S / chunk.step_s, _MESSAGE_BYTES / row_bytes)
    length = max(1, int(most))
    for first in range(0, len(chunk.flux), length):
        yield part_of(chunk, first, first + length)


@cache
def _warn_of_dropped_polarisation() -> None:
    log.warning("a polarised rotation is too large for a message, so only its intensity is sent")
