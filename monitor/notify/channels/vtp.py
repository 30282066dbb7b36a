"""Send alerts to a VOEvent broker such as Comet, by the VOEvent Transport Protocol 2.0.

The monitor is an author. Each packet has a connection of its own, and both the packet and the
broker's receipt are preceded by their length.
"""

import socket
import struct
from urllib.parse import urlsplit
from xml.etree import ElementTree

from monitor.notify.channels.deadline import deadline
from monitor.notify.channels.transport import Encoder, Transport, Undelivered, failure_of
from monitor.store.rows import Delivery

_LENGTH = struct.Struct(">I")
_LONGEST_RECEIPT = 1 << 16
_REPEAT = "previously seen"


class Broker(Transport):
    def __init__(self, endpoint: str, encode: Encoder, limit_s: float) -> None:
        parts = urlsplit(endpoint)
        self._address = parts.hostname, parts.port or 0
        self._encode = encode
        self._limit_s = limit_s
        self._refusals: dict[tuple[str, str, int], str] = {}

    def send(self, delivery: Delivery) -> None:
        role, reason = self._submit(self._encode(delivery.notice))
        if role == "ack":
            return
        if role != "nak":
            raise Undelivered("no receipt came; is that the broker's port for authors?")
        # Comet refuses a packet that it has seen before, whether or not it accepted it then.
        if _REPEAT not in reason.lower():
            self._refusals[delivery.key] = f"the broker refused it: {reason!r:.200}"
        if delivery.key in self._refusals:
            raise Undelivered(self._refusals[delivery.key])

    def _submit(self, packet: bytes) -> tuple[str | None, str]:
        """Send a packet, and return the role of the receipt and the reason that it gives."""
        with deadline(self._limit_s) as limit:
            try:
                with socket.create_connection(self._address, self._limit_s) as connection:
                    connection.sendall(_LENGTH.pack(len(packet)) + packet)
                    with connection.makefile("rb") as answer:
                        (length,) = _LENGTH.unpack(answer.read(_LENGTH.size))
                        receipt = ElementTree.fromstring(answer.read(min(length, _LONGEST_RECEIPT)))
            except (OSError, struct.error, ElementTree.ParseError) as error:
                raise failure_of(error, limit) from None
        return receipt.get("role"), receipt.findtext("{*}Meta/{*}Result", "")
