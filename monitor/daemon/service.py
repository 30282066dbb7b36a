"""Starting the daemon: the store, the pipeline where it left off, the sockets and the server."""

import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from http import HTTPStatus
from pathlib import Path

import zmq
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from monitor.daemon.keeper import Keeper
from monitor.daemon.loop import Listener, Loop
from monitor.daemon.metrics import Metrics
from monitor.daemon.page.status import StatusPage
from monitor.daemon.receiver import Receiver
from monitor.daemon.rehearsal import rehearse
from monitor.daemon.web import Response, Routes, WebServer
from monitor.pipeline import Pipeline
from monitor.records.arrays import Floats
from monitor.store.writer import Run, open_store

log = logging.getLogger(__name__)

# The loop turns four times a second, unless one message holds very many candidates.
_STUCK_S = 60.0


@dataclass(frozen=True)
class Daemon:
    loop: Loop
    endpoint: str
    """The stream's, with the port that the system chose for a `*`."""
    url: str | None


@contextmanager
def start(
    run: Run,
    template: Floats | None,
    folder: Path,
    listeners: Sequence[Listener],
    resume: bool = True,
) -> Iterator[Daemon]:
    """All that can fail is tried before the stream is touched."""
    settings = run.settings
    with ExitStack() as stack:
        store = stack.enter_context(open_store(folder, run, resume))
        server = (
            stack.enter_context(WebServer(settings.http.listen)) if settings.http.listen else None
        )
        pipeline = Pipeline(settings, template)
        pipeline.restore(store.snapshot)
        if store.next_pulse:
            log.info("Going on after rotation %s of %s.", f"{store.next_pulse - 1:,}", folder)
        rehearse()

        context = stack.enter_context(zmq.Context())
        metrics = Metrics(settings.pulsar.name)
        keeper = Keeper(store, folder, pipeline.snapshot, metrics)
        receiver = stack.enter_context(closing(Receiver(context, settings.ingest, metrics)))
        page = StatusPage(run, folder, pipeline)
        listeners = [*listeners, page.hear] if server else listeners
        loop = Loop(
            pipeline, receiver, keeper, metrics, listeners, settings.ingest.idle_s, store.next_pulse
        )
        if server:
            stack.enter_context(
                server.serving({**_routes(loop, keeper, metrics), **page.routes(loop)})
            )
        yield Daemon(loop, receiver.endpoint, server.url if server else None)


def _routes(loop: Loop, keeper: Keeper, metrics: Metrics) -> Routes:
    def answer(trouble: str) -> Response:
        status = HTTPStatus.SERVICE_UNAVAILABLE if trouble else HTTPStatus.OK
        return Response(f"{trouble or 'ok'}\n".encode(), status=status)

    def stuck() -> str:
        return "the loop is stuck" if time.monotonic() - loop.ticked_at_s > _STUCK_S else ""

    def unready() -> str:
        silent = loop.condition.reason if loop.condition.state == "silent" else ""
        return stuck() or silent or ("the store cannot be written" if keeper.failing else "")

    return {
        "/metrics": lambda: Response(generate_latest(metrics.registry), CONTENT_TYPE_PLAIN_0_0_4),
        "/healthz": lambda: answer(stuck()),
        "/readyz": lambda: answer(unready()),
    }
