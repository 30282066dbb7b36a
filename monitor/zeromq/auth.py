"""Decide which senders are let in. CURVE encrypts the stream, and admits only listed keys.

The monitor is CURVE's server, whichever end listens. Keys are in ZeroMQ's certificate files.
"""

import struct
from pathlib import Path

import zmq
from zmq.auth.certs import load_certificate
from zmq.utils import z85

from monitor.errors import InputError
from monitor.settings.sockets import CurveSettings

_KEY_BYTES = 32


def peer_keys(settings: CurveSettings) -> frozenset[bytes]:
    """Return the peers' public keys as raw bytes, which is how a handshake shows them."""
    return frozenset(z85.decode(_keys(path)[0]) for path in settings.peer_key_files)


def secure(socket: zmq.Socket[bytes], settings: CurveSettings, server: bool) -> None:
    if settings.secret_key_file is None:
        return
    public, secret = _keys(settings.secret_key_file)
    if secret is None:
        raise InputError(
            f"{settings.secret_key_file}: it holds no secret; name the .key_secret file"
        )
    socket.curve_publickey = public
    socket.curve_secretkey = secret
    if server:
        socket.curve_server = True
    else:
        socket.curve_serverkey = _keys(settings.peer_key_files[0])[0]


def _keys(path: Path) -> tuple[bytes, bytes | None]:
    try:
        public, secret = load_certificate(path)
        if all(len(z85.decode(key)) == _KEY_BYTES for key in (public, secret or public)):
            return public, secret
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or 'there is no such key file'}") from error
    except (ValueError, LookupError, struct.error):
        pass  # The error's message might quote the secret.
    raise InputError(f"{path}: not a ZeroMQ certificate; make one by zmq.auth.create_certificates")


class Authenticator:
    """The authenticator answers ZeroMQ at each handshake (ZAP, RFC 27).

    Without one, CURVE lets any key in. Each context has one. pyzmq's own authenticator names a user
    in its answer, and that name would take up the one place in the sender's queue for good, so that
    no message ever came.
    """

    def __init__(self, context: zmq.Context[zmq.Socket[bytes]], settings: CurveSettings) -> None:
        self._keys = peer_keys(settings) if settings.secret_key_file else None
        self.requests = context.socket(zmq.REP)
        self.requests.linger = 0
        self.requests.bind("inproc://zeromq.zap.01")

    def close(self) -> None:
        self.requests.close()

    def answer_one(self) -> bool:
        """Answer one handshake, and return whether the sender was let in."""
        version, request, _, _, _, mechanism, *credentials = self.requests.recv_multipart()
        admitted = self._keys is None or (mechanism == b"CURVE" and credentials[0] in self._keys)
        status = b"200" if admitted else b"400"
        self.requests.send_multipart([version, request, status, b"", b"", b""])
        return admitted
