"""Send files as one endless observation. Each is placed by its times, so nothing goes twice."""

import logging
import time
from collections import deque
from collections.abc import Container, Iterable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path

from monitor.errors import InputError
from monitor.formats import ReadOptions, Recording
from monitor.formats.base.files import reading
from monitor.formats.base.layout import RawRecording
from monitor.formats.registry import open_recording
from monitor.logs import file_messages_muted
from monitor.records.chunks import Arrivals, Chunk, FluxChunk, part_of
from monitor.records.epoch import UNIX_EPOCH, Epoch
from monitor.records.stokes import Mixture
from monitor.zeromq.tail import Tail, open_growing

log = logging.getLogger(__name__)

# A barycentric time, or a backend's clock, may lead this machine's by less than this.
_MOST_LEAD_S = 3600.0
# An open file keeps its disk from being unmounted, and its room from being freed.
_HELD_OPEN_S = 60.0
_REMEMBERED_FILES = 100

Identity = tuple[int, bytes | Path]
"""A file is known by its inode, which may be reused, and by its first raw samples or its name."""


def flux_of(recording: Recording, chunks: Iterable[Chunk]) -> Iterator[FluxChunk]:
    """Yield a recording's chunks, marked with its source and with whether it is simulated."""
    for chunk in chunks:
        if isinstance(chunk, Arrivals):
            raise InputError(f"{recording.path}: arrival times cannot be sent; use replay")
        yield replace(chunk, simulated=recording.simulated, source=recording.source_name or "")


def warn_if_barycentric(recording: Recording) -> None:
    if recording.barycentric:
        log.warning(
            "%s: its times are barycentric; a monitor with an ephemeris needs "
            "pulsar.site=barycentre",
            recording.path,
        )


@dataclass(frozen=True)
class _File:
    recording: Recording
    identity: Identity
    shift_s: float
    """Adding this to the file's own times gives those that are sent."""
    tail: Tail | None
    complete: bool


