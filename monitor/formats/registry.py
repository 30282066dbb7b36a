"""Choose the reader for a file, by content first and then by name, or say why there is none."""

import shlex
import struct
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from monitor.ephemeris.par import is_only_par
from monitor.ephemeris.polyco import is_only_polyco
from monitor.ephemeris.predictor import is_only_predictor
from monitor.errors import InputError
from monitor.files import decode_head, is_text
from monitor.formats import ascii_stack, dada, pdv, presto, psrfits, sigproc, tim
from monitor.formats.arrays import headerless, matrix, npy, npz, wav
from monitor.formats.arrays.metadata import read_sidecar
from monitor.formats.base import limits
from monitor.formats.base.compression import unpacked
from monitor.formats.base.files import read_head, reading
from monitor.formats.gate import with_gate
from monitor.formats.listing import partners_of, plain_path
from monitor.formats.recording import Format, ReadOptions, Recording
from monitor.formats.tables import ecsv, fits, general2, hdf5, parquet, text
from monitor.records.chunks import Chunk
from monitor.records.epoch import LAST_MJD

# Formats with a signature come before those that are known by the look of their text.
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

_TIMER_HEADER_BYTES = 1024
# A Timer archive has no signature. These are its fracmjd, mjd, nominal_period and nbin.
_TIMER_FIELDS = "104x d i 68x d 16x i"
# No pulsar had been found by this date.
_FIRST_MJD = 39_000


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
    """Return whether a file should be read as bare samples.

    Bytes about a level of 100 look like text too, so a `--dtype` that is given decides.
    """
    is_presto = plain_path(path).suffix.lower() == ".dat" and any(
        each.exists() for each in partners_of(path, ".inf")
    )
    if is_presto or (is_text(head) and not options.dtype):
        return False
    return bool(options.tsamp_s or read_sidecar(path).tsamp_s)


def refuse_unsupported(path: Path, head: bytes) -> None:
    """Raise an InputError that says what to do with a Timer archive or an ephemeris."""
    for order in "><" if len(head) >= _TIMER_HEADER_BYTES else "":
        fraction, mjd, period_s, nbin = struct.unpack_from(order + _TIMER_FIELDS, head)
        dated = 0 <= fraction <= 1 and _FIRST_MJD < mjd < LAST_MJD
        if dated and 0 <= period_s < 1e5 and 0 < nbin <= limits.MAX_BINS:
            raise InputError(
                f"{path}: it is a PSRCHIVE Timer archive; convert it with "
                f"`psrconv -o PSRFITS {shlex.quote(str(path))}`"
            )
    text = decode_head(head)
    if is_only_par(text) or is_only_polyco(text) or is_only_predictor(text):
        raise InputError(f"{path}: it is an ephemeris, with no data; give it as pulsar.ephemeris")
