"""What enters the pipeline: a chunk is one message of a stream, or one piece of a file."""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from monitor.records.arrays import Float32s, Floats, Table
from monitor.records.raw_spectra import Scaled
from monitor.records.stokes import Stokes, stokes_of_rows

OBSERVATION_GAP_S = 600.0
"""Data after a longer gap is a new observation, in which the pulse is learned anew."""

# In s MHz^2 cm^3 / pc: the conventional value, with which catalogues' DMs are defined.
_DISPERSION = 1 / 2.41e-4

FEWEST_GATED_BINS = 16
"""A gated row holds only a part of its rotation. Fewer bins cannot hold both a pulse and the
noise by which it is measured."""
# A `tsamp` of three digits misses the period by less.
_WHOLE_TOLERANCE = 0.01
# A few times the model's least width. A narrower gate is a mistake of unit.
_NARROWEST_TURNS = 0.003


@dataclass(frozen=True)
class Band:
    """Evenly spaced channels. Flux that has them may be 8-bit integers, to keep it small."""

    nchan: int
    fch1_mhz: float
    """The centre of the first channel."""
    foff_mhz: float
    """From one channel to the next; negative if the band falls."""
    dedispersed: bool = False
    """Whether the delays between the channels have been removed."""
    rm: float | None = None
    """The rotation measure, if the data states it. It is 0 if Faraday rotation has been removed."""

    @property
    def middle_mhz(self) -> float:
        return self.fch1_mhz + self.foff_mhz * (self.nchan - 1) / 2

    def frequencies_mhz(self) -> Floats:
        return self.fch1_mhz + self.foff_mhz * np.arange(self.nchan, dtype=np.float64)


def dispersion_delay_s(dm: float, mhz: Floats) -> Floats:
    """How long after the highest frequency a pulse reaches each: DM (f^-2 - top^-2) / 2.41e-4."""
    return np.asarray(_DISPERSION * dm * (mhz**-2.0 - np.max(mhz) ** -2.0)).clip(0)


def whole_delay_s(dm: float, mhz: Floats) -> Floats:
    """The same after an infinite frequency, for which 0 stands."""
    return np.asarray(_DISPERSION * dm / np.where(mhz > 0, mhz, np.inf) ** 2)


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
    band: Band | None = None
    """With one, the flux has a last axis of channels."""
    simulated: bool = False
    tsamp_s: float | None = None
    """The width of a bin if the rows are gated, and otherwise None. Times are of the first bin."""
    source: str = ""
    """The name of what was observed, if the sender gives one."""
    stokes: Stokes | None = None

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
    flux: Float32s | Scaled
    band: Band | None = None
    """With one, the flux has a last axis of channels."""
    simulated: bool = False
    source: str = ""
    """The name of what was observed, if the sender gives one."""
    pause_s: float = 0.0
    """How long the sender may now be silent, though its data will go on without a gap."""
    stokes: Stokes | None = None

    @property
    def step_s(self) -> float:
        """The time from one `offset` to the next."""
        return self.tsamp_s


TOA = np.dtype(
    [
        ("remainder_s", "f8"),  # What a float64 MJD could not hold, and the file's corrections.
        ("offset_turns", "f8"),  # A correction that needs the period. It makes the TOA later.
        ("mhz", "f8"),  # 0 stands for an infinite frequency.
        ("dedispersed", "?"),  # Whether the delay of the pulsar's DM is already out.
        ("system", "i8"),  # Its index among those of the Frame.
    ]
)


@dataclass(frozen=True)
class Arrivals:
    """Residuals or TOAs, in time order, with no flux."""

    mjd: Floats
    residual_s: Floats
    """Observed minus predicted, so a spin-up makes it fall. NaN for TOAs."""
    period_s: float | None
    """That of the rows, if each is a single pulse."""
    error_s: Floats | None = None
    toas: Table | None = None
    """Of dtype TOA."""


FluxChunk = Pulses | Samples
Chunk = Pulses | Samples | Arrivals
_Flux = TypeVar("_Flux", bound=FluxChunk)


def part_of(chunk: _Flux, first: int, stop: int | None = None) -> _Flux:
    """Some of its samples or rotations, at their own time."""
    flux: Any = chunk.flux[first:stop]
    seconds = chunk.seconds + first * chunk.step_s
    offset = chunk.offset + first
    stokes = stokes_of_rows(chunk.stokes, first, stop)
    return replace(chunk, seconds=seconds, offset=offset, flux=flux, stokes=stokes)


def gated_tsamp_s(tsamp_s: float | None, nbin: int, period_s: float) -> float | None:
    """`tsamp_s` if such rows are gated, and None if they are whole rotations.

    Raises ValueError, with the cause, if they can be neither.
    """
    if tsamp_s is None:
        return None
    row_s = nbin * tsamp_s
    if abs(row_s - period_s) <= max(_WHOLE_TOLERANCE * period_s, min(tsamp_s, period_s / nbin)):
        return None
    if _NARROWEST_TURNS * period_s <= row_s < period_s:
        return tsamp_s
    part = "longer than" if row_s > period_s else f"under {_NARROWEST_TURNS:.1%} of"
    raise ValueError(
        f"{nbin} bins of {tsamp_s:g} s last {row_s:.4g} s, "
        f"which is {part} the period of {period_s:g} s"
    )


def bin_width_s(tsamp_s: float | None, nbin: int, period_s: float) -> float:
    return tsamp_s or period_s / nbin


def bins_per_turn(tsamp_s: float | None, nbin: int, period_s: float) -> float:
    return period_s / tsamp_s if tsamp_s else nbin
