"""Serve HTTP with Tornado, in a thread that never touches the pipeline."""

import asyncio
import logging
import socket
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from http import HTTPStatus
from typing import Any, NamedTuple, Self
from urllib.parse import urlsplit

from tornado.httpserver import HTTPServer
from tornado.iostream import IOStream
from tornado.web import Application, RequestHandler

from monitor.errors import InputError

log = logging.getLogger(__name__)

MOST_CONNECTIONS = 256
"""This is a quarter of the usual limit on open files, and twice what Tornado accepts at a time."""
DEADLINE_S = 30.0
"""A client has this long from connecting until the last byte of its one response."""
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
"""Routes map each path to a function, which may block and is called by one thread at a time."""


def _refusal(status: HTTPStatus) -> Response:
    return Response(f"{status.phrase.lower()}\n".encode(), status=status)


class _Route:
    """Requests that come during one call share the next, so a slow route costs just one thread."""

    def __init__(self, path: str, answer: Callable[[], Response]) -> None:
        self._path = path
        self._answer = answer
        self._calling = asyncio.Lock()
        self._next_call: asyncio.Task[Response] | None = None

    def ask(self) -> asyncio.Future[Response]:
        """Return the next call's response, as a future that one client can cancel by itself."""
        self._next_call = self._next_call or asyncio.create_task(self._call())
        return asyncio.shield(self._next_call)

    async def _call(self) -> Response:
        async with self._calling:
            self._next_call = None
            response: Future[Response] = Future()
            response.set_running_or_notify_cancel()
            # An executor's thread would hold up the daemon's exit for as long as the route blocks.
            threading.Thread(target=self._answer_into, args=(response,), daemon=True).start()
            return await asyncio.wrap_future(response)

    def _answer_into(self, response: Future[Response]) -> None:
        try:
            response.set_result(self._answer())
        except Exception:
            log.exception("cannot answer %s", self._path)
            response.set_result(_refusal(HTTPStatus.INTERNAL_SERVER_ERROR))


class _Handler(RequestHandler):
    """A handler answers one GET or HEAD from its route, and refuses any other method."""

    def initialize(self, routes: Mapping[str, _Route]) -> None:
        self._route: _Route | None = None
        self._response: asyncio.Future[Response] | None = None
        with suppress(ValueError):  # The request's target is no URL.
            self._route = routes.get(urlsplit(self.request.path).path)

    async def get(self) -> None:
        if not self._route:
            self._reply(_refusal(HTTPStatus.NOT_FOUND))
        elif not self.request.connection.stream.closed():  # type: ignore[union-attr]
            self._response = self._route.ask()
            with suppress(asyncio.CancelledError):
                self._reply(await self._response)

    head = get

    def on_connection_close(self) -> None:
        """Stop waiting, or a route that hangs would keep every request that ever came for it."""
        if self._response:
            self._response.cancel()

    def write_error(self, status_code: int, **_: Any) -> None:
        is_read = self.request.method in ("GET", "HEAD")
        self._reply(_refusal(HTTPStatus(status_code) if is_read else HTTPStatus.NOT_IMPLEMENTED))

    def _reply(self, response: Response) -> None:
        self.set_status(response.status.value)
        self.clear_header("Server")
        for name, value in _HEADERS.items():
            self.set_header(name, value)
        self.set_header("Content-Type", response.content_type)
        self.set_header("Content-Length", len(response.body))
        self.flush()  # Tornado would copy the body for each client if it went with the headers.
        self.finish(response.body)


class _BoundedServer(HTTPServer):
    """This server limits the number of connections and the time of each, as Tornado does not."""

    def initialize(self, *args: Any, **options: Any) -> None:
        super().initialize(*args, **options)
        self._deadlines: dict[IOStream, asyncio.TimerHandle] = {}
        """The oldest connection comes first, and is the one dropped to make room."""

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
    """The server binds its port at once, and answers only while `serving`."""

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
        # This logger reports only what some client did wrong.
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
        shared = {path: _Route(path, answer) for path, answer in routes.items()}
        server = _BoundedServer(
            Application([(r".*", _Handler, {"routes": shared})], log_function=lambda _: None),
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
    """Return a listening socket. Unlike Tornado's own, one at `[::]` accepts IPv4 too."""
    listener = socket.socket(socket.AF_INET6 if "[" in host else socket.AF_INET)
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        for buffer in (socket.SO_SNDBUF, socket.SO_RCVBUF):
            listener.setsockopt(socket.SOL_SOCKET, buffer, _SOCKET_BUFFER_BYTES)
        if option := getattr(socket, "TCP_USER_TIMEOUT", None):
            # The kernel would go on offering an unread response for minutes after we hang up.
            listener.setsockopt(socket.IPPROTO_TCP, option, round(1000 * DEADLINE_S))
        listener.bind((host.strip("[]"), port))
        listener.listen(4 * MOST_CONNECTIONS)
    except OSError:
        listener.close()
        raise
    listener.setblocking(False)
    return listener
