"""The HTTP server: Tornado, on a thread of its own. It never touches the pipeline."""

import asyncio
import logging
import socket
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from http import HTTPStatus
from typing import Any, NamedTuple, Self
from urllib.parse import urlsplit

from tornado import httputil
from tornado.httpserver import HTTPServer
from tornado.iostream import IOStream

from monitor.errors import InputError

log = logging.getLogger(__name__)

MOST_CONNECTIONS = 256
"""A quarter of the usual limit on open files, and twice what Tornado accepts at a time."""
DEADLINE_S = 30.0
"""From the connection to the last byte of its one answer."""
# A proxy may pass on the cookies of its whole site. No route takes a body.
_MOST_HEADER_BYTES = 32 << 10
_MOST_BODY_BYTES = 1 << 10
# Left alone, the kernel would keep megabytes for each client that does not read.
_SOCKET_BUFFER_BYTES = 64 << 10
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
"""Each may block, and is called by one thread at a time."""


def _refusal(status: HTTPStatus) -> Response:
    return Response(f"{status.phrase.lower()}\n".encode(), status=status)


class _Route:
    """Those who ask during one call share the next, so a slow route costs just one thread."""

    def __init__(self, path: str, answer: Callable[[], Response]) -> None:
        self.waiting: set[_Request] = set()
        self._path = path
        self._answer = answer
        self._busy = False
        self._loop = asyncio.get_running_loop()

    def ask(self, request: "_Request") -> None:
        self.waiting.add(request)
        self._call_if_free()

    def _call_if_free(self) -> None:
        if self.waiting and not self._busy:
            # An executor's thread would hold up the daemon's exit for as long as the route blocks.
            call = threading.Thread(target=self._call, args=(self.waiting,), daemon=True)
            self.waiting = set()
            self._busy = True
            call.start()

    def _call(self, requests: set["_Request"]) -> None:
        try:
            response = self._answer()
        except Exception:
            log.exception("cannot answer %s", self._path)
            response = _refusal(HTTPStatus.INTERNAL_SERVER_ERROR)
        with suppress(RuntimeError):  # The server has stopped.
            self._loop.call_soon_threadsafe(self._deliver, requests, response)

    def _deliver(self, requests: set["_Request"], response: Response) -> None:
        self._busy = False
        self._call_if_free()
        for request in requests:
            request.reply(response)


class _Request(httputil.HTTPMessageDelegate):
    def __init__(self, connection: Any, routes: Mapping[str, _Route]) -> None:
        self._connection = connection
        self._routes = routes
        self._method = ""
        self._route: _Route | None = None

    def headers_received(self, start_line: Any, headers: httputil.HTTPHeaders) -> None:
        self._method = start_line.method
        with suppress(ValueError):  # It is no URL.
            self._route = self._routes.get(urlsplit(start_line.path).path)

    def finish(self) -> None:
        if self._method not in ("GET", "HEAD"):
            self.reply(_refusal(HTTPStatus.NOT_IMPLEMENTED))
        elif self._route is None:
            self.reply(_refusal(HTTPStatus.NOT_FOUND))
        else:
            self._connection.set_close_callback(self.on_connection_close)
            self._route.ask(self)

    def on_connection_close(self) -> None:
        if self._route:
            self._route.waiting.discard(self)

    def reply(self, response: Response) -> None:
        own = {
            "Content-Type": response.content_type,
            "Content-Length": str(len(response.body)),
            "Date": httputil.format_timestamp(time.time()),
        }
        status = httputil.ResponseStartLine("", response.status.value, response.status.phrase)
        self._connection.write_headers(status, httputil.HTTPHeaders(_HEADERS | own))
        if self._method != "HEAD":
            # Apart from the headers, the body is not copied for each client.
            self._connection.write(response.body)
        self._connection.finish()


class _Dispatcher(httputil.HTTPServerConnectionDelegate):
    def __init__(self, routes: Routes) -> None:
        self._routes = {path: _Route(path, answer) for path, answer in routes.items()}

    def start_request(self, server_conn: object, request_conn: httputil.HTTPConnection) -> _Request:
        return _Request(request_conn, self._routes)


class _BoundedServer(HTTPServer):
    """Tornado limits neither the number of connections nor the time that an answer may take."""

    def initialize(self, *args: Any, **options: Any) -> None:
        super().initialize(*args, **options)
        self._deadlines: dict[IOStream, asyncio.TimerHandle] = {}
        """The oldest first."""

    def handle_stream(self, stream: IOStream, address: tuple[Any, ...]) -> None:
        if len(self._deadlines) >= MOST_CONNECTIONS:
            self._hang_up(next(iter(self._deadlines)))
        loop = asyncio.get_running_loop()
        self._deadlines[stream] = loop.call_later(DEADLINE_S, self._hang_up, stream)
        super().handle_stream(stream, address)

    def on_close(self, server_conn: Any) -> None:
        self._hang_up(server_conn.stream)
        super().on_close(server_conn)

    def _hang_up(self, stream: IOStream) -> None:
        if deadline := self._deadlines.pop(stream, None):
            deadline.cancel()
            stream.close()


class WebServer:
    """Takes its port at once, and answers only while `serving`."""

    def __init__(self, listen: str) -> None:
        host, _, port = listen.rpartition(":")
        try:
            self._listener = _listen(host, int(port))
        except OSError as error:
            raise InputError(
                f"cannot serve HTTP at {listen}: {error.strerror}; change http.listen"
            ) from error
        self.url = f"http://{host}:{self._listener.getsockname()[1]}"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._listener.close()

    @contextmanager
    def serving(self, routes: Routes) -> Iterator[None]:
        # All that it has to say is what some client did wrong.
        logging.getLogger("tornado.general").setLevel(logging.CRITICAL)
        stop: Future[None] = Future()
        work = self._serve(routes, stop)
        thread = threading.Thread(target=asyncio.run, args=(work,), name="http", daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set_result(None)
            thread.join()

    async def _serve(self, routes: Routes, stop: Future[None]) -> None:
        server = _BoundedServer(
            _Dispatcher(routes),
            no_keep_alive=True,
            max_header_size=_MOST_HEADER_BYTES,
            max_body_size=_MOST_BODY_BYTES,
            max_buffer_size=2 * _MOST_HEADER_BYTES,
        )
        server.add_socket(self._listener)
        await asyncio.wrap_future(stop)
        server.stop()
        await server.close_all_connections()


def _listen(host: str, port: int) -> socket.socket:
    """Unlike Tornado's own listener, one at `[::]` takes IPv4 too."""
    listener = socket.socket(socket.AF_INET6 if "[" in host else socket.AF_INET)
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        for buffer in (socket.SO_SNDBUF, socket.SO_RCVBUF):
            listener.setsockopt(socket.SOL_SOCKET, buffer, _SOCKET_BUFFER_BYTES)
        if option := getattr(socket, "TCP_USER_TIMEOUT", None):
            # The kernel would go on offering an unread answer for minutes after we hang up.
            listener.setsockopt(socket.IPPROTO_TCP, option, round(1000 * DEADLINE_S))
        listener.bind((host.strip("[]"), port))
        listener.listen(4 * MOST_CONNECTIONS)
    except OSError:
        listener.close()
        raise
    listener.setblocking(False)
    return listener
