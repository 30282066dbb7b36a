"""The HTTP server. It answers from threads of its own, and never touches the pipeline."""

import socket
import socketserver
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from monitor.errors import InputError

# More are turned away, so that stuck clients cannot pile up.
_MOST_CLIENTS = 32
_CLIENT_TIMEOUT_S = 10
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": (
        "default-src 'self'; base-uri 'none'; form-action 'none'; object-src 'none'; "
        "require-trusted-types-for 'script'"
    ),
    "X-Content-Type-Options": "nosniff",
}


class Response(NamedTuple):
    body: bytes
    content_type: str = "text/plain; charset=utf-8"
    status: HTTPStatus = HTTPStatus.OK


Routes = Mapping[str, Callable[[], Response]]


class _Handler(BaseHTTPRequestHandler):
    server: "WebServer"
    timeout = _CLIENT_TIMEOUT_S

    def do_GET(self) -> None:
        route = self.server.routes.get(urlsplit(self.path).path)
        response = route() if route else Response(b"not found\n", status=HTTPStatus.NOT_FOUND)
        self.send_response(response.status)
        own = {"Content-Type": response.content_type, "Content-Length": str(len(response.body))}
        for name, value in (_HEADERS | own).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(response.body)

    do_HEAD = do_GET

    def handle(self) -> None:
        with suppress(OSError):  # The client has gone.
            super().handle()

    def log_message(self, format: str, *args: Any) -> None:
        pass


class WebServer(socketserver.ThreadingTCPServer):
    """Takes its port at once, and answers only while `serving`."""

    allow_reuse_address = daemon_threads = True
    request_queue_size = _MOST_CLIENTS

    def __init__(self, listen: str) -> None:
        host, _, port = listen.rpartition(":")
        self.address_family = socket.AF_INET6 if "[" in host else socket.AF_INET
        self.routes: Routes = {}
        self._clients = threading.BoundedSemaphore(_MOST_CLIENTS)
        try:
            super().__init__((host.strip("[]"), int(port)), _Handler)
        except OSError as error:
            raise InputError(
                f"cannot serve HTTP at {listen}: {error.strerror}; change http.listen"
            ) from error
        self.url = f"http://{host}:{self.server_address[1]}"

    @contextmanager
    def serving(self, routes: Routes) -> Iterator[None]:
        self.routes = routes
        threading.Thread(target=self.serve_forever, args=(0.1,), name="http", daemon=True).start()
        try:
            yield
        finally:
            self.shutdown()

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._clients.acquire(blocking=False)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._clients.release()
