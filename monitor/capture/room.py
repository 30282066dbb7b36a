"""Keep the buffers and the captures within their budget, and leave some of the disk free."""

import errno
import logging
import math
import shutil
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from monitor.capture.buffer import BUFFER_FOLDER, FILE_S, SUFFIX, Buffer, buffered_s
from monitor.capture.catalogue import CAPTURES_FOLDER, Capture
from monitor.capture.psrfits import row_type
from monitor.capture.rows import Setup
from monitor.records.arrays import DAY_S
from monitor.settings.capture import CaptureSettings
from monitor.settings.schema import FEWEST_BINS

log = logging.getLogger(__name__)

_HEADER_BYTES = 8 * 2880
# A replay must learn the pulse anew at each change in the number of bins. So that number rises
# again only when there is this much more room than it needs.
_SPARE = 1.25


class _File(NamedTuple):
    """This tuple describes a file on disk. Files are removed in the order in which these sort."""

    is_current: bool
    """A file is current if it is in a buffer, or in a capture that is under way."""
    is_real: bool
    written_s: float
    path: Path
    size_bytes: int
    is_kept: bool
    """A file that may hold a real glitch is never removed."""
    buffer: Buffer


class Room:
    def __init__(self, settings: CaptureSettings, buffers: tuple[Buffer, ...]) -> None:
        self._settings = settings
        self.buffers = buffers
        self.bins: dict[Buffer, tuple[int, int]] = {}
        """Each buffer maps to the numbers of bins that came and that its latest file saved."""
        self._reserved_bytes: dict[Buffer, int] = {}

    def used_bytes(self) -> int:
        return sum(each.size_bytes for buffer in self.buffers for each in _files_of(buffer))

    def reserve(self, buffer: Buffer, setup: Setup, period_s: float) -> int:
        """Make room for a buffer's next file, and return its number of bins.

        If removing files would not make enough room, remove nothing and raise OSError.
        """
        held = sorted(each for one in self.buffers for each in _files_of(one))
        used_bytes = sum(each.size_bytes for each in held)
        # The other stream's file may yet grow to its full size.
        promised_bytes = sum(self._reserved_bytes[each] for each in self.buffers if each.file)
        in_budget = self._settings.max_disk_gb * 1e9 - used_bytes
        on_disk = shutil.disk_usage(buffer.folder).free - self._settings.min_free_gb * 1e9
        free_bytes = min(in_budget, on_disk) - promised_bytes
        removable = _removable(held, buffer)
        room_bytes = free_bytes + sum(each.size_bytes for each in removable)
        nbin = self._choose_bins(buffer, setup, period_s, room_bytes)
        wanted_bytes = _file_bytes(setup.npol, nbin, period_s)
        if wanted_bytes > room_bytes:
            cause = "the disk is down to capture.min_free_gb; make room"
            if in_budget < on_disk:
                cause = "capture.max_disk_gb is used up; raise it, or move captures elsewhere"
            raise OSError(errno.ENOSPC, cause)
        for each in removable:
            if free_bytes >= wanted_bytes:
                break
            each.buffer.remove(each.path)
            free_bytes += each.size_bytes
            if not each.path.parent.exists():
                log.info("The capture %s is removed, to make room.", each.path.parent)
        if nbin < setup.nbin and self.bins.get(buffer) != (setup.nbin, nbin):
            log.warning(
                "to fit its room on disk, the capture averages %d bins to %d", setup.nbin, nbin
            )
        self.bins = self.bins | {buffer: (setup.nbin, nbin)}
        self._reserved_bytes[buffer] = wanted_bytes
        return nbin

    def _choose_bins(self, buffer: Buffer, setup: Setup, period_s: float, room_bytes: float) -> int:
        """Halve the number of bins until a whole capture fits, or the rest of a glitch's does."""
        given, last = self.bins.get(buffer, (0, 0))
        last = last if given == setup.nbin else setup.nbin
        nbin = setup.nbin
        needed_s = buffered_s(self._settings) + self._settings.after_s
        for capture in buffer.catalogue.captures:
            if capture.holds_glitch and not buffer.is_drill and _is_under_way(capture, buffer):
                nbin = last
                needed_s = (capture.end_mjd - buffer.file_mjd) * DAY_S
        files = math.ceil(needed_s / FILE_S) + 1
        while nbin >= 2 * FEWEST_BINS:
            spare = _SPARE if nbin > last else 1
            if spare * files * _file_bytes(setup.npol, nbin, period_s) <= room_bytes:
                break
            nbin //= 2
        return nbin


def _file_bytes(npol: int, nbin: int, period_s: float) -> int:
    return _HEADER_BYTES + math.ceil(FILE_S / period_s + 1) * row_type(npol, nbin).itemsize


def _is_under_way(capture: Capture, buffer: Buffer) -> bool:
    return capture.era == buffer.catalogue.era and buffer.file_mjd < capture.end_mjd


def _files_of(buffer: Buffer) -> Iterator[_File]:
    """Yield the files that are on disk now, since people also move and remove captures."""
    captures = {each.folder: each for each in buffer.catalogue.captures}
    buffered = [*buffer.folder.glob(f"{BUFFER_FOLDER}/*{SUFFIX}")]
    for path in (*buffered, *buffer.folder.glob(f"{CAPTURES_FOLDER}/*/*.ar")):
        if path.suffix == SUFFIX:
            is_current = True
            is_kept = False
        elif capture := captures.get(path.parent):
            is_current = _is_under_way(capture, buffer)
            is_kept = capture.holds_glitch and not buffer.is_drill
        else:  # A capture whose note is lost may be a glitch's.
            is_current = False
            is_kept = not buffer.is_drill
        with suppress(FileNotFoundError):
            status = path.stat()
            order = is_current, not buffer.is_drill, status.st_mtime, path
            yield _File(*order, status.st_size, is_kept, buffer)


def _removable(held: list[_File], asker: Buffer) -> list[_File]:
    """Return the files that may go. A drill spares the real buffer and the newest real capture."""
    removable = [each for each in held if not each.is_kept]
    if not asker.is_drill:
        return removable
    captured = [each.path.parent for each in held if each.is_real and not each.is_current]
    old = set(captured) - set(captured[-1:])
    return [each for each in removable if not each.is_real or each.path.parent in old]
