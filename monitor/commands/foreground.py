"""A daemon's terminal and signals. A reader that stalls must not stall the stream."""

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

_MOST_WAITING_LINES = 1000


class _Deferred(logging.Handler):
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

    log = logging.getLogger("monitor")
    thread = threading.Thread(target=write_all, daemon=True)
    handlers = log.handlers
    log.handlers = [_Deferred(log.handlers, defer)]
    thread.start()
    try:
        yield narrate
    finally:
        log.handlers = handlers
        defer(None)
        thread.join(timeout=2)


@contextmanager
def stop_signals() -> Iterator[threading.Event]:
    """SIGTERM and Ctrl-C ask for a clean stop, between two messages."""
    asked = threading.Event()
    numbers = (signal.SIGINT, signal.SIGTERM)
    earlier = [signal.signal(number, lambda *_: asked.set()) for number in numbers]
    try:
        yield asked
    finally:
        for number, handler in zip(numbers, earlier, strict=True):
            signal.signal(number, handler)


def run_until_stopped(
    loop: Looping, url: str | None, stop: threading.Event, log_hangups: Callable[[], None]
) -> None:
    """Say where the page is, and turn the loop while telling systemd that it turns."""
    if url:
        log = logging.getLogger(__name__)
        log.info("Status page: %s/", url)
        log.info("Metrics: %s/metrics", url)
    with heartbeat(lambda: loop.condition) as beat:

        def should_stop() -> bool:
            beat()
            log_hangups()
            return stop.is_set()

        loop.run(should_stop)


@contextmanager
def hangups_survived() -> Iterator[Callable[[], None]]:
    """Keep SIGHUP from ending the watch, and give a function that logs any that has come.

    The handler cannot log, as it may interrupt the holder of a lock that logging needs.
    """
    heard: list[int] = []

    def log_hangups() -> None:
        if heard:
            heard.clear()
            logging.getLogger(__name__).info(
                "SIGHUP came, and watching goes on. To read the settings again, restart the daemon."
            )

    earlier = signal.signal(signal.SIGHUP, lambda number, _: heard.append(number))
    try:
        yield log_hangups
    finally:
        signal.signal(signal.SIGHUP, earlier)
