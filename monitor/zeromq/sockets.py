"""Open the ZeroMQ sockets at the two ends of a stream."""

import re
import socket

import zmq

from monitor.errors import InputError
from monitor.settings.schema import IngestSettings
from monitor.settings.sockets import CurveSettings
from monitor.zeromq.auth import secure
from monitor.zeromq.wire import MAX_MESSAGE_BYTES

Socket = zmq.Socket[bytes]

MAX_FRAME_BYTES = MAX_MESSAGE_BYTES * 5 // 4
"""An oversized frame is counted up to this size. Past it, ZeroMQ hangs up on the sender."""
# A peer whose host went down sends no goodbye. These options notice that in about a minute.
_KEEP_ALIVE = {
    zmq.TCP_KEEPALIVE: 1,
    zmq.TCP_KEEPALIVE_IDLE: 30,
    zmq.TCP_KEEPALIVE_INTVL: 10,
    zmq.TCP_KEEPALIVE_CNT: 3,
}


def open_receiver(context: zmq.Context[Socket], settings: IngestSettings) -> Socket:
    socket = context.socket(zmq.SUB if settings.socket == "sub" else zmq.PULL)
    # For each sender, ZeroMQ then holds one message and reads one more. The inbox is the queue.
    socket.linger = 0
    socket.rcvhwm = 1
    socket.maxmsgsize = MAX_FRAME_BYTES
    if settings.bind and not settings.secret_key_file:
        # Without a domain, only CURVE's handshakes would ask the authenticator.
        socket.zap_domain = b"stream"
    for option, value in _KEEP_ALIVE.items():
        socket.set(option, value)
    if settings.socket == "sub":
        socket.subscribe(settings.topic)
    attach(socket, settings.endpoint, settings, bind=settings.bind, server=True)
    return socket


def open_sender(context: zmq.Context[Socket], settings: IngestSettings, endpoint: str) -> Socket:
    """Open the counterpart of `open_receiver`, which blocks while the monitor is slow."""
    socket = context.socket(zmq.XPUB if settings.socket == "sub" else zmq.PUSH)
    socket.sndhwm = 16
    socket.immediate = True
    if settings.socket == "sub":
        socket.set(zmq.XPUB_NODROP, 1)
    attach(socket, endpoint, settings, bind=not settings.bind, server=False)
    return socket


def attach(socket: Socket, endpoint: str, keys: CurveSettings, bind: bool, server: bool) -> None:
    """Secure a socket, and then bind or connect it. On failure, close it and raise InputError."""
    socket.ipv6 = "[" in endpoint
    try:
        secure(socket, keys, server)
        if bind:
            refuse_if_taken(endpoint)
            socket.bind(endpoint)
        else:
            socket.connect(endpoint)
    except InputError:
        socket.close(linger=0)
        raise
    except zmq.ZMQError as error:
        socket.close(linger=0)
        verb = "listen at" if bind else "connect to"
        raise InputError(
            f"cannot {verb} {endpoint}: {zmq.strerror(error.errno or 0)}; check the endpoint"
        ) from error


def is_local(endpoint: str) -> bool:
    """Return whether only this host can reach an endpoint."""
    return bool(re.match(r"ipc://|tcp://(127\.|\[::1\]|localhost|lo:)", endpoint))


def refuse_if_taken(endpoint: str) -> None:
    """Raise InputError if someone listens at an ipc path. ZeroMQ would silently take it over."""
    if endpoint.startswith("ipc://"):
        with socket.socket(socket.AF_UNIX) as probe:
            try:
                probe.connect(endpoint.removeprefix("ipc://"))
            except OSError:
                return
        raise InputError(f"cannot listen at {endpoint}: Address already in use")
