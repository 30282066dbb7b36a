"""Define the options that every reader takes, and the recording that it returns."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from monitor.formats.base.rescaling import Level
from monitor.records.chunks import Arrivals, Chunk
from monitor.records.sources import Source
from monitor.records.stokes import Basis
from monitor.records.timing import Frame

CHUNK_VALUES = 1 << 20
"""4 MB of float32 is enough to hide the cost of a call, and little enough to stay in cache."""


@dataclass(frozen=True)
class ReadOptions:
    """The user gave these options for the input. A given value wins over the file's header."""

    default_period_s: float
    """This period is used when neither the user nor the header gives one."""
    period_s: float | None = None
    start_mjd: float | None = None
    time_unit: str | None = None
    """A table's `time` column is in this unit (`--time-unit`)."""
    residual_unit: str | None = None
    """A table's `residual` column is in this unit (`--residual-unit`)."""
    tsamp_s: float | None = None
    """One sample, or one bin, follows another after this time (`--tsamp`)."""
    dtype: str | None = None
    """A file with no header holds samples of this type (`--dtype`)."""
    dm: float = 0.0
    """The settings' DM is used for files that have uneven channels and no DM of their own."""
    level: Level | None = None
    """Joining, and not the user, sets this so that an observation's files share one level."""
    polarised: bool = True
    """This is false if only the total intensity is wanted."""
    basis: Basis | None = None
    pol_type: str | None = None
    """The four IFs of a SIGPROC file are these products."""


@dataclass(frozen=True)
class Recording:
    """A recording is a file whose header has been read and checked. It keeps no flux in memory."""

    path: Path
    format_name: str
    """Messages call the format by this name, such as 'PRESTO time series'."""
    start_mjd: float | None
    """The start is None if neither the file nor the user gives it. Chunks then start at MJD 0."""
    duration_s: float
    """The duration runs from the first chunk's start to the last one's end. It may be estimated."""
    chunks: Callable[[], Iterator[Chunk]]
    """This function streams a few megabytes at a time. No array is mapped or later changed."""
    period_s: float | None = None
    """The period is None unless the header or the user gives one."""
    source_name: str | None = None
    pulse_number: Callable[[int], int] = int
    """This function gives the file's own number for the rotation at an offset of its chunks."""
    simulated: bool = False
    level: Level | None = None
    """Flux wider than float32 was narrowed at this level, in the formats that can hold it."""
    barycentric: bool | None = None
    """This says whether the times are barycentric, and is None if the file does not say."""
    dm: float | None = None
    """The header gives this dispersion measure, in pc/cm^3, if it gives any."""
    tsamp_s: float | None = None
    """A bin of a row is this wide, if the file states it. The width may make the rows gated."""
    states_bins: bool = False
    """This is true if it is known, and not assumed, how much of a rotation a row holds."""
    frame: Frame = field(default_factory=Frame)
    """The frame gives the kind of data, and the site and the position in the header."""
    options: ReadOptions | None = None
    """A single file was opened with these options. Other recordings have None."""
    joined: Callable[[], Iterator[tuple[Chunk, "Origin"]]] | None = None
    """For several files of flux, this function streams the chunks, each with its origin."""
    source: Source | None = None
    """The flux is of this source, once the recording is an observation of an archive."""

    def traced_chunks(self) -> Iterator[tuple[Chunk, "Origin | None"]]:
        """Yield each chunk with its origin. Arrival times and a scenario's flux have None."""
        if self.joined:
            yield from self.joined()
            return
        for chunk in self.chunks():
            if self.options is None or isinstance(chunk, Arrivals):
                yield chunk, None
            else:
                yield chunk, Origin(self, chunk.offset, chunk.start.as_mjd())


@dataclass(frozen=True)
class Origin:
    """An origin says where a chunk begins in its file, when that file is read alone."""

    file: Recording
    offset: int
    mjd: float


@dataclass(frozen=True)
class Format:
    """A format is one kind of file. Each reader's module has one, and the registry lists them."""

    name: str
    suffixes: tuple[str, ...]
    """The suffixes are in lower case, and decide only when no format recognises the content."""
    recognises: Callable[[bytes], bool]
    """This function returns whether a file that begins with some bytes is of this format."""
    open: Callable[[Path, ReadOptions], Recording]
