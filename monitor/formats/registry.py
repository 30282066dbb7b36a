"""Choosing the reader for a file: by content first, then by name."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from monitor.errors import InputError
from monitor.formats import ascii_stack, dada, npy, presto, psrfits, sigproc, tim
from monitor.formats.base.files import read_head, reading
from monitor.formats.lookalikes import refuse_lookalike
from monitor.formats.recording import Format, ReadOptions, Recording
from monitor.formats.tables import general2, hdf5, text
from monitor.records.chunks import Chunk

# Those with a signature come before those that are known by the look of their text.
FORMATS = (
    npy.FORMAT,
    hdf5.FORMAT,
    sigproc.FORMAT,
    psrfits.FORMAT,
    dada.FORMAT,
    presto.FORMAT,
    tim.FORMAT,
    ascii_stack.FORMAT,
    text.FORMAT,
    general2.FORMAT,
)


def open_recording(path: Path, options: ReadOptions) -> Recording:
    """Open a file of any known format. A bad one raises InputError, here or among its chunks."""
    with reading(path):
        recording = _identify(path).open(path, options)

    def chunks() -> Iterator[Chunk]:
        with reading(path):
            yield from recording.chunks()

    return replace(recording, chunks=chunks, options=options)


def _identify(path: Path) -> Format:
    head = read_head(path)
    for candidate in FORMATS:
        if candidate.recognises(head):
            return candidate
    refuse_lookalike(path, head)
    for candidate in FORMATS:
        if path.suffix.lower() in candidate.suffixes:
            return candidate
    known = ", ".join(candidate.name for candidate in FORMATS)
    raise InputError(f"{path}: its format is unknown; give one of: {known}")
