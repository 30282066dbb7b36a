"""Open the sockets between a network and its members. A member listens, and is CURVE's server."""

import math
from contextlib import suppress

import zmq

from monitor.settings.sockets import CurveSettings
from monitor.zeromq.sockets import Socket, attach

_MOST_REQUEST_BYTES = 4096
_MOST_ANSWER_BYTES = 16 << 20
# A request that has had no answer for this long was lost with its connection.
_PATIENCE_S = 10.0


def open_answerer(context: zmq.Context[Socket], endpoint: str, keys: CurveSettings) -> Socket:
    socket = _new_socket(context, zmq.REP, _MOST_REQUEST_BYTES)
    attach(socket, endpoint.replace("//localhost:", "//127.0.0.1:"), keys, bind=True, server=True)
    return socket


class Link:
    """A link connects a network to one member, and has at most one request under way."""

    def __init__(self, context: zmq.Context[Socket], endpoint: str, keys: CurveSettings) -> None:
        self._context = context
        self._endpoint = endpoint
        self._keys = keys
        self._asked_s = math.inf
        self.socket = self._open()

    def is_free(self, now_s: float) -> bool:
        """Return whether a request can be sent. One that has been lost is given up."""
        if now_s > self._asked_s + _PATIENCE_S:
            self.socket.close()
            self.socket = self._open()
            self._asked_s = math.inf
        return self._asked_s == math.inf

    def ask(self, request: bytes, now_s: float) -> None:
        self._asked_s = now_s
        # ZeroMQ has hung up on the member, and `is_free` will connect again later.
        with suppress(zmq.Again):
            self.socket.send(request, zmq.NOBLOCK)

    def answer(self) -> list[bytes] | None:
        """Return the frames of the answer, if it has come."""
        try:
            frames = self.socket.recv_multipart(zmq.NOBLOCK)
        except zmq.ZMQError:  # What came was no answer to a request of ours.
            return None
        self._asked_s = math.inf
        return frames

    def close(self) -> None:
        self.socket.close()

    def _open(self) -> Socket:
        socket = _new_socket(self._context, zmq.REQ, _MOST_ANSWER_BYTES)
        attach(socket, self._endpoint, self._keys, bind=False, server=False)
        return socket


def _new_socket(context: zmq.Context[Socket], kind: int, most_bytes: int) -> Socket:
    socket = context.socket(kind)
    socket.linger = 0
    socket.sndhwm = socket.rcvhwm = 2
    socket.maxmsgsize = most_bytes
    return socket
