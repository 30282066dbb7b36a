"""Read the end of a SIGPROC, PSRDADA or PRESTO file that a backend may still be writing."""

import os
import time
import weakref
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from monitor.errors import InputError
from monitor.formats import ReadOptions, dada, sigproc
from monitor.formats.base.files import read_head, reading
from monitor.formats.base.layout import RawRecording
from monitor.formats.listing import partners_of
from monitor.formats.registry import open_recording
from monitor.logs import file_messages_muted
from monitor.records.chunks import Samples

# A reader guesses the sign of the samples from the data, and this much holds several pulses.
_FIRST_DATA_S = 1.0
# This much noise tells a file from another that has been given its inode.
_MARK_BYTES = 64
# The last rotations of a finished file wait no longer than this for their verdicts.
_LONGEST_PAUSE_S = 60.0
_SPECTRA_TO_WHOLE_BYTE = 8


def open_growing(path: Path, options: ReadOptions) -> RawRecording | None:
    """Open an unfinished file. Return None if it holds too little, or is of another format.

    An InputError may mean only that the header has not all been written.
    """
    head = read_head(path)
    suffix = path.suffix.lower()
    is_presto = suffix == ".dat" and any(each.exists() for each in partners_of(path, ".inf"))
    if not (is_presto or sigproc.FORMAT.recognises(head) or dada.FORMAT.recognises(head)):
        if suffix in (".fil", ".dada", ".dat"):
            raise InputError(f"{path}: it has no SIGPROC or PSRDADA header, and no PRESTO .inf")
        return None
    with file_messages_muted():  # Every growing file looks truncated.
        recording = open_recording(path, options)
    if not isinstance(recording, RawRecording):
        return None
    if recording.header_cut:
        raise InputError(f"{path}: the last line of its .inf has no end")
    with reading(path):
        written_s = Tail(recording).count() * recording.layout.tsamp_s
    return recording if written_s >= _FIRST_DATA_S else None


class Tail:
    """A tail holds a file of raw samples open, so that its end can be read even after a rename."""

    def __init__(self, recording: RawRecording) -> None:
        self.recording = recording
        self._layout = recording.layout
        self._file = self._layout.path.open("rb", buffering=0)
        weakref.finalize(self, self._file.close)
        self.mark = os.pread(self._file.fileno(), _MARK_BYTES, self._layout.first_byte)
        """These are the file's first samples, which stay the same as it grows or is renamed."""

    def count(self, known: int = 0) -> int:
        """Count the spectra that have been written, of which there are at least `known`."""
        return self._layout.packing.count_written(self._file, self._layout.first_byte, known)

    def chunks(self, first: int) -> Iterator[Samples]:
        """Stream what has been written, from spectrum `first` or from a few before it."""
        first = max(0, first)
        count = self.count(first)
        if not count:
            raise InputError(f"{self.recording.path}: it holds nothing but zeros")
        # A writer that hands over much at a time will be silent for about as long.
        pause_s = min(2 * (count - first) * self._layout.tsamp_s, _LONGEST_PAUSE_S)
        if first < count:
            whole = first - first % _SPECTRA_TO_WHOLE_BYTE
            for chunk in self._layout.read(self._file, whole, count):
                yield replace(chunk, pause_s=pause_s)

    def is_moved(self) -> bool:
        """Return whether the file's name has gone, or now belongs to another file."""
        try:
            return not os.path.samestat(self.recording.path.stat(), os.fstat(self._file.fileno()))
        except OSError:
            return True

    def still_s(self) -> float:
        """Return the seconds since the file was last written."""
        return time.time() - os.fstat(self._file.fileno()).st_mtime
