"""What every reader takes and gives."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from monitor.formats.base.rescaling import Level
from monitor.records.chunks import Arrivals, Chunk
from monitor.records.epoch import Epoch
from monitor.records.sources import Source
from monitor.records.stokes import Basis
from monitor.records.timing import Frame

CHUNK_VALUES = 1 << 20
"""4 MB of float32: enough to hide the cost of a call, and little enough to stay in cache."""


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
    tsamp_s: float | None = None
    """The time from one sample, or one bin, to the next (`--tsamp`)."""
    dtype: str | None = None
    """Of the samples of a file with no header (`--dtype`)."""
    dm: float = 0.0
    """That of the settings, for files that have uneven channels and no DM of their own."""
    level: Level | None = None
    """Not the user's: it makes the files of one observation share the level of the first."""
    polarised: bool = True
    """Whether any polarisation is wanted, and not only the total intensity."""
    basis: Basis | None = None
    pol_type: str | None = None
    """What the four IFs of a SIGPROC file are."""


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
    """Streams the data, a few megabytes at a time. No array is memory-mapped or later changed."""
    period_s: float | None = None
    """What the header or the user says, if either does."""
    source_name: str | None = None
    pulse_number: Callable[[int], int] = int
    """What the file itself calls the rotation at an offset that its chunks hold."""
    simulated: bool = False
    level: Level | None = None
    """How flux wider than float32 was narrowed, in the formats that can hold such flux."""
    barycentric: bool | None = None
    """Whether its times are those at the solar system's barycentre; None if it does not say."""
    dm: float | None = None
    """The dispersion measure in its header, in pc/cm^3, if there is one."""
    tsamp_s: float | None = None
    """The width of a bin of its rows, if the file states one. It may make them gated."""
    states_bins: bool = False
    """Whether it is known, and not assumed, how much of a rotation a row holds."""
    frame: Frame = field(default_factory=Frame)
    """What it holds, and the site and the position in its header."""
    options: ReadOptions | None = None
    """Those with which it was opened, if it is a single file."""
    joined: Callable[[], Iterator[tuple[Chunk, "Origin"]]] | None = None
    """If it is several files of flux: its chunks, each with where it comes from."""
    source: Source | None = None
    """What its flux is of, once it is an observation among those of an archive."""

    def traced_chunks(self) -> Iterator[tuple[Chunk, "Origin | None"]]:
        """Arrival times have no origin, and nor has the flux of a scenario."""
        if self.joined:
            yield from self.joined()
            return
        for chunk in self.chunks():
            if self.options is None or isinstance(chunk, Arrivals):
                yield chunk, None
            else:
                yield chunk, Origin(self, chunk.offset, Epoch(chunk.mjd, chunk.seconds).as_mjd())


@dataclass(frozen=True)
class Origin:
    """Where a chunk begins in its file, when that file is read alone."""

    file: Recording
    offset: int
    mjd: float


@dataclass(frozen=True)
class Format:
    """One kind of file. Each reader's module has one, and the registry lists them."""

    name: str
    suffixes: tuple[str, ...]
    """In lower case. They decide only when no format recognises the content."""
    recognises: Callable[[bytes], bool]
    """Whether a file that begins with these bytes is of this format."""
    open: Callable[[Path, ReadOptions], Recording]
