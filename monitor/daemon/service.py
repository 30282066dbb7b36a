"""Start the daemon: open the store, restore the pipeline, and open the sockets and the server."""

import logging
import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from http import HTTPStatus
from pathlib import Path
from typing import Any, Protocol

import zmq
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from monitor.daemon.capturer import Capturer
from monitor.daemon.coverage_metrics import measured_coverage
from monitor.daemon.drills import Streams
from monitor.daemon.folding import EphemerisWatch
from monitor.daemon.http_server import Response, Routes, WebServer
from monitor.daemon.loop import Loop
from monitor.daemon.metrics import Metrics, measured_dispatching
from monitor.daemon.publisher import publishing
from monitor.daemon.receiver import Receiver, unused_topic
from monitor.daemon.recorder import Recorder
from monitor.daemon.recovery import recover
from monitor.daemon.solver import Solver
from monitor.daemon.state import Condition
from monitor.daemon.status_page.routes import page_routes
from monitor.daemon.stream import Stream
from monitor.daemon.warm_up import warm_up
from monitor.daemon.watch import Listener, Watches
from monitor.ephemeris.spin_parameters import frame_for
from monitor.fitting.follow_up import MOST_WAITING, FollowUps
from monitor.formats.settings import template_from
from monitor.notify.notice import Origin, Tense, page_url
from monitor.notify.outbox import Outbox
from monitor.pipeline import Pipeline
from monitor.records.timing import NO_SITE, Frame
from monitor.store.lasting import LastingStore
from monitor.store.schema import DRILL_FOLDER, FILE_NAME
from monitor.store.writer import Run, Writer

log = logging.getLogger(__name__)

# The loop turns at least twice a second, unless one message holds very many candidates.
_STUCK_S = 60.0


class Looping(Protocol):
    """A daemon's loop and a network's both have this shape."""

    ticked_at_s: float

    @property
    def condition(self) -> Condition: ...

    def run(self, should_stop: Callable[[], bool]) -> None: ...


class Services:
    """This class opens what a daemon and a network share: store, metrics, channels and server."""

    def __init__(
        self,
        stack: ExitStack,
        run: Run,
        folder: Path,
        restore: Callable[[dict[str, Any]], None],
        set_aside: bool,
    ) -> None:
        """Open the services, which close with the stack. `restore` tries out a stored snapshot."""
        settings = run.settings
        self._stack = stack
        self._run = run
        self._restore = restore
        resume = not run.simulated  # A demo never adds to earlier results.
        self.store = stack.enter_context(
            closing(LastingStore(folder, run, resume, set_aside, self.try_out))
        )
        listen = settings.http.listen
        self._server = stack.enter_context(WebServer(listen)) if listen else None
        self.url = self._server.url if self._server else None
        self.metrics = Metrics(settings.pulsar.name)
        self._dispatchers = stack.enter_context(measured_dispatching(settings.notify, self.metrics))
        tense: Tense = "test" if run.simulated else "current"
        self.origin = Origin(settings, tense, run.simulated, self.url and page_url(self.url))

    def try_out(self, store: Writer) -> None:
        """Read all that a start needs, so that damage is met while the store can be set aside."""
        self._restore(store.snapshot)
        store.delivery_history()
        store.current_deliveries()
        store.awaiting_follow_up(MOST_WAITING)
        store.has_mixed_in_a_drill()

    def recorder_of(self, store: LastingStore, origin: Origin) -> Recorder:
        settings = self._run.settings
        follow_ups = FollowUps(settings, store.awaiting_follow_up(MOST_WAITING))
        self._stack.callback(follow_ups.close)
        solver = self._stack.enter_context(closing(Solver(store.folder, settings.follow_up)))
        outbox = Outbox(store, origin, self._dispatchers)
        return Recorder(store, outbox, follow_ups, solver, self.metrics)

    def serve(self, loop: Looping, watches: Watches) -> None:
        """Begin to answer for the metrics, the health checks and the page."""
        _measure_stores(watches, self.store.folder, self.metrics)
        self.metrics.unacknowledged.set_function(lambda: len(watches.real.desk.unacknowledged))
        if self._server:
            page = page_routes(watches, self._run.source)
            routes = {**_routes(loop, watches, self.metrics), **page}
            self._stack.enter_context(self._server.serving(routes))


