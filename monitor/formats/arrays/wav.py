"""Read detected power from a WAV file, as a sound card or GNU Radio's WAV sink records it."""

import struct
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.errors import InputError
from monitor.formats.arrays.array import Array, Stored
from monitor.formats.arrays.metadata import Notes
from monitor.formats.base import limits
from monitor.formats.containers import format_of
from monitor.formats.recording import CHUNK_VALUES
from monitor.logs import file_logger

log = file_logger(__name__)

# SciPy has no exception of its own, and a damaged header may surface as any of these.
_DAMAGE = (ValueError, TypeError, ArithmeticError, struct.error, UnboundLocalError, MemoryError)
# A file that cannot be mapped is loaded whole, and its 24-bit samples grow to 32 bits.
_MOST_LOADED_BYTES = 1 << 29

_Blocks = Callable[[], Iterator[NDArray[Any]]]


def _recognises(head: bytes) -> bool:
    return head[:4] in (b"RIFF", b"RIFX", b"RF64") and head[8:12] == b"WAVE"


def _read(path: Path, mapped: bool) -> tuple[int, NDArray[Any]]:
    from scipy.io import wavfile

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rate_hz, samples = wavfile.read(path, mmap=mapped)
    if any("EOF" in str(warning.message) for warning in caught):
        log.warning("%s is truncated: reading its %d whole samples", path, len(samples))
    return rate_hz, samples.reshape(len(samples), -1) if len(samples) else samples[:, None]


def _frames(path: Path) -> tuple[int, tuple[int, ...], _Blocks]:
    """Return the sampling rate, the shape as samples by channels, and a stream of blocks."""
    try:
        # The map only locates the samples. Read through it, they would count as resident memory.
        rate_hz, mapped = _read(path, mapped=True)
        assert isinstance(mapped, np.memmap)
        stored = Stored(path, mapped.offset, mapped.dtype, *mapped.shape)
        return rate_hz, mapped.shape, stored.blocks
    except _DAMAGE:
        if path.stat().st_size > _MOST_LOADED_BYTES:
            raise InputError(
                f"{path}: a WAV file that has 24 bits or is cut short must be under "
                f"{_MOST_LOADED_BYTES >> 20} MiB; convert it by `sox OLD -b 32 NEW`"
            ) from None

    def blocks() -> Iterator[NDArray[Any]]:
        samples = _read(path, mapped=False)[1]
        return (samples[n : n + CHUNK_VALUES].copy() for n in range(0, len(samples), CHUNK_VALUES))

    try:
        rate_hz, samples = _read(path, mapped=False)
    except _DAMAGE as error:
        raise InputError(
            f"{path}: it is damaged or cut short, or is not WAV of plain integers or floats; "
            "convert it by `sox OLD -e float -b 32 NEW`"
        ) from error
    return rate_hz, samples.shape, blocks


def _contents(path: Path) -> Array:
    rate_hz, shape, frames = _frames(path)
    count = limits.usable_count(path, "samples", shape[0], shape[0], 1)
    channels = shape[1]
    if not rate_hz:
        raise InputError(f"{path}: its sampling rate is 0; correct the header")
    if channels > 2:
        raise InputError(f"{path}: it has {channels} channels; keep one, or two polarisations")
    if channels == 2:
        log.warning(
            "%s: adding its two channels as the power in two polarisations; "
            "if they are I and Q, save their power instead",
            path,
        )

    def blocks() -> Iterator[NDArray[Any]]:
        for block in frames():
            yield block if channels == 1 else block.sum(axis=1, dtype=np.float64, keepdims=True)

    return Array(path, FORMAT.name, count, 1, blocks, Notes(tsamp_s=1 / rate_hz))


FORMAT = format_of("WAV", (".wav",), _recognises, _contents)
