"""The other ends of the channels, on loopback."""

import json
import socket
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

import zmq

SECRET = "xoxb7Hunter2Secret"


class Request(NamedTuple):
    path: str
    headers: dict
    body: bytes
    status: int | None


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        server, body = self.server, self.rfile.read(int(self.headers.get("Content-Length", 0)))
        status = server.status(body) if callable(server.status) else server.status
        server.requests.append(Request(self.path, dict(self.headers), body, status))
        if status is None:
            server.closing.wait()
            return
        # As many servers do, it quotes the path in its complaint.
        self.send_response(status, f"at {self.path}")
        self.send_header("Location", server.location)
        self.send_header("Content-Length", str(len(self.path)))
        self.end_headers()
        self.wfile.write(self.path.encode())

    do_GET = do_CONNECT = do_POST

    def log_message(self, *args):
        pass


class Hook(ThreadingHTTPServer):
    """Answers with `status`, which may be a function of the body, or hangs while that is None."""

    def __init__(self, status=200, location="/"):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.status, self.location, self.requests = status, location, []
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


def channel(name, **keys):
    return f"notify.channels.{name}={json.dumps(keys)}"


def keys_of(notices):
    return [(notice["id"], notice["record_number"]) for notice in notices]
