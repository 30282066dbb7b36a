"""Choosing the reader for a file: by content first, then by name."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from monitor.errors import InputError
from monitor.files import is_text
from monitor.formats import ascii_stack, dada, pdv, presto, psrfits, sigproc, tim
from monitor.formats.arrays import headerless, matrix, npy, npz, wav
from monitor.formats.arrays.metadata import read_sidecar
from monitor.formats.base.compression import unpacked
from monitor.formats.base.files import read_head, reading
from monitor.formats.gate import with_gate
from monitor.formats.listing import partners_of, plain_path
from monitor.formats.recording import Format, ReadOptions, Recording
from monitor.formats.tables import ecsv, fits, general2, hdf5, parquet, text
from monitor.formats.unsupported import refuse_unsupported
from monitor.records.chunks import Chunk

# Those with a signature come before those that are known by the look of their text.
FORMATS = (
    npy.FORMAT,
    npz.FORMAT,
    hdf5.FORMAT,
    parquet.FORMAT,
    wav.FORMAT,
    sigproc.FORMAT,
    fits.FORMAT,
    psrfits.FORMAT,
    ecsv.FORMAT,
    dada.FORMAT,
    presto.FORMAT,
    pdv.FORMAT,
    tim.FORMAT,
    ascii_stack.FORMAT,
    text.FORMAT,
    general2.FORMAT,
)


def open_recording(path: Path, options: ReadOptions) -> Recording:
    """Open a file of any known format. A bad one raises InputError, here or among its chunks."""
    with reading(path):
        content = unpacked(path)
        recording = _identify(content, options).open(content, options)
        recording = with_gate(recording, options)

    def chunks() -> Iterator[Chunk]:
        with reading(path):
            yield from recording.chunks()

    return replace(recording, path=path, chunks=chunks, options=options)


def _identify(path: Path, options: ReadOptions) -> Format:
    head = read_head(path)
    for candidate in FORMATS:
        if candidate.recognises(head):
            return candidate
    # Any text of numbers could be a matrix, and any bytes samples, so those two come last.
    is_matrix = matrix.FORMAT.recognises(head)
    if not is_matrix and _is_headerless(path, head, options):
        return headerless.FORMAT
    refuse_unsupported(path, head)
    if is_matrix:
        return matrix.FORMAT
    for candidate in FORMATS:
        if plain_path(path).suffix.lower() in candidate.suffixes:
            return candidate
    known = ", ".join(candidate.name for candidate in (*FORMATS, matrix.FORMAT))
    otherwise = "" if is_text(head) and not options.dtype else f"; or, {headerless.HOW_TO_READ}"
    raise InputError(f"{path}: its format is unknown; give one of: {known}{otherwise}")


def _is_headerless(path: Path, head: bytes, options: ReadOptions) -> bool:
    """Bytes about a level of 100 are text too, so a type that is given decides."""
    is_presto = plain_path(path).suffix.lower() == ".dat" and any(
        each.exists() for each in partners_of(path, ".inf")
    )
    if is_presto or (is_text(head) and not options.dtype):
        return False
    return bool(options.tsamp_s or read_sidecar(path).tsamp_s)
