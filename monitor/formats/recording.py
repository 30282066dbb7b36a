"""What every reader takes and gives."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from monitor.records.chunks import Chunk


@dataclass(frozen=True)
class ReadOptions:
    """What the user said about the input. A value that is given wins over the file's header."""

    default_period_s: float
    """For files of whole rotations, when neither the user nor the header gives a period."""
    period_s: float | None = None
    start_mjd: float | None = None
    time_unit: str | None = None
    """Of a table's `time` column (`--time-unit`)."""
    residual_unit: str | None = None
    """Of a table's `residual` column (`--residual-unit`)."""


@dataclass(frozen=True)
class Recording:
    """A file whose header has been read and found sound. No flux has been kept in memory."""

    path: Path
    format_name: str
    """For people: 'PRESTO time series'."""
    start_mjd: float | None
    """None if neither the file nor the user says; the chunks then start at MJD 0."""
    duration_s: float
    """From the first chunk's start to the last one's end. It may be an estimate."""
    chunks: Callable[[], Iterator[Chunk]]
    """Streams the data, a few megabytes at a time. No array is reused, and none is memory-mapped."""
    period_s: float | None = None
    """What the header or the user says, if either does."""
    source_name: str | None = None
    first_pulse_number: int = 0
    """What the file itself calls the rotation at offset 0."""
    simulated: bool = False
