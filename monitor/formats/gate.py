"""Mark rows as gated, in any format, by the width of a bin that the user or the file gives."""

from collections.abc import Iterator
from dataclasses import replace

from monitor.errors import InputError
from monitor.formats.recording import ReadOptions, Recording
from monitor.records.chunks import Chunk, Pulses, gated_tsamp_s


def with_gate(recording: Recording, options: ReadOptions) -> Recording:
    """Return the recording with its rows marked as gated, if a bin's width shows that they are.

    `--tsamp` wins over the file. Time series and whole rotations pass unchanged.
    """
    tsamp_s = options.tsamp_s or recording.tsamp_s
    if tsamp_s is None:
        return recording

    def chunks() -> Iterator[Chunk]:
        for chunk in recording.chunks():
            yield _gated(recording, chunk, tsamp_s) if isinstance(chunk, Pulses) else chunk

    gated = replace(recording, chunks=chunks, states_bins=True)
    next(chunks(), None)  # A refusal should come before anything is written.
    return gated


def advice_on_wide_pulse(recording: Recording) -> str:
    """Return the message for a pulse that fills too much of its row.

    Flux alone cannot tell gated rows from whole rotations of a very wide pulse.
    """
    cause = f"{recording.path}: the pulse fills too much of the row to be told from its baseline"
    if recording.states_bins:
        return (
            f"{cause}; only a pulse that is under about a fifth of a rotation wide can be followed"
        )
    return (
        f"{cause}. The rows look gated: unless each is a whole rotation, give the width of a bin "
        "as --tsamp, and the pulsar's --period"
    )


def _gated(recording: Recording, chunk: Pulses, tsamp_s: float) -> Pulses:
    try:
        chunk = replace(chunk, tsamp_s=gated_tsamp_s(tsamp_s, chunk.flux.shape[1], chunk.period_s))
    except ValueError as error:
        raise InputError(
            f"{recording.path}: {error}; give the pulsar's --period, and the width of a bin "
            "in seconds as --tsamp"
        ) from error
    if chunk.tsamp_s and chunk.band:
        raise InputError(
            f"{recording.path}: its rows are gated and have channels, so a pulse's sweep is cut; "
            "dedisperse and sum the channels first"
        )
    return chunk
