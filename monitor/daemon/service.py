"""Starting the daemon: the store, the pipeline where it left off, the sockets and the server."""

import logging
import math
import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from http import HTTPStatus
from pathlib import Path
from typing import Any

import zmq
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from monitor.daemon.capturer import Capturer
from monitor.daemon.coverage_metrics import measured_coverage
from monitor.daemon.drills import Streams
from monitor.daemon.folding import EphemerisWatch
from monitor.daemon.http_server import Response, Routes, WebServer
from monitor.daemon.loop import Loop
from monitor.daemon.metrics import Metrics, measured_dispatching
from monitor.daemon.receiver import Receiver, unused_topic
from monitor.daemon.recorder import Recorder
from monitor.daemon.recovery import recover
from monitor.daemon.solver import Solver
from monitor.daemon.status_page.routes import page_routes
from monitor.daemon.stream import Listener, Stream
from monitor.daemon.warm_up import warm_up
from monitor.ephemeris.spin_parameters import frame_for
from monitor.fitting.follow_up import MOST_WAITING, FollowUps
from monitor.notify.notice import Origin, page_url
from monitor.notify.outbox import Outbox
from monitor.pipeline import Pipeline
from monitor.records.arrays import Floats
from monitor.records.timing import NO_SITE, Frame
from monitor.store.lasting import LastingStore
from monitor.store.schema import DRILL_FOLDER, FILE_NAME
from monitor.store.writer import Run, Writer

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
    set_aside: bool = False,
) -> Iterator[Daemon]:
    """All that can fail is tried before the stream is touched."""
    settings = run.settings
    frame = frame_for(settings.pulsar, Frame(), None)

    def try_out(store: Writer) -> None:
        """Read all that a start needs, so that damage is met while the store can be set aside."""
        Pipeline(settings, template, frame).restore(store.snapshot)
        store.told()
        store.current_deliveries()
        store.awaiting_follow_up(MOST_WAITING)
        store.has_mixed_in_a_drill()

    with ExitStack() as stack:
        store = stack.enter_context(closing(LastingStore(folder, run, resume, set_aside, try_out)))
        server = (
            stack.enter_context(WebServer(settings.http.listen)) if settings.http.listen else None
        )
        metrics = Metrics(settings.pulsar.name)
        dispatchers = stack.enter_context(measured_dispatching(settings.notify, metrics))
        capturer = stack.enter_context(closing(Capturer(folder, settings, metrics)))
        url = page_url(server.url) if server else None
        origin = Origin(
            settings, "test" if run.command == "demo" else "current", run.simulated, url
        )

        def recorder_of(store: LastingStore, origin: Origin) -> Recorder:
            follow_ups = FollowUps(settings, store.awaiting_follow_up(MOST_WAITING))
            stack.callback(follow_ups.close)
            solver = stack.enter_context(closing(Solver(store.folder, settings.follow_up)))
            return Recorder(store, Outbox(store, origin, dispatchers), follow_ups, solver, metrics)

        def open_drills() -> Recorder:
            as_drill = replace(origin, tense="test", simulated=True, is_drill=True)
            drills = replace(run, simulated=True)
            inner = LastingStore(folder / DRILL_FOLDER, drills, True, set_aside, try_out, store)
            return recorder_of(stack.enter_context(closing(inner)), as_drill)

        def new_drill(recorder: Recorder, snapshot: dict[str, Any]) -> Stream:
            pipeline = Pipeline(settings, template, frame, id_prefix="drill-")
            pipeline.restore(snapshot)
            own = EphemerisWatch(settings.pulsar, pipeline, Metrics(""), ephemeris.newest)
            return Stream(pipeline, own, recorder, capturer, metrics, listeners)

        recorder = recorder_of(store, origin)
        pipeline = Pipeline(settings, template, frame)
        pipeline.restore(store.snapshot)
        if store.next_pulse:
            log.info("Going on after rotation %s of %s.", f"{store.next_pulse - 1:,}", folder)
        metrics.compares_nights.set(pipeline.compares_nights)
        ephemeris = EphemerisWatch(settings.pulsar, pipeline, metrics)
        stack.callback(ephemeris.close)
        warm_up()
        mended = recover(store, folder, pipeline, settings)
        real = Stream(pipeline, ephemeris, recorder, capturer, metrics, listeners)
        real.tell(mended)
        streams = stack.enter_context(closing(Streams(real, open_drills, new_drill)))
        if resume and (folder / DRILL_FOLDER / FILE_NAME).exists():
            streams.resume_drill()
        _measure_stores(streams, folder, metrics)
        metrics.unacknowledged.set_function(lambda: len(streams.real.unacknowledged))
        stack.enter_context(measured_coverage(real, frame, metrics))

        context = stack.enter_context(zmq.Context())
        receiver = stack.enter_context(closing(Receiver(context, settings.ingest, metrics)))
        loop = Loop(streams, receiver, metrics)
        if server:
            routes = {**_routes(loop, metrics), **page_routes(streams, run.source)}
            stack.enter_context(server.serving(routes))
        if not pipeline.compares_nights and run.command != "demo":
            log.warning(NO_SITE)
        if note := unused_topic(settings.ingest):
            log.warning("%s", note)
        yield Daemon(loop, receiver.endpoint, server.url if server else None)


def _measure_stores(streams: Streams, folder: Path, metrics: Metrics) -> None:
    def measure(name: str, text: str, value: Callable[[], float]) -> None:
        def or_nan() -> float:
            try:
                return value()
            except OSError:
                return math.nan

        metrics.gauge(name, text).set_function(or_nan)

    def size_bytes() -> int:
        paths = (path for recorder in streams.recorders for path in recorder.folder.iterdir())
        return sum(path.stat().st_size for path in paths)

    measure("store_failing", "1 while the store cannot be written.", lambda: bool(streams.trouble))
    measure("store_size_bytes", "The size of the store, without the captures.", size_bytes)
    measure(
        "disk_free_bytes", "The room left beside the store.", lambda: shutil.disk_usage(folder).free
    )


def _routes(loop: Loop, metrics: Metrics) -> Routes:
    def answer(trouble: str) -> Response:
        status = HTTPStatus.SERVICE_UNAVAILABLE if trouble else HTTPStatus.OK
        return Response(f"{trouble or 'ok'}\n".encode(), status=status)

    def stuck() -> str:
        return "the loop is stuck" if time.monotonic() - loop.ticked_at_s > _STUCK_S else ""

    def unready() -> str:
        silent = loop.condition.reason if loop.condition.state == "silent" else ""
        trouble = loop.streams.trouble
        return stuck() or (trouble and f"the store cannot be written: {trouble}") or silent

    return {
        "/metrics": lambda: Response(generate_latest(metrics.registry), CONTENT_TYPE_PLAIN_0_0_4),
        "/healthz": lambda: answer(stuck()),
        "/readyz": lambda: answer(unready()),
    }
