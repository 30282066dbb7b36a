"""Alerts for machines, on a ZeroMQ socket that any number of SUB sockets may connect to."""

import socket
import time

import zmq

from monitor.errors import InputError
from monitor.notify.notice import Notice
from monitor.notify.transport import Transport, Undelivered, encoded

# Subscribers look for a socket that has gone five to ten times a second. What waited through a
# restart is held this long, or the first of them to come back would be the only one to hear it.
_REJOIN_S = 0.5
_SUBSCRIBER_WAIT_MS = 1000


class Publisher(Transport):
    """XPUB is a PUB that knows if anyone listens, so that an alert is not sent to nobody."""

    stop_wait_s = 10.0  # A send never hangs, and its socket must not be closed under it.

    def __init__(self, endpoint: str, format_name: str) -> None:
        self._format = format_name
        self._topics: set[bytes] = set()
        refuse_if_taken(endpoint)
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.XPUB)
        self._socket.ipv6, self._socket.maxmsgsize = "[" in endpoint, 1024
        self._socket.tcp_keepalive, self._socket.tcp_keepalive_idle = 1, 30
        try:
            self._socket.bind(endpoint.replace("//localhost:", "//127.0.0.1:"))
        except zmq.ZMQError as error:
            self.close()
            reason = zmq.strerror(error.errno or 0)
            raise InputError(f"cannot listen at {endpoint}: {reason}") from error
        self._rejoined_at_s = time.monotonic() + _REJOIN_S

    def send(self, notice: Notice) -> None:
        if (wait_s := self._rejoined_at_s - time.monotonic()) > 0:
            time.sleep(wait_s)
        topic = notice["alert_tense"].encode()
        if not self._is_heard(topic):
            self._socket.poll(_SUBSCRIBER_WAIT_MS)
        if not self._is_heard(topic):
            raise Undelivered(f"no subscriber to `{topic.decode()}` is connected")
        self._socket.send_multipart([topic, encoded(notice, self._format)])

    def _is_heard(self, topic: bytes) -> bool:
        self.tend()
        return topic.startswith(tuple(self._topics))

    def tend(self) -> None:
        """ZeroMQ tells of a topic's first subscriber, and of its last one's going."""
        while self._socket.poll(0):
            news = self._socket.recv()
            if news[:1] == b"\1":
                self._topics.add(news[1:])
            elif news[:1] == b"\0":
                self._topics.discard(news[1:])

    def close(self) -> None:
        self._socket.close(linger=500)
        self._context.term()


def refuse_if_taken(endpoint: str) -> None:
    """ZeroMQ would take an ipc path from whoever listens there, and tell neither of us."""
    if endpoint.startswith("ipc://"):
        with socket.socket(socket.AF_UNIX) as probe:
            try:
                probe.connect(endpoint.removeprefix("ipc://"))
            except OSError:
                return
        raise InputError(f"cannot listen at {endpoint}: Address already in use")
