"""Starting the daemon: the store, the pipeline where it left off, the sockets and the server."""

import logging
import re
import socket
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from http import HTTPStatus
from pathlib import Path

import zmq
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from monitor.daemon.ephemeris import EphemerisWatch
from monitor.daemon.follow_up import MOST_WAITING, FollowUps
from monitor.daemon.keeper import Keeper
from monitor.daemon.loop import Listener, Loop
from monitor.daemon.metrics import Metrics
from monitor.daemon.page.status import StatusPage
from monitor.daemon.receiver import Receiver
from monitor.daemon.rehearsal import rehearse
from monitor.daemon.web import Response, Routes, WebServer
from monitor.ephemeris.starting import frame_for
from monitor.notify.channels import open_channels
from monitor.notify.notice import Origin
from monitor.notify.outbox import Outbox
from monitor.pipeline import Pipeline
from monitor.records.arrays import Floats
from monitor.records.timing import NO_SITE, Frame
from monitor.store.writer import Run, Writer, open_store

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
        metrics = Metrics(settings.pulsar.name)
        outbox = stack.enter_context(_outbox(run, store, server, metrics))
        pipeline = Pipeline(settings, template, frame_for(settings.pulsar, Frame(), None))
        pipeline.restore(store.snapshot)
        if store.next_pulse:
            log.info("Going on after rotation %s of %s.", f"{store.next_pulse - 1:,}", folder)
        metrics.compares_nights.set(pipeline.compares_nights)
        ephemeris = EphemerisWatch(settings.pulsar, pipeline, metrics)
        stack.callback(ephemeris.close)
        rehearse()

        context = stack.enter_context(zmq.Context())
        follow_ups = FollowUps(settings, store.awaiting_follow_up(MOST_WAITING), metrics)
        stack.callback(follow_ups.close)
        keeper = Keeper(
            store, folder, settings.storage, pipeline.snapshot, outbox, follow_ups, metrics
        )
        receiver = stack.enter_context(closing(Receiver(context, settings.ingest, metrics)))
        page = StatusPage(run, folder, pipeline)
        listeners = [*listeners, page.hear] if server else listeners
        idle_s, next_pulse = settings.ingest.idle_s, store.next_pulse
        loop = Loop(pipeline, receiver, ephemeris, keeper, metrics, listeners, idle_s, next_pulse)
        if server:
            stack.enter_context(
                server.serving({**_routes(loop, keeper, metrics), **page.routes(loop)})
            )
        if not pipeline.compares_nights and run.command != "demo":
            log.warning(NO_SITE)
        yield Daemon(loop, receiver.endpoint, server.url if server else None)


def page_url(url: str) -> str:
    """The server's address as others would type it, should it listen on every interface."""
    return re.sub(r"//(0\.0\.0\.0|\[::\]):", f"//{socket.gethostname()}:", url)


@contextmanager
def _outbox(
    run: Run, store: Writer, server: WebServer | None, metrics: Metrics
) -> Iterator[Outbox]:
    tries = metrics.counter("deliveries", "Tries at sending a notice.", channel=(), result=())
    waits = metrics.histogram("delivery_seconds", "From an alert to its delivery.", "channel")
    owed = metrics.gauge("outbox_alerts", "Notices that are still to be sent.", "channel")
    failing = metrics.gauge("delivery_failing", "1 if the last try failed.", "channel")

    def observe(channel: str, waited_s: float | None) -> None:
        tries.labels(channel, "failed" if waited_s is None else "sent").inc()
        failing.labels(channel).set(waited_s is None)
        if waited_s is not None:
            waits.labels(channel).observe(waited_s)

    origin = Origin(
        run.settings,
        "test" if run.command == "demo" else "current",
        run.simulated,
        page_url(server.url) if server else None,
    )
    with (
        open_channels(run.settings.notify.channels) as transports,
        closing(Outbox(store, origin, transports, observe)) as outbox,
    ):
        for name, courier in outbox.couriers.items():
            # Each series starts at 0, so that a first rise shows.
            tries.labels(name, "sent"), tries.labels(name, "failed")
            waits.labels(name), failing.labels(name)
            owed.labels(name).set_function(partial(getattr, courier, "waiting"))
        yield outbox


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
