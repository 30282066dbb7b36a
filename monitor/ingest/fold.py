"""Fold a time series into single rotations.

Each bin is the mean flux over its own span of time. A sample that straddles two bins, or two
rotations, is shared between them in proportion, so that

    sum(bins) * period / nbin = sum(samples) * tsamp
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from monitor.errors import Rejected
from monitor.ingest.timeline import Grid, Placed
from monitor.jit import kernel
from monitor.records.arrays import DAY_S, Float32s, Floats, Integers, detached
from monitor.records.epoch import Epoch
from monitor.records.stokes import Stokes
from monitor.settings.schema import FEWEST_BINS

_MOST_SAMPLES = 1 << 24
"""A rotation may have this many samples, all of which wait in memory until it is whole."""
# Sharing samples makes the noise of a bin rise and fall with the beat between bins and samples.
# The number of bins keeps that beat shorter than this, so that any window sees the same noise.
_LONGEST_BEAT_BINS = 16
# A rotation that starts this near to a sample's edge starts on it.
_ROUNDING_SAMPLES = 1e-4


class Spin(Protocol):
    """A spin says when each rotation of the pulsar starts, as seen at the telescope."""

    @property
    def identity(self) -> str:
        """Return a name that two spins share only if they number and time rotations alike."""

    @property
    def period_s(self) -> float:
        """Return a typical period, good to 1 part in 1000 at any time."""

    def turn_at(self, time: Epoch) -> int:
        """Return the number of the rotation that is under way."""

    def starts_s(self, first_turn: int, count: int, since: Epoch) -> Floats:
        """Return the seconds after `since` at which some consecutive rotations start."""


@dataclass(frozen=True)
class SteadySpin:
    """A steady spin has a constant period, and its rotation 0 starts at `origin`."""

    origin: Epoch
    period_s: float

    @property
    def identity(self) -> str:
        return repr(self)

    def turn_at(self, time: Epoch) -> int:
        return math.floor(time.seconds_since(self.origin) / self.period_s)

    def start_of(self, turn: int) -> Epoch:
        return self.origin.after(turn * self.period_s)

    def starts_s(self, first_turn: int, count: int, since: Epoch) -> Floats:
        turns = np.arange(first_turn, first_turn + count)
        return turns * self.period_s - since.seconds_since(self.origin)


class Rotations(NamedTuple):
    first_turn: int
    mjd: Floats
    period_s: float
    flux: Float32s
    stokes: Stokes | None = None


@functools.lru_cache(maxsize=8)
def bins_for(period_s: float, tsamp_s: float, max_bins: int) -> int:
    """Return how many bins a rotation is folded into, which is as many as the samples allow."""
    samples = period_s / tsamp_s
    if samples > _MOST_SAMPLES:
        raise Rejected(
            "bins",
            f"a rotation of {period_s:g} s has {samples:.3g} samples, which is too many; "
            "check the period, or average them",
        )
    for nbin in range(min(max_bins, int(samples + 1e-6)), FEWEST_BINS - 1, -1):
        beat = abs(math.remainder(samples / nbin, 1))
        if beat < 1e-12 or beat * _LONGEST_BEAT_BINS >= 1:
            return nbin
    if samples >= FEWEST_BINS:
        return FEWEST_BINS
    raise Rejected(
        "bins",
        f"a rotation of {period_s:g} s has only {samples:.3g} samples, and {FEWEST_BINS} are "
        "needed; check the period, or sample faster",
    )


class Folder:
    """A folder folds the samples of one grid. It leaves out a rotation that lacks any of them."""

    def __init__(self, grid: Grid, spin: Spin, nbin: int) -> None:
        self.grid = grid
        self._spin = spin
        self._nbin = nbin
        self._waiting = np.empty(0, np.float32)
        """This array holds the samples of the rotation under way, perhaps with room for more."""
        self._first = self._stop = -1
        """The waiting samples span the offsets from `_first` to `_stop`."""
        self._turn = 0
        self._wanted = 0
        """The next rotation, `_turn`, needs the samples up to this offset."""
        self._of_planes = [Folder(replace(grid, npol=1), spin, nbin) for _ in range(grid.npol - 1)]

    def feed(self, placed: Placed) -> Rotations | None:
        rotations = self._fold(placed)
        if placed.stokes is None:
            return rotations
        planes = [
            folder._fold(replace(placed, flux=plane))
            for folder, plane in zip(self._of_planes, placed.stokes, strict=True)
        ]
        stokes = np.array([plane.flux for plane in planes if plane])
        return rotations and rotations._replace(stokes=stokes)

    def _fold(self, placed: Placed) -> Rotations | None:
        new = np.asarray(placed.flux)
        if placed.offset != self._stop:
            self._first = placed.offset
            self._wanted = 0
            turn = self._spin.turn_at(self.grid.time_of(placed.offset))
            self._turn = turn + int(np.searchsorted(self._edges(turn, 3), placed.offset))
        held = placed.offset - self._first
        self._stop = placed.offset + len(new)
        if self._stop < self._wanted:
            self._hold(held, new)
            return None

        turn = self._turn
        last = self._spin.turn_at(self.grid.time_of(self._stop))
        edges = self._edges(turn, max(last - turn, 0) + 3)
        count = max(0, int(np.searchsorted(edges, self._stop, side="right")) - 1)
        samples = np.concatenate([self._waiting[:held], new]) if held else new
        whole = np.floor(edges).astype(np.int64)
        flux = np.empty((count, self._nbin), np.float32)
        fold(samples, whole - self._first, edges - whole, flux)

        kept = min(int(whole[count]), self._stop)
        self._waiting = detached(samples[kept - self._first :])
        self._first = kept
        self._turn = turn + count
        self._wanted = math.ceil(edges[count + 1])
        if count == 0:
            return None
        start = self.grid.start
        mjd = start.mjd + (start.seconds + edges[:count] * self.grid.step_s) / DAY_S
        return Rotations(turn, mjd, self._spin.period_s, flux)

    def _hold(self, held: int, flux: Float32s) -> None:
        """Keep samples in one array, as a list of very short chunks would be many times as big."""
        if len(self._waiting) < held + len(flux):
            earlier = self._waiting
            self._waiting = np.empty(self._wanted - self._first, np.float32)
            self._waiting[:held] = earlier[:held]
        self._waiting[held : held + len(flux)] = flux

    def _edges(self, first_turn: int, count: int) -> Floats:
        """Return the offsets, with their fractions, at which some rotations start."""
        edges = self._spin.starts_s(first_turn, count, self.grid.start) / self.grid.step_s
        nearest = np.rint(edges)
        return np.where(np.abs(edges - nearest) < _ROUNDING_SAMPLES, nearest, edges)


@kernel
def fold(samples: Float32s, whole: Integers, fraction: Floats, flux: Float32s) -> None:
    """Fill each row r with the samples from whole[r] + fraction[r] to those of r + 1."""
    nbin = flux.shape[1]
    for r in range(len(flux)):
        source = samples[whole[r] :]
        row = flux[r]
        length = whole[r + 1] - whole[r] + fraction[r + 1]
        width = (length - fraction[r]) / nbin
        if width == 1 and fraction[r] == 0:
            for b in range(nbin):
                row[b] = source[b]
            continue
        start = fraction[r]
        first = np.uint64(1)
        left = (1 - start) * source[0]  # This is left of the sample before `first`.
        for b in range(nbin):
            high = min(start + (b + 1) * width, length)
            stop = np.uint64(math.ceil(high))
            total = left
            while first < stop:
                total = total + source[first]
                first = first + np.uint64(1)
            left = (stop - high) * source[stop - np.uint64(1)] if stop > high else 0.0
            row[b] = (total - left) / width
