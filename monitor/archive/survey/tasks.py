"""What a survey's workers do. They read recordings, and write nothing."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path

from monitor.archive.grouping import Observation, Span, span_of
from monitor.archive.judge import observe
from monitor.archive.replay import in_batches
from monitor.archive.survey.packing import pack
from monitor.archive.threads import usable_cores
from monitor.errors import InputError
from monitor.formats import ReadOptions
from monitor.formats.period_check import PeriodCheck
from monitor.formats.settings import for_recording
from monitor.records.arrays import Floats
from monitor.settings.schema import Settings

_PIECE_ROTATIONS = 1 << 15


@dataclass(frozen=True)
class Judged:
    pieces: list[bytes]
    """Packed findings, in order."""
    pulsar: str
    simulated: bool
    warnings: list[str]


@dataclass(frozen=True)
class Unreadable:
    paths: tuple[Path, ...]
    reason: str


def inspect(path: Path, options: ReadOptions) -> Span | Unreadable:
    try:
        with _warnings():  # They come again when it is judged.
            return span_of(path, options)
    except InputError as error:
        return Unreadable((path,), str(error))


def judge(
    observation: Observation, settings: Settings, template: Floats | None, spare_cores: bool = False
) -> Judged | Unreadable:
    try:
        with _warnings() as warnings:
            recording = observation.open()
            if not observation.options.period_s:  # One that was given is questioned only once.
                PeriodCheck(settings.pulsar, observation.paths).check_headers(recording)
            observed = observe(recording, settings, template, spare_cores and usable_cores() > 1)
            pieces = [pack(piece) for piece in in_batches(observed, _PIECE_ROTATIONS)]
    except InputError as error:
        # A message names its file first, and that may be the partner of one of ours.
        named = [p for p in observation.paths if str(error).startswith(f"{p}:")]
        named = named or [
            p for p in observation.paths if str(error).startswith(f"{p.with_suffix('')}.")
        ]
        return Unreadable(tuple(named[:1]) or observation.paths, str(error))
    return Judged(
        pieces, for_recording(settings, recording).pulsar.name, recording.simulated, warnings
    )


class _Collector(logging.Handler):
    """A Dask worker may run several tasks in one process, and a task may have several threads."""

    current: ContextVar["_Collector | None"] = ContextVar("collector", default=None)

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.lines: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if self.current.get() is self:
            self.lines.append(record.getMessage())


@contextmanager
def _warnings() -> Iterator[list[str]]:
    collector = _Collector()
    log = logging.getLogger("monitor")
    log.addHandler(collector)
    token = collector.current.set(collector)
    try:
        yield collector.lines
    finally:
        collector.current.reset(token)
        log.removeHandler(collector)
