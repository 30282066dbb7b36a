"""Which senders are let in: ZeroMQ asks at each handshake, by its protocol ZAP (RFC 27).

pyzmq's authenticator answers at once, and names a user. That name would take up the one place in
the sender's queue for good, so that no message ever came.
"""

import zmq

from monitor.daemon.curve import peer_keys
from monitor.daemon.sockets import Socket
from monitor.settings.schema import IngestSettings


class Gatekeeper:
    """There is one to a context. Without it, CURVE lets any key in."""

    def __init__(self, context: zmq.Context[Socket], settings: IngestSettings) -> None:
        self._keys = peer_keys(settings) if settings.secret_key_file else None
        self.requests = context.socket(zmq.REP)
        self.requests.linger = 0
        self.requests.bind("inproc://zeromq.zap.01")

    def close(self) -> None:
        self.requests.close()

    def answer_one(self) -> bool:
        """Whether the sender was let in."""
        version, request, _, _, _, mechanism, *credentials = self.requests.recv_multipart()
        admitted = self._keys is None or (mechanism == b"CURVE" and credentials[0] in self._keys)
        status = b"200" if admitted else b"400"
        self.requests.send_multipart([version, request, status, b"", b"", b""])
        return admitted