class Observation:
    """An observation remembers what has been sent so far, and yields only what is new."""

    def __init__(self, options: ReadOptions) -> None:
        self._options = replace(options, start_mjd=None)
        self._start_mjd = options.start_mjd
        self._opened: Path | None = None
        self._first: Recording | None = None
        self._latest: _File | None = None
        """This is the last file of which anything was sent."""
        self._unreported_s = 0.0
        """This much of the latest file has been sent since the log last said so."""
        self._known: deque[Identity] = deque(maxlen=_REMEMBERED_FILES)
        """These are the recent files of raw samples of which anything was sent."""
        self._end: Epoch | None = None
        self._next = 0

    def open(self, path: Path) -> Recording:
        # A file that is closed between writes seems complete, and truncated, after each of them.
        with file_messages_muted() if path == self._opened else nullcontext():
            recording = open_recording(path, self._options)
        self._opened = path
        shared = self._first and self._first.level
        if shared and recording.level and shared.suits(recording.level):
            return open_recording(path, replace(self._options, level=shared))
        return recording

    def open_growing(self, path: Path) -> Recording | None:
        recording = open_growing(path, self._options)
        if recording and recording.start_mjd is None and not (self._start_mjd or self._first):
            # The backend may fill in the time last, and a guess could not be undone.
            raise InputError(f"{path}: it has no start time; give --start-mjd")
        return recording

    def may_turn_to(self, recording: Recording, awaited: Container[Path]) -> bool:
        """Return whether a file can be sent now, without making the rest of the latest one late."""
        latest = self._latest
        if not latest or latest.recording.path == recording.path:
            return True
        next_on = isinstance(recording, RawRecording) and not self._sent(recording, latest.shift_s)
        return next_on or latest.recording.path not in awaited

    def drain(self) -> Iterator[FluxChunk]:
        """Yield the rest of the latest file, if it has been renamed, moved away or deleted."""
        file = self._latest
        if file and file.tail:
            held = False
            try:
                with reading(file.recording.path):
                    if file.tail.is_moved():
                        yield from self._new_in(file)
                    held = file.tail.still_s() < _HELD_OPEN_S
            finally:
                self._latest = file if held else replace(file, tail=None)

    def join(self, recording: Recording, complete: bool) -> Iterator[FluxChunk]:
        """Yield the chunks that are new in a file."""
        with reading(recording.path):
            status = recording.path.stat()
            tail = Tail(recording) if isinstance(recording, RawRecording) else None
            identity = status.st_ino, tail.mark if tail else recording.path
            known = identity in self._known
            if known and recording.start_mjd is None and not self._is_latest(identity):
                return  # With no time of its own, the file would be sent again as the next one.
            shift_s = self._shift_s(recording, identity, status.st_mtime)
            file = _File(recording, identity, shift_s, tail, complete)
            # The file may have a new name, even if it has no new data.
            if self._is_latest(identity):
                self._turn_to(file)
            end = self._end
            yield from self._new_in(file)
        if complete and self._end == end and not known:
            raise InputError(f"{recording.path}: all of it is earlier than what has been sent")
        if complete and self._is_latest(identity):
            self._report()

    def _new_in(self, file: _File) -> Iterator[FluxChunk]:
        """Yield a file's new chunks, with offsets that count on from the last through any gap."""
        chunks: Iterable[Chunk]
        if file.tail:
            chunks = file.tail.chunks(self._sent(file.tail.recording, file.shift_s))
        else:
            chunks = file.recording.chunks()
        for chunk in flux_of(file.recording, chunks):
            start = chunk.start.after(file.shift_s)
            gap = round(start.seconds_since(self._end or start) / chunk.step_s)
            seen = max(0, -gap)
            if count := len((new := part_of(chunk, seen)).flux):
                self._turn_to(file)
                start = start.after(seen * chunk.step_s)
                offset = self._next + max(0, gap)
                self._end = start.after(count * chunk.step_s)
                self._next = offset + count
                self._unreported_s += count * chunk.step_s
                yield replace(new, mjd=start.mjd, seconds=start.seconds, offset=offset)

    def _sent(self, recording: RawRecording, shift_s: float) -> int:
        """Count a file's spectra up to the end of what has been sent. A gap makes it negative."""
        start = recording.layout.start.after(shift_s)
        return round((self._end or start).seconds_since(start) / recording.layout.tsamp_s)

    def _is_latest(self, identity: Identity) -> bool:
        return self._latest is not None and self._latest.identity == identity

    def _turn_to(self, file: _File) -> None:
        if not self._is_latest(file.identity):
            self._report()
            if file.tail:
                self._known.append(file.identity)
            if not file.complete:
                log.info("Sending %s as it grows.", file.recording.path.name)
        elif self._latest and _guesses(self._latest.recording) != _guesses(file.recording):
            log.warning(
                "%s: now that it is longer, the sign or the polarisations of its samples are read "
                "differently; replay it to check what was found before now",
                file.recording.path,
            )
        self._first = self._first or file.recording
        self._latest = file

    def _report(self) -> None:
        if self._latest and self._unreported_s:
            log.info("Sent %s (%.1f s).", self._latest.recording.path.name, self._unreported_s)
        self._unreported_s = 0.0

    def _shift_s(self, recording: Recording, identity: Identity, modified_s: float) -> float:
        """Place a file in time, or refuse one that cannot follow those before it."""
        untimed = recording.start_mjd is None
        if self._first and self._latest and self._end:
            _check_alike(recording, self._first)
            if untimed and not self._is_latest(identity):
                return self._end.seconds_since(_start_of(recording))
            return self._latest.shift_s
        warn_if_barycentric(recording)
        if self._start_mjd:
            return Epoch.from_mjd(self._start_mjd).seconds_since(_start_of(recording))
        if untimed:
            ended = UNIX_EPOCH.after(modified_s)
            return ended.seconds_since(_start_of(recording)) - recording.duration_s
        return 0.0


def _check_alike(recording: Recording, first: Recording) -> None:
    path = recording.path
    untimed = recording.start_mjd is None
    if untimed != (first.start_mjd is None):
        has = "has no start time" if untimed else "has a start time"
        raise InputError(f"{path}: it {has}, unlike {first.path.name}, so it cannot be placed")
    if {recording.barycentric, first.barycentric} == {True, False}:
        raise InputError(f"{path}: of it and {first.path.name}, only one is barycentric")
    # Such a file would make all the next ones late.
    if _is_ahead(recording) and not _is_ahead(first):
        raise InputError(f"{path}: it is dated in the future; check the backend's clock")


def _start_of(recording: Recording) -> Epoch:
    for chunk in flux_of(recording, recording.chunks()):
        return chunk.start
    raise InputError(f"{recording.path}: it holds no flux")


def _guesses(recording: Recording) -> tuple[bool, Mixture] | None:
    """Return what a reader has guessed from the data: the samples' sign and their polarisations."""
    if isinstance(recording, RawRecording):
        return recording.layout.packing.signed, recording.layout.mixtures[0]
    return None


def _is_ahead(recording: Recording) -> bool:
    start = Epoch.from_mjd(recording.start_mjd)
    return start.seconds_since(UNIX_EPOCH) > time.time() + _MOST_LEAD_S
