"""Opening what `replay` and `send` are given, and showing how far they have come."""

import argparse
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol

from rich.console import Console
from rich.progress import Progress

from monitor.archive.observations import open_observations
from monitor.commands.options import add_input_options, add_settings_options, read_options
from monitor.errors import InputError
from monitor.formats import Recording
from monitor.records.arrays import DAY_S
from monitor.records.chunks import Arrivals, Chunk
from monitor.settings.load import load
from monitor.settings.schema import Settings

_LINE_INTERVAL_S = 60.0


def add_inputs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files", nargs="+", type=Path, metavar="FILE", help="recordings, or one YAML scenario"
    )
    add_settings_options(parser)
    add_input_options(parser)


def open_inputs(args: argparse.Namespace, settings: Settings) -> list[Recording]:
    """One recording for each observation, in time order."""
    scenarios = [path for path in args.files if path.suffix.lower() in (".yaml", ".yml")]
    if not scenarios:
        return open_observations(args.files, read_options(args, settings))
    if len(args.files) > 1:
        raise InputError(f"{scenarios[0]}: a scenario must come alone; settings come after -c")
    from monitor.simulator.scenario import Scenario
    from monitor.simulator.telescope import simulated_recording

    given = {"period_s": args.period, "start_mjd": args.start_mjd}
    overrides = [f"{key}={value!r}" for key, value in given.items() if value is not None]
    return [simulated_recording(load(Scenario, scenarios[0], overrides), scenarios[0])]


class Show(Protocol):
    def __call__(self, share: float, /, what: str | None = None) -> None: ...


@contextmanager
def progress_bar(what: str, quiet: bool = False) -> Iterator[Show]:
    """Gives a function that takes the share done. A log file gets a line a minute instead."""
    console, due_s = Console(stderr=True), time.monotonic() + _LINE_INTERVAL_S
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
    """Gives a function that streams each of the recordings in its turn, and moves the bar."""
    total_s, done_s = sum(recording.duration_s for recording in recordings), 0.0

    def watched(recording: Recording) -> Iterator[Chunk]:
        nonlocal done_s
        for chunk in recording.chunks():
            mjd = chunk.mjd[0] if isinstance(chunk, Arrivals) else chunk.mjd + chunk.seconds / DAY_S
            show((done_s + (mjd - (recording.start_mjd or 0)) * DAY_S) / total_s)
            yield chunk
        done_s += recording.duration_s

    with progress_bar(what, quiet) as show:
        yield watched
