"""Show how far a command has come."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Protocol

from rich.console import Console
from rich.progress import Progress

from monitor.formats import Recording
from monitor.records.arrays import DAY_S
from monitor.records.chunks import Arrivals, Chunk

_LINE_INTERVAL_S = 60.0


class Show(Protocol):
    def __call__(self, share: float, /, what: str | None = None) -> None: ...


@contextmanager
def progress_bar(what: str, quiet: bool = False) -> Iterator[Show]:
    """Yield a function to call with the share done. A log file gets a line a minute, not a bar."""
    console = Console(stderr=True)
    due_s = time.monotonic() + _LINE_INTERVAL_S
    hidden = quiet or not console.is_terminal
    with Progress(
        console=console, transient=True, disable=hidden, redirect_stdout=sys.stdout.isatty()
    ) as progress:
        task = progress.add_task(what, total=1)

        def show(share: float, /, what: str | None = None) -> None:
            nonlocal due_s
            progress.update(task, completed=share, description=what)
            if hidden and not quiet and time.monotonic() > due_s:
                due_s = time.monotonic() + _LINE_INTERVAL_S
                print(f"{progress.tasks[0].description}: {share:.0%}", file=sys.stderr)

        yield show


@contextmanager
def watched_by_a_bar(
    what: str, recordings: Sequence[Recording], quiet: bool = False
) -> Iterator[Callable[[Recording], Iterator[Chunk]]]:
    """Yield a function that streams each of the recordings in its turn, and moves the bar."""
    total_s = sum(recording.duration_s for recording in recordings)
    done_s = 0.0

    def watched(recording: Recording) -> Iterator[Chunk]:
        nonlocal done_s
        for chunk in recording.chunks():
            mjd = chunk.mjd[0] if isinstance(chunk, Arrivals) else chunk.mjd + chunk.seconds / DAY_S
            show((done_s + (mjd - (recording.start_mjd or 0)) * DAY_S) / total_s)
            yield chunk
        done_s += recording.duration_s

    with progress_bar(what, quiet) as show:
        yield watched
