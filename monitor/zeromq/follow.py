"""`send --follow`: the files that come into a folder, as one endless observation."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import filterfalse
from pathlib import Path

from monitor.errors import InputError
from monitor.formats import ReadOptions, Recording
from monitor.formats.base.files import reading
from monitor.formats.listing import is_companion
from monitor.formats.registry import open_recording
from monitor.records.chunks import Arrivals, Chunk, FluxChunk, part_of
from monitor.records.epoch import UNIX_EPOCH, Epoch
from monitor.zeromq.watch_folder import Folder

log = logging.getLogger(__name__)

_LOOK_S = 0.25
# A barycentric time, or a backend's clock, may lead this machine's by less than this.
_MOST_LEAD_S = 3600.0


def follow(
    folder: Folder, first: Sequence[Path], options: ReadOptions, stopping: Callable[[], bool]
) -> Iterator[FluxChunk]:
    """The files in `first`, and then each new one. A bad file is reported, and passed over."""
    observation, paths = _Observation(options), first
    while not stopping():
        recordings = []
        for path in filterfalse(is_companion, paths):
            with _passing_over():
                recordings.append(observation.open(path))
        for recording in sorted(recordings, key=lambda each: each.start_mjd or 0.0):
            with _passing_over():
                for chunk in observation.join(recording):
                    if stopping():
                        return
                    yield chunk
        time.sleep(_LOOK_S)
        paths = folder.completed()


def flux_of(recording: Recording, chunks: Iterable[Chunk]) -> Iterator[FluxChunk]:
    """A recording's chunks, as they are to be sent."""
    for chunk in chunks:
        if isinstance(chunk, Arrivals):
            raise InputError(f"{recording.path}: arrival times cannot be sent; use replay")
        yield replace(chunk, simulated=recording.simulated)


def warn_if_barycentric(recording: Recording) -> None:
    if recording.barycentric:
        log.warning(
            "%s: its times are barycentric; a monitor with an ephemeris needs "
            "pulsar.site=barycentre",
            recording.path,
        )


@contextmanager
def _passing_over() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        log.warning("passed over %s", error)


class _Observation:
    def __init__(self, options: ReadOptions) -> None:
        self._options, self._start_mjd = replace(options, start_mjd=None), options.start_mjd
        self._first: Recording | None = None
        self._shift_s = 0.0
        """From a file's times to those that are sent."""
        self._latest: tuple[Path, int] | None = None
        """The last file that was sent, with its inode."""
        self._end: Epoch | None = None
        self._next = 0

    def open(self, path: Path) -> Recording:
        recording = open_recording(path, self._options)
        shared = self._first and self._first.level
        if shared and recording.level and shared.suits(recording.level):
            return open_recording(path, replace(self._options, level=shared))
        return recording

    def join(self, recording: Recording) -> Iterator[FluxChunk]:
        """What is new in it, with offsets that count on from those before, through any gap."""
        sent_s, begun = 0.0, False
        for chunk in flux_of(recording, recording.chunks()):
            start = Epoch(chunk.mjd, chunk.seconds)
            if not begun:
                self._begin(recording, start)
                begun = True
            start = start.after(self._shift_s)
            gap = round(start.seconds_since(self._end or start) / chunk.step_s)
            seen = max(0, -gap)
            if count := len((new := part_of(chunk, seen)).flux):
                start, offset = start.after(seen * chunk.step_s), self._next + max(0, gap)
                self._end, self._next = start.after(count * chunk.step_s), offset + count
                sent_s += count * chunk.step_s
                yield replace(new, mjd=start.mjd, seconds=start.seconds, offset=offset)
        if not sent_s:
            raise InputError(f"{recording.path}: all of it is earlier than what has been sent")
        log.info("Sent %s (%.1f s).", recording.path.name, sent_s)

    def _begin(self, recording: Recording, start: Epoch) -> None:
        first, path, untimed = self._first, recording.path, recording.start_mjd is None
        with reading(path):
            status = path.stat()
        if first is None:
            warn_if_barycentric(recording)
            if self._start_mjd:
                self._shift_s = Epoch.from_mjd(self._start_mjd).seconds_since(start)
            elif untimed:
                ended = UNIX_EPOCH.after(status.st_mtime)
                self._shift_s = ended.seconds_since(start) - recording.duration_s
        elif untimed != (first.start_mjd is None):
            has = "has no start time" if untimed else "has a start time"
            raise InputError(f"{path}: it {has}, unlike {first.path.name}, so it cannot be placed")
        elif {recording.barycentric, first.barycentric} == {True, False}:
            raise InputError(f"{path}: of it and {first.path.name}, only one is barycentric")
        elif _is_ahead(recording) and not _is_ahead(first):  # It would make all the next ones late.
            raise InputError(f"{path}: it is dated in the future; check the backend's clock")
        elif untimed and self._end and self._latest != (path, status.st_ino):
            self._shift_s = self._end.seconds_since(start)
        self._first, self._latest = first or recording, (path, status.st_ino)


def _is_ahead(recording: Recording) -> bool:
    start = Epoch.from_mjd(recording.start_mjd)
    return start.seconds_since(UNIX_EPOCH) > time.time() + _MOST_LEAD_S
