"""Opening what `replay` and `send` are given, and showing how far they have come."""

import argparse
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from rich.console import Console
from rich.progress import Progress

from monitor.commands.options import add_input_options, add_settings_options, read_options
from monitor.errors import InputError
from monitor.formats import Recording
from monitor.formats.observation import open_observation
from monitor.formats.template import read_template
from monitor.records.arrays import DAY_S, Floats
from monitor.records.chunks import Arrivals, Chunk
from monitor.settings.load import load
from monitor.settings.schema import Settings


def add_inputs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files", nargs="+", type=Path, metavar="FILE", help="recordings, or one YAML scenario"
    )
    add_settings_options(parser)
    add_input_options(parser)


def open_inputs(args: argparse.Namespace, settings: Settings) -> Recording:
    scenarios = [path for path in args.files if path.suffix.lower() in (".yaml", ".yml")]
    if not scenarios:
        return open_observation(args.files, read_options(args, settings))
    if len(args.files) > 1:
        raise InputError(f"{scenarios[0]}: a scenario must come alone; settings come after -c")
    from monitor.simulator.scenario import Scenario
    from monitor.simulator.telescope import simulated_recording

    given = {"period_s": args.period, "start_mjd": args.start_mjd}
    overrides = [f"{key}={value!r}" for key, value in given.items() if value is not None]
    return simulated_recording(load(Scenario, scenarios[0], overrides), scenarios[0])


def for_recording(settings: Settings, recording: Recording) -> Settings:
    """What the file says of its pulsar, where the user said nothing."""
    stated = {"period": recording.period_s, "dm": recording.dm, "name": recording.source_name}
    unset = stated.keys() - settings.pulsar.model_fields_set
    update = {key: stated[key] for key in unset if stated[key] is not None}
    return settings.model_copy(update={"pulsar": settings.pulsar.model_copy(update=update)})


def template_from(settings: Settings) -> Floats | None:
    path = settings.prefilter.template
    return read_template(path) if path else None


@contextmanager
def progress_bar(what: str, quiet: bool = False) -> Iterator[Callable[[float], None]]:
    """Gives a function that takes the share done. Only a terminal sees the bar."""
    console = Console(stderr=True)
    with Progress(
        console=console,
        transient=True,
        disable=quiet or not console.is_terminal,
        redirect_stdout=sys.stdout.isatty(),
    ) as progress:
        task = progress.add_task(what, total=1)
        yield lambda share: progress.update(task, completed=share)


def with_progress(recording: Recording, show: Callable[[float], None]) -> Iterator[Chunk]:
    for chunk in recording.chunks():
        mjd = chunk.mjd[0] if isinstance(chunk, Arrivals) else chunk.mjd + chunk.seconds / DAY_S
        show((mjd - (recording.start_mjd or 0)) * DAY_S / recording.duration_s)
        yield chunk
