"""What enters the pipeline: a chunk is one message of a stream, or one piece of a file."""

from dataclasses import dataclass

from monitor.records.arrays import Float32s, Floats


@dataclass(frozen=True)
class Pulses:
    """Consecutive rotations, already folded."""

    mjd: int
    """The day in which, with `seconds`, the first rotation starts."""
    seconds: float
    offset: int
    """Rotations of the stream before this chunk, lost ones too."""
    period_s: float
    flux: Float32s
    """Rotations by bins. A row that is all NaN is a lost rotation."""

    @property
    def step_s(self) -> float:
        """The time from one `offset` to the next."""
        return self.period_s


@dataclass(frozen=True)
class Samples:
    """Consecutive samples of a time series."""

    mjd: int
    """The day in which, with `seconds`, the first sample starts."""
    seconds: float
    offset: int
    """Samples of the stream before this chunk, lost ones too."""
    tsamp_s: float
    flux: Float32s

    @property
    def step_s(self) -> float:
        """The time from one `offset` to the next."""
        return self.tsamp_s


@dataclass(frozen=True)
class Arrivals:
    """Arrival times of single pulses, in time order, with no flux."""

    mjd: Floats
    residual_s: Floats
    """Observed minus predicted, so a spin-up makes it fall."""
    period_s: float


FluxChunk = Pulses | Samples
Chunk = Pulses | Samples | Arrivals
