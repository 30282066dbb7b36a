"""The other ends of the channels, on loopback."""

import json
import select
import socket
import threading
import time
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

import zmq

SECRET = "xoxb7Hunter2Secret"
TRICKLE = "an answer that comes a byte at a time, and never ends"


class Request(NamedTuple):
    path: str
    headers: dict
    body: bytes
    status: int | str | None
    time_s: float


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        server, body = self.server, self.rfile.read(int(self.headers.get("Content-Length", 0)))
        status = server.status(body) if callable(server.status) else server.status
        server.requests.append(
            Request(self.path, dict(self.headers), body, status, time.monotonic())
        )
        if status is None:
            server.closing.wait()
            return
        if status == TRICKLE:
            for byte in b"HTTP/1.1 200 OK\r\nX-Slow: " + b"z" * 10_000:
                self.wfile.write(bytes([byte]))
                if server.closing.wait(server.byte_interval_s):
                    break
            return
        # As many servers do, it quotes the path in its complaint.
        self.send_response(status, f"at {self.path}")
        for name, value in ({"Location": server.location} | server.headers).items():
            self.send_header(name, value)
        self.send_header("Content-Length", str(len(self.path)))
        self.end_headers()
        self.wfile.write(self.path.encode())

    do_GET = do_CONNECT = do_POST

    def log_message(self, *args):
        pass


class Hook(ThreadingHTTPServer):
    """Answers with `status`, which may be a function of the body, or hangs while that is None."""

    def __init__(self, status=200, location="/", headers=(), byte_interval_s=0.05, tls=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.status, self.location, self.requests = status, location, []
        self.headers, self.byte_interval_s = dict(headers), byte_interval_s
        self.closing = threading.Event()
        self.host = f"127.0.0.1:{self.server_address[1]}"
        self.url = f"http://{self.host}/{SECRET}"
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def __exit__(self, *error):
        self.closing.set()
        self.shutdown()
        self.server_close()

    def handle_error(self, request, client_address):
        """A daemon that is killed leaves in mid-request."""

    @property
    def taken(self):
        """What it has accepted, in order."""
        return [json.loads(r.body) for r in self.requests if r.status == 200 and r.body]


class Wire:
    """A TCP relay to an endpoint. Once cut it passes nothing on, and closes nothing either."""

    def __init__(self, endpoint):
        host, _, port = endpoint.removeprefix("tcp://").partition(":")
        self._target, self.is_cut, self._closed = (host, int(port)), False, False
        self._server = socket.create_server(("127.0.0.1", 0))
        self.endpoint = f"tcp://127.0.0.1:{self._server.getsockname()[1]}"
        self._thread = threading.Thread(target=self._relay, daemon=True)
        self._thread.start()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self._closed = True
        self._thread.join()

    def _relay(self):
        peers = {}
        while not self._closed:
            ready = select.select([] if self.is_cut else [self._server, *peers], [], [], 0.02)[0]
            for end in ready:
                if end is self._server:
                    near = end.accept()[0]
                    try:
                        far = socket.create_connection(self._target)
                        peers |= {near: far, far: near}
                    except OSError:
                        near.close()
                elif end in peers and not self._pass_on(end, peers[end]):
                    other = peers.pop(end)
                    peers.pop(other).close()
                    other.close()
        for end in (self._server, *peers):
            end.close()

    def _pass_on(self, source, sink):
        with suppress(OSError):
            sink.sendall(data := source.recv(1 << 16))
            return bool(data)


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


@contextmanager
def subscriber(endpoint, topic=""):
    with zmq.Context() as context, context.socket(zmq.SUB) as sub:
        sub.linger, sub.rcvtimeo = 0, 60_000
        sub.subscribe(topic)
        sub.connect(endpoint)
        yield sub


def heard_by(sub, wait_ms=0):
    """The notices that have come, until so long passes with no other."""
    notices = []
    while sub.poll(wait_ms):
        notices.append(json.loads(sub.recv_multipart()[1]))
    return notices


def channel(name, **keys):
    return f"notify.channels.{name}={json.dumps(keys)}"


def keys_of(notices):
    return [(notice["id"], notice["record_number"]) for notice in notices]