@dataclass(frozen=True)
class Daemon:
    loop: Loop
    endpoint: str
    """This is the stream's endpoint, with the port that the system chose for a `*`."""
    url: str | None
    published: str | None
    """The daemon answers networks at this endpoint."""


@contextmanager
def start(
    run: Run, folder: Path, listeners: Sequence[Listener], set_aside: bool = False
) -> Iterator[Daemon]:
    """Yield the daemon, ready to run. All that can fail is tried before the stream is touched."""
    settings = run.settings
    template = template_from(settings)
    frame = frame_for(settings.pulsar, Frame(), None)

    def restore(snapshot: dict[str, Any]) -> None:
        Pipeline(settings, template, frame).restore(snapshot)

    with ExitStack() as stack:
        services = Services(stack, run, folder, restore, set_aside)
        store = services.store
        metrics = services.metrics
        capturer = stack.enter_context(closing(Capturer(folder, settings, metrics)))

        def open_drills() -> Recorder:
            as_drill = replace(services.origin, tense="test", simulated=True, is_drill=True)
            drills = replace(run, simulated=True)
            try_out = services.try_out
            inner = LastingStore(folder / DRILL_FOLDER, drills, True, set_aside, try_out, store)
            return services.recorder_of(stack.enter_context(closing(inner)), as_drill)

        def new_drill(recorder: Recorder, snapshot: dict[str, Any]) -> Stream:
            pipeline = Pipeline(settings, template, frame, id_prefix="drill-")
            pipeline.restore(snapshot)
            own = EphemerisWatch(settings.pulsar, pipeline, Metrics(""), ephemeris.newest)
            return Stream(pipeline, own, recorder, capturer, metrics, listeners)

        recorder = services.recorder_of(store, services.origin)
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
        real.store_and_notify(mended)
        streams = stack.enter_context(closing(Streams(real, open_drills, new_drill)))
        if not run.simulated and (folder / DRILL_FOLDER / FILE_NAME).exists():
            streams.resume_drill()
        stack.enter_context(measured_coverage(real, frame, metrics))
        published = stack.enter_context(publishing(real)) if settings.publish.endpoint else None

        context = stack.enter_context(zmq.Context())
        receiver = stack.enter_context(closing(Receiver(context, settings.ingest, metrics)))
        loop = Loop(streams, receiver, metrics)
        services.serve(loop, streams)
        if not pipeline.compares_nights and run.command != "demo":
            log.warning(NO_SITE)
        if note := unused_topic(settings.ingest):
            log.warning("%s", note)
        yield Daemon(loop, receiver.endpoint, services.url, published)


def _trouble(watches: Watches) -> str:
    """Return why a store cannot be written, or an empty string if all can."""
    return max(recorder.trouble for recorder in watches.recorders)


def _measure_stores(watches: Watches, folder: Path, metrics: Metrics) -> None:
    def size_bytes() -> int:
        paths = (path for recorder in watches.recorders for path in recorder.folder.iterdir())
        return sum(path.stat().st_size for path in paths)

    measure = metrics.measure
    measure(
        "store_failing", "1 while the store cannot be written.", lambda: bool(_trouble(watches))
    )
    measure("store_size_bytes", "The size of the store, without the captures.", size_bytes)
    measure(
        "disk_free_bytes", "The room left beside the store.", lambda: shutil.disk_usage(folder).free
    )


def _routes(loop: Looping, watches: Watches, metrics: Metrics) -> Routes:
    def answer(trouble: str) -> Response:
        status = HTTPStatus.SERVICE_UNAVAILABLE if trouble else HTTPStatus.OK
        return Response(f"{trouble or 'ok'}\n".encode(), status=status)

    def stuck() -> str:
        return "the loop is stuck" if time.monotonic() - loop.ticked_at_s > _STUCK_S else ""

    def unready() -> str:
        silent = loop.condition.reason if loop.condition.state == "silent" else ""
        trouble = _trouble(watches)
        return stuck() or (trouble and f"the store cannot be written: {trouble}") or silent

    return {
        "/metrics": lambda: Response(generate_latest(metrics.registry), CONTENT_TYPE_PLAIN_0_0_4),
        "/healthz": lambda: answer(stuck()),
        "/readyz": lambda: answer(unready()),
    }
