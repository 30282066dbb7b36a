"""Define the pipeline's input. A chunk is one message of a stream, or one piece of a file."""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from monitor.records.arrays import Float32s, Floats, Table
from monitor.records.epoch import Epoch
from monitor.records.raw_spectra import Scaled
from monitor.records.stokes import Stokes, stokes_of_rows

OBSERVATION_GAP_S = 600.0
"""Data after a longer gap is a new observation, in which the pulse is learned anew."""

# Catalogues define their DMs with this conventional constant, in s MHz^2 cm^3 / pc.
_DISPERSION = 1 / 2.41e-4

FEWEST_GATED_BINS = 16
"""A gated row holds only a part of its rotation. Fewer bins cannot hold both a pulse and the
noise by which it is measured."""
# A row within this fraction of the period is whole, which allows for a `tsamp` of three digits.
_WHOLE_TOLERANCE = 0.01
# This is a few times the model's least width. A narrower gate must be a mistake of unit.
_NARROWEST_TURNS = 0.003


@dataclass(frozen=True)
class Band:
    """A band has evenly spaced channels. Flux with channels may be 8-bit integers, to save room."""

    nchan: int
    fch1_mhz: float
    """The first channel is centred on this frequency."""
    foff_mhz: float
    """The step from one channel to the next is negative if the frequencies fall."""
    dedispersed: bool = False
    """A band is dedispersed if the delays between its channels have been removed."""
    rm: float | None = None
    """The data states this rotation measure, if any. It is 0 once Faraday rotation is removed."""

    @property
    def middle_mhz(self) -> float:
        return self.fch1_mhz + self.foff_mhz * (self.nchan - 1) / 2

    def frequencies_mhz(self) -> Floats:
        return self.fch1_mhz + self.foff_mhz * np.arange(self.nchan, dtype=np.float64)


def dispersion_delay_s(dm: float, mhz: Floats) -> Floats:
    """Return each frequency's delay after the highest: DM (f^-2 - top^-2) / 2.41e-4."""
    return np.asarray(_DISPERSION * dm * (mhz**-2.0 - np.max(mhz) ** -2.0)).clip(0)


def whole_delay_s(dm: float, mhz: Floats) -> Floats:
    """Return each frequency's delay after an infinite frequency, which is written as 0 MHz."""
    return np.asarray(_DISPERSION * dm / np.where(mhz > 0, mhz, np.inf) ** 2)


@dataclass(frozen=True)
class _InStream:
    """Every chunk of flux has a time, and a place in its stream."""

    mjd: int
    """The first rotation or sample starts on this day, `seconds` after midnight."""
    seconds: float
    offset: int
    """The stream had this many rotations or samples before the chunk, including the lost ones."""

    @property
    def start(self) -> Epoch:
        return Epoch(self.mjd, self.seconds)


@dataclass(frozen=True)
class Pulses(_InStream):
    """This chunk holds consecutive rotations that are already folded."""

    period_s: float
    flux: Float32s
    """The flux is rotations by bins. A row that is all NaN is a lost rotation."""
    band: Band | None = None
    """If there is a band, the flux has a last axis of channels."""
    simulated: bool = False
    tsamp_s: float | None = None
    """Gated rows have bins this wide, and are timed by their first bin. Whole rows have None."""
    source: str = ""
    """The source is the sender's name for what was observed, or is empty."""
    stokes: Stokes | None = None

    @property
    def step_s(self) -> float:
        """Return the time from one `offset` to the next."""
        return self.period_s


@dataclass(frozen=True)
class Samples(_InStream):
    """This chunk holds consecutive samples of a time series."""

    tsamp_s: float
    flux: Float32s | Scaled
    band: Band | None = None
    """If there is a band, the flux has a last axis of channels."""
    simulated: bool = False
    source: str = ""
    """The source is the sender's name for what was observed, or is empty."""
    pause_s: float = 0.0
    """The sender may now be silent for this long, though its data will go on without a gap."""
    stokes: Stokes | None = None

    @property
    def step_s(self) -> float:
        """Return the time from one `offset` to the next."""
        return self.tsamp_s


TOA = np.dtype(
    [
        ("remainder_s", "f8"),  # This holds what a float64 MJD lost, and the file's corrections.
        ("offset_turns", "f8"),  # This correction makes the TOA later by so many periods.
        ("mhz", "f8"),  # An infinite frequency is written as 0.
        ("dedispersed", "?"),  # This is true if the dispersion delay is already removed.
        ("system", "i8"),  # This is an index into `Frame.systems`.
    ]
)


@dataclass(frozen=True)
class Arrivals:
    """This chunk holds residuals or TOAs in time order, with no flux."""

    mjd: Floats
    residual_s: Floats
    """A residual is observed minus predicted, so a spin-up makes it fall. For TOAs it is NaN."""
    period_s: float | None
    """The period is given only if each row is a single pulse."""
    error_s: Floats | None = None
    toas: Table | None = None
    """The table of TOAs has the dtype TOA."""


FluxChunk = Pulses | Samples
Chunk = Pulses | Samples | Arrivals
_Flux = TypeVar("_Flux", bound=FluxChunk)


def part_of(chunk: _Flux, first: int, stop: int | None = None) -> _Flux:
    """Return the samples or rotations `first:stop` of a chunk, with their own time and offset."""
    flux: Any = chunk.flux[first:stop]
    seconds = chunk.seconds + first * chunk.step_s
    offset = chunk.offset + first
    stokes = stokes_of_rows(chunk.stokes, first, stop)
    return replace(chunk, seconds=seconds, offset=offset, flux=flux, stokes=stokes)


def gated_tsamp_s(tsamp_s: float | None, nbin: int, period_s: float) -> float | None:
    """Return `tsamp_s` if rows of `nbin` bins are gated, and None if they are whole rotations.

    Raise ValueError, with the cause, if they can be neither.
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
