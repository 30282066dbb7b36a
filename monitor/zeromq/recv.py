"""Drain the stream's socket from a thread, into an inbox in which the messages wait.

The inbox is bounded in bytes, whereas ZeroMQ's own queue counts only messages.
"""

import math
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass

import zmq
from zmq.utils.monitor import recv_monitor_message

from monitor.errors import Rejected
from monitor.settings.schema import IngestSettings
from monitor.zeromq.auth import Authenticator
from monitor.zeromq.ipc_relay import IpcRelay
from monitor.zeromq.sockets import Socket, open_receiver
from monitor.zeromq.wire import FRAMES, MAX_HEADER_BYTES, MAX_MESSAGE_BYTES

QUEUE_BYTES = 64 << 20
"""Another message is let in while those that wait, and the one in use, total less than this."""
# Each message counts as at least this size, so that no more than 1024 wait. Those that wait are
# lost at a stop.
_LEAST_CHARGE_BYTES = 64 << 10

_TICK_S = 0.1
_TICK_MS = 100
# ZeroMQ never connects again to a peer that broke its protocol or its limit on size.
_REOPEN_AFTER_S = 2.0
_REFUSALS = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)
_LINK_EVENTS = zmq.EVENT_CONNECTED | zmq.EVENT_CONNECT_RETRIED | zmq.EVENT_DISCONNECTED | _REFUSALS
_MOST_KEPT_BYTES = MAX_MESSAGE_BYTES + 2 * MAX_HEADER_BYTES


@dataclass(frozen=True)
class Message:
    frames: list[bytes | memoryview]
    size_bytes: int
    arrived_unix_s: float
    held_back: bool
    """This is true if the message had to wait in ZeroMQ for room."""
    fault: Rejected | None = None
    """This says why the message's frames were discarded, if they were."""

    @property
    def charge_bytes(self) -> int:
        return max(0 if self.fault else self.size_bytes, _LEAST_CHARGE_BYTES)


class Inbox:
    """The inbox is a queue, bounded in bytes, from the reading thread to the loop."""

    def __init__(self) -> None:
        self.queued_bytes = 0
        self._in_use_bytes = 0
        self._messages: deque[Message] = deque()
        self._failure: Exception | None = None
        self._changed = threading.Condition(threading.Lock())

    @property
    def has_room(self) -> bool:
        return self.queued_bytes + self._in_use_bytes < QUEUE_BYTES

    def wait_for_room(self, timeout_s: float) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self.has_room, timeout_s)

    def put(self, message: Message) -> None:
        with self._changed:
            self._messages.append(message)
            self.queued_bytes += message.charge_bytes
            self._changed.notify()

    def fail(self, error: Exception) -> None:
        """Make `get` raise this error, or a stream that nobody reads would pass for silent."""
        with self._changed:
            self._failure = error
            self._changed.notify()

    def get(self, timeout_s: float) -> Message | None:
        """Return the next message, or None if none comes in time.

        The message before it gives up its room only now.
        """
        with self._changed:
            self._in_use_bytes = 0
            self._changed.notify()
            self._changed.wait_for(lambda: self._messages or self._failure, timeout_s)
            if self._messages:
                message = self._messages.popleft()
                self._in_use_bytes = message.charge_bytes
                self.queued_bytes -= self._in_use_bytes
                return message
        if self._failure:
            raise self._failure
        return None


class Reader:
    """The reader's thread moves messages from the socket to the inbox.

    It calls `on_refusal` for each sender that fails the handshake.
    """

    def __init__(
        self,
        context: zmq.Context[Socket],
        settings: IngestSettings,
        inbox: Inbox,
        on_refusal: Callable[[], None],
    ) -> None:
        self._context = context
        self._settings = settings
        self._inbox = inbox
        self._on_refusal = on_refusal
        self._closing = threading.Event()
        with ExitStack() as stack:
            self._authenticator = stack.enter_context(closing(Authenticator(context, settings)))
            relay = None
            if settings.endpoint.startswith("ipc://"):
                relay = stack.enter_context(closing(IpcRelay(settings.endpoint, settings.bind)))
                self._settings = settings.model_copy(update={"endpoint": relay.inner, "bind": True})
            self._open()
            self._stack = stack.pop_all()
        if relay:
            relay.start()
        self.endpoint = relay.outer if relay else self._socket.getsockopt_string(zmq.LAST_ENDPOINT)
        self._thread = threading.Thread(target=self._run, name="stream", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        self._thread.join()
        self._stack.close()

    def _open(self) -> None:
        self._socket = open_receiver(self._context, self._settings)
        self._socket.rcvtimeo = _TICK_MS
        self._link = self._socket.get_monitor_socket(_LINK_EVENTS)
        self._reopen_at_s = math.inf

    def _close_sockets(self) -> None:
        if not self._socket.closed:
            self._socket.disable_monitor()
            self._link.close(linger=0)
            self._socket.close()

    def _run(self) -> None:
        watch_at_s = 0.0
        was_full = False
        try:
            while not self._closing.is_set():
                if self._inbox.has_room:
                    idle = not self._read(held_back=was_full and bool(self._socket.get(zmq.EVENTS)))
                    was_full = False
                else:
                    self._inbox.wait_for_room(_TICK_S)
                    idle = False
                    was_full = True
                if (now_s := time.monotonic()) >= watch_at_s:
                    watch_at_s = now_s + _TICK_S
                    self._watch_link()
                if idle and now_s >= self._reopen_at_s:
                    self._close_sockets()
                    self._open()
        except Exception as error:
            self._inbox.fail(error)
        finally:
            self._close_sockets()

    def _read(self, held_back: bool) -> bool:
        """Wait a tick for a message, put it in the inbox, and return whether one came.

        ZeroMQ has buffers for each connection, and keeps them after the sender has gone. So a new
        sender is let in only when nothing waits there, and is given a tick before the next one is.
        """
        requests = self._authenticator.requests
        ready = dict(zmq.zmq_poll([(self._socket, zmq.POLLIN), (requests, zmq.POLLIN)], _TICK_MS))
        if self._socket not in ready and not (ready and self._authenticator.answer_one()):
            return False
        try:
            message = _receive(self._socket, held_back)
        except zmq.Again:
            return False
        self._inbox.put(message)
        return True

    def _watch_link(self) -> None:
        with suppress(zmq.Again):
            while event := recv_monitor_message(self._link, zmq.NOBLOCK)["event"]:
                if event & _REFUSALS:
                    self._on_refusal()
                elif not self._settings.bind:
                    lost = event == zmq.EVENT_DISCONNECTED
                    self._reopen_at_s = time.monotonic() + _REOPEN_AFTER_S if lost else math.inf


def _receive(socket: Socket, held_back: bool) -> Message:
    """Read a message frame by frame, with no copy, so that what is over a limit is soon freed."""
    frames: list[bytes | memoryview] = []
    count = 0
    size_bytes = 0
    more = True
    while more:
        frame = socket.recv(copy=False)
        count += 1
        size_bytes += len(frame)
        more = frame.more
        if count <= FRAMES:
            frames.append(frame.buffer)
    if count > FRAMES:
        fault = Rejected("frames", f"it has {count} frames, and the most is {FRAMES}")
    elif size_bytes > _MOST_KEPT_BYTES:
        fault = Rejected("size", f"it has {size_bytes} bytes; values may have {MAX_MESSAGE_BYTES}")
    else:
        return Message(frames, size_bytes, time.time(), held_back)
    return Message([], size_bytes, time.time(), held_back, fault)
