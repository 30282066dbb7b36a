"""The thread that owns the stream's socket, and drains it into the inbox."""

import math
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress

import zmq
from zmq.utils.monitor import recv_monitor_message

from monitor.daemon.admission import Gatekeeper
from monitor.daemon.inbox import Inbox, Message
from monitor.daemon.ipc_relay import IpcRelay
from monitor.daemon.sockets import Socket, open_receiver
from monitor.errors import Rejected
from monitor.ingest.wire import FRAMES, MAX_HEADER_BYTES, MAX_MESSAGE_BYTES
from monitor.settings.schema import IngestSettings

_TICK_S, _TICK_MS = 0.1, 100
# ZeroMQ never connects again to a peer that broke its protocol or its limit on size.
_REOPEN_AFTER_S = 2.0
_REFUSALS = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)
_LINK_EVENTS = zmq.EVENT_CONNECTED | zmq.EVENT_CONNECT_RETRIED | zmq.EVENT_DISCONNECTED | _REFUSALS
_MOST_KEPT_BYTES = MAX_MESSAGE_BYTES + 2 * MAX_HEADER_BYTES


class Reader:
    """`on_refusal` is called, on the thread, for each sender that fails the handshake."""

    def __init__(
        self,
        context: zmq.Context[Socket],
        settings: IngestSettings,
        inbox: Inbox,
        on_refusal: Callable[[], None],
    ) -> None:
        self._context, self._settings = context, settings
        self._inbox, self._on_refusal = inbox, on_refusal
        self._closing = threading.Event()
        with ExitStack() as stack:
            self._gatekeeper = stack.enter_context(closing(Gatekeeper(context, settings)))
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
        watch_at_s, was_full = 0.0, False
        try:
            while not self._closing.is_set():
                if self._inbox.has_room:
                    idle = not self._read(held_back=was_full and bool(self._socket.get(zmq.EVENTS)))
                    was_full = False
                else:
                    self._inbox.wait_for_room(_TICK_S)
                    idle, was_full = False, True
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
        """Whether a message came.

        ZeroMQ has buffers for each connection, and keeps them after the sender has gone. So a new
        sender is let in only when nothing waits there, and is given a tick before the next one is.
        """
        requests = self._gatekeeper.requests
        ready = dict(zmq.zmq_poll([(self._socket, zmq.POLLIN), (requests, zmq.POLLIN)], _TICK_MS))
        if self._socket not in ready and not (ready and self._gatekeeper.answer_one()):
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
    """Frame by frame and with no copy, so that what is over a limit is freed as it is read."""
    frames: list[bytes | memoryview] = []
    count, size_bytes, more = 0, 0, True
    while more:
        frame = socket.recv(copy=False)
        count, size_bytes, more = count + 1, size_bytes + len(frame), frame.more
        if count <= FRAMES:
            frames.append(frame.buffer)
    if count > FRAMES:
        fault = Rejected("frames", f"it has {count} frames, and the most is {FRAMES}")
    elif size_bytes > _MOST_KEPT_BYTES:
        fault = Rejected("size", f"it has {size_bytes} bytes; values may have {MAX_MESSAGE_BYTES}")
    else:
        return Message(frames, size_bytes, time.time(), held_back)
    return Message([], size_bytes, time.time(), held_back, fault)
