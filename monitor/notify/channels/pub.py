"""Publish alerts for machines, on a ZeroMQ socket that any number of SUB sockets may join."""

import threading
import time
from collections import Counter
from collections.abc import Callable

import zmq

from monitor.errors import InputError
from monitor.notify.channels.transport import Encoder, Transport, Undelivered, Unwanted
from monitor.notify.notice import Notice
from monitor.store.rows import Delivery
from monitor.zeromq.sockets import refuse_if_taken

# Subscribers try to reconnect five to ten times a second. Notices that waited through a restart are
# held this long, or only the first subscriber to come back would receive them.
_REJOIN_S = 0.5
_FIRST_SUBSCRIBER_S = 1.5
# A subscriber whose host has vanished says no goodbye. It is gone once it misses a heartbeat.
_HEARTBEAT_S = 1
_HEARTBEAT_TIMEOUT_S = 5
_SURELY_RECEIVED_S = _HEARTBEAT_S + _HEARTBEAT_TIMEOUT_S + 1


class Publisher(Transport):
    """This transport uses XPUB, which knows who listens, so that an alert is not sent to nobody."""

    def __init__(self, endpoint: str, encode: Encoder) -> None:
        self.on_departure: Callable[[], object] = lambda: None
        self._encode = encode
        self._lock = threading.Lock()
        self._subscriptions: Counter[bytes] = Counter()
        self._standing: dict[str, tuple[Notice, float]] = {}
        """A new subscriber is sent these: the last record of each alert, with when it went out.

        A record that closes an alert is kept until a subscriber has answered a heartbeat after it.
        """
        refuse_if_taken(endpoint)
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.XPUB)
        self._socket.ipv6 = "[" in endpoint
        self._socket.maxmsgsize = 1024
        self._socket.set(zmq.XPUB_VERBOSER, 1)
        self._socket.set(zmq.HEARTBEAT_IVL, 1000 * _HEARTBEAT_S)
        self._socket.set(zmq.HEARTBEAT_TIMEOUT, 1000 * _HEARTBEAT_TIMEOUT_S)
        try:
            self._socket.bind(endpoint.replace("//localhost:", "//127.0.0.1:"))
        except zmq.ZMQError as error:
            self.close()
            reason = zmq.strerror(error.errno or 0)
            raise InputError(f"cannot listen at {endpoint}: {reason}") from error
        self._bound_s = time.monotonic()

    @property
    def subscriptions(self) -> int:
        return sum(list(self._subscriptions.values()))

    def send(self, delivery: Delivery) -> None:
        notice = delivery.notice
        with self._lock:
            time.sleep(max(0, self._bound_s + _REJOIN_S - time.monotonic()))
            earlier, _ = self._standing.get(notice["id"], (notice, 0))
            is_newest = notice["record_number"] >= earlier["record_number"]
            if is_newest:
                self._standing.pop(notice["id"], None)
            self._read_subscriptions()
            if not self._has_subscriber(notice):
                left_s = self._bound_s + _FIRST_SUBSCRIBER_S - time.monotonic()
                self._socket.poll(int(1000 * max(0, left_s)))
                self._read_subscriptions()
            if not self._has_subscriber(notice):
                kind = Unwanted if notice["alert_tense"] == "test" else Undelivered
                raise kind(f"no subscriber to `{_topic(notice).decode()}` is connected")
            self._publish(notice, standing=is_newest and "event" not in notice)

    def recall(self, notice: Notice) -> None:
        with self._lock:
            self._standing[notice["id"]] = notice, time.monotonic()

    def tend(self) -> bool:
        with self._lock:
            joined = self._read_subscriptions()
            received_before_s = time.monotonic() - _SURELY_RECEIVED_S
            for name, (notice, sent_s) in list(self._standing.items()):
                if (
                    notice["state"] != "open"
                    and sent_s < received_before_s
                    and self._has_subscriber(notice)
                ):
                    del self._standing[name]
        return joined

    def close(self) -> None:
        with self._lock:
            self._socket.close(linger=500)
            self._context.term()

    def _read_subscriptions(self) -> bool:
        """Count who has joined or left, and bring newcomers up to date.

        Return whether any joined.
        """
        joined = []
        while self._socket.poll(0):
            news = self._socket.recv()
            if news[:1] == b"\1":
                self._subscriptions += Counter([news[1:]])
                joined.append(news[1:])
            elif news[:1] == b"\0":
                self._subscriptions -= Counter([news[1:]])
                self.on_departure()
        for notice, _ in list(self._standing.values()):
            if _topic(notice).startswith(tuple(joined)):
                self._publish(notice, standing=True)
        return bool(joined)

    def _has_subscriber(self, notice: Notice) -> bool:
        return _topic(notice).startswith(tuple(self._subscriptions))

    def _publish(self, notice: Notice, standing: bool) -> None:
        self._socket.send_multipart([_topic(notice), self._encode(notice)])
        if standing:
            self._standing[notice["id"]] = notice, time.monotonic()


def _topic(notice: Notice) -> bytes:
    """Return a notice's topic. Topics match by their start, so an event's has its own prefix."""
    prefix = "event." if "event" in notice else ""
    return f"{prefix}{notice['alert_tense']}".encode()
