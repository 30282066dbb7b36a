"""Answer networks from a thread that only reads the store, and so holds nothing up.

A drill has a store of its own, so nothing of it is ever published.
"""

import logging
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager

import zmq
from pydantic import ValidationError

from monitor.daemon.stream import Stream
from monitor.errors import InputError
from monitor.network.bulletin import Bookmark, Heartbeat
from monitor.network.reading import bulletin_after, empty_bulletin
from monitor.settings.sockets import CurveSettings
from monitor.store.reader import open_own_results
from monitor.zeromq.auth import Authenticator
from monitor.zeromq.members import open_answerer
from monitor.zeromq.sockets import Socket, is_local

log = logging.getLogger(__name__)

_TICK_MS = 100


@contextmanager
def publishing(stream: Stream) -> Iterator[str]:
    """Answer at `publish.endpoint`, and yield it with the port that the system chose for a `*`."""
    settings = stream.origin.settings
    assert settings.publish.endpoint
    keys: CurveSettings = settings.publish if settings.publish.secret_key_file else settings.ingest
    closed = threading.Event()
    with (
        zmq.Context() as context,
        closing(Authenticator(context, keys)) as authenticator,
        open_answerer(context, settings.publish.endpoint, keys) as socket,
    ):
        endpoint = socket.getsockopt_string(zmq.LAST_ENDPOINT)
        if not (keys.secret_key_file or is_local(endpoint)):
            log.warning("any host can read from %s; see publish.secret_key_file", endpoint)
        work = socket, authenticator, stream, closed
        thread = threading.Thread(target=_answer_all, args=work, name="publisher", daemon=True)
        thread.start()
        try:
            yield endpoint
        finally:
            closed.set()
            thread.join()


def _answer_all(
    socket: Socket, authenticator: Authenticator, stream: Stream, closed: threading.Event
) -> None:
    sockets = [(socket, zmq.POLLIN), (authenticator.requests, zmq.POLLIN)]
    while not closed.is_set():
        ready = dict(zmq.zmq_poll(sockets, _TICK_MS))
        if authenticator.requests in ready:
            authenticator.answer_one()
        if socket in ready:
            try:
                request = socket.recv_multipart(zmq.NOBLOCK)
            except zmq.Again:  # The request had no envelope, and ZeroMQ has dropped it.
                continue
            socket.send_multipart(_answer(request[0], stream))


def _answer(request: bytes, stream: Stream) -> list[bytes]:
    settings = stream.origin.settings
    # The state is read before the store, so that a heartbeat that says `silent` comes with the last
    # rotations.
    condition = stream.condition
    is_resuming = condition.state == "silent" and stream.is_flowing
    heartbeat = Heartbeat(
        state="learning" if is_resuming else condition.state,
        reason=condition.reason[:500],
        level=stream.alert_status.level.label,
        pulsar=settings.pulsar.name[:500],
        simulated=stream.origin.simulated,
        clock=settings.publish.clock,
        site=settings.pulsar.site,
        mhz=mhz if (mhz := stream.pipeline.observer.frame.mhz or 0) >= 1 else None,
    )
    bookmark = Bookmark()
    try:
        bookmark = Bookmark.model_validate_json(request)
        # While the store fails, the file at its path may be another store's.
        if not stream.recorder.trouble:
            with open_own_results(stream.recorder.folder) as results:
                return bulletin_after(results, bookmark, heartbeat)
        reason = "its store cannot be written"
    except ValidationError:
        reason = "it could not read the request"
    except (InputError, OSError, ValueError, TypeError):
        reason = "its store cannot be read"
    blind = heartbeat.model_copy(update={"state": "blind", "reason": reason})
    return empty_bulletin(bookmark, blind)
