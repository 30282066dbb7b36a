"""Handle a daemon's terminal and signals. A reader that stalls must not stall the stream."""

import logging
import queue
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

from rich.console import Console
from rich.text import Text

from monitor.commands.terminal import lines_of
from monitor.daemon.service import Looping
from monitor.daemon.systemd import heartbeat
from monitor.daemon.watch import Listener
from monitor.records.findings import Findings

log = logging.getLogger(__name__)

_MOST_WAITING_LINES = 1000
_HANGUP = "SIGHUP came, and watching goes on. To read the settings again, restart the daemon."


class _Deferred(logging.Handler):
    """This handler passes each record to other handlers later, through `defer`."""

    def __init__(
        self, handlers: list[logging.Handler], defer: Callable[[Callable[[], object]], None]
    ):
        super().__init__()
        self._handlers = handlers
        self._defer = defer

    def emit(self, record: logging.LogRecord) -> None:
        for handler in self._handlers:
            self._defer(partial(handler.handle, record))


@contextmanager
def narration() -> Iterator[Listener]:
    """Print findings, and the log, from a thread of their own."""
    console = Console(soft_wrap=True)
    waiting: queue.Queue[Callable[[], object] | None] = queue.Queue(_MOST_WAITING_LINES)

    def defer(write: Callable[[], object] | None) -> None:
        with suppress(queue.Full):
            waiting.put_nowait(write)

    def write_all() -> None:
        while write := waiting.get():
            with suppress(OSError, SystemExit):  # rich exits when a pipe is closed.
                write()

    def narrate(findings: Findings, is_drill: bool) -> None:
        if findings.events or findings.alerts or findings.phase_steps or findings.faults:
            for line in lines_of(findings):
                defer(partial(console.print, Text("[drill, simulated] " * is_drill) + line))

    package_log = logging.getLogger("monitor")
    thread = threading.Thread(target=write_all, daemon=True)
    handlers = package_log.handlers
    package_log.handlers = [_Deferred(package_log.handlers, defer)]
    thread.start()
    try:
        yield narrate
    finally:
        package_log.handlers = handlers
        defer(None)
        thread.join(timeout=2)


@contextmanager
def _handling(number: int, handle: Callable[[], object]) -> Iterator[None]:
    earlier = signal.signal(number, lambda *_: handle())
    try:
        yield
    finally:
        signal.signal(number, earlier)


@contextmanager
def stop_signals() -> Iterator[threading.Event]:
    """Yield an event that SIGTERM and Ctrl-C set, to ask for a clean stop between two messages."""
    asked = threading.Event()
    with _handling(signal.SIGINT, asked.set), _handling(signal.SIGTERM, asked.set):
        yield asked


@contextmanager
def foreground() -> Iterator[tuple[Listener, Callable[[Looping, str | None], None]]]:
    """Take over the terminal and the signals. Yield a listener, and a function to run a loop."""
    # SIGHUP's handler only notes it, as it may interrupt the holder of a lock that logging needs.
    hangups: list[bool] = []

    def run_until_stopped(loop: Looping, url: str | None) -> None:
        if url:
            log.info("Status page: %s/", url)
            log.info("Metrics: %s/metrics", url)
        with heartbeat(lambda: loop.condition) as beat:

            def should_stop() -> bool:
                beat()
                if hangups:
                    hangups.clear()
                    log.info(_HANGUP)
                return stop.is_set()

            loop.run(should_stop)

    with (
        stop_signals() as stop,
        _handling(signal.SIGHUP, lambda: hangups.append(True)),
        narration() as narrate,
    ):
        yield narrate, run_until_stopped
