"""Shift the channels of folded rows in phase, as when uneven frequencies are made even."""

from collections.abc import Callable, Iterator
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from monitor.records.arrays import Float32s, Floats, Integers

# A smaller shift is not worth its cost, and may be no more than the rounding of DAT_FREQ.
_LEAST_SHIFT_BINS = 0.02


class Moved(NamedTuple):
    """The channels of this row have been shifted in phase to suit the band's even frequencies."""

    offset: int
    flux: Float32s
    bins: Integers | None
    """The shift made each channel later by this many bins. None means that no channel moved."""


def phase_shifted(flux: Float32s, turns: Floats) -> Float32s:
    return phase_shifter(turns, flux.shape[1])(flux)


def phase_shifter(turns: Floats, nbin: int) -> Callable[[Float32s], Float32s]:
    """Return a function that delays each channel of a row by its number of turns.

    Flux that passes the row's end comes in at its start.
    """
    moved = np.abs(turns) * nbin > _LEAST_SHIFT_BINS
    if not moved.any():
        return lambda flux: flux
    with np.errstate(all="ignore"):
        phases = np.exp(-2j * np.pi * turns[moved, None] * np.arange(nbin // 2 + 1))

    def shift(flux: Float32s) -> Float32s:
        # With its level taken out, a dead channel stays exactly flat.
        levels = flux[moved, :1]
        flux = flux.copy()
        with np.errstate(all="ignore"):
            flux[moved] = np.fft.irfft(np.fft.rfft(flux[moved] - levels) * phases, nbin) + levels
        return flux

    return shift


def bins_of(turns: Floats, nbin: int) -> Integers | None:
    """Round shifts to whole bins, of at most one row, or return None if they are all 0."""
    bins = np.asarray(np.rint(turns.clip(-1, 1) * nbin), np.int64)
    return bins if bins.any() else None


def unwrapped(rows: Iterator[Moved]) -> Iterator[Float32s]:
    """Yield each row's flux, with bins that a shift wrapped moved to the row where they belong.

    Beside a gap the bins stay, which is wrong only if the shift takes the pulse itself past the
    end.
    """
    for (before, row), (_, after) in pairwise(pairwise(chain([None], rows, [None]))):
        assert row
        flux = row.flux
        nbin = flux.shape[1]
        for other, step in ((before, -1), (after, 1)):
            if other and other.offset == row.offset + step and other.bins is not None:
                source = np.arange(nbin) - other.bins[:, None]
                wrapped = (source // nbin == step) & np.isfinite(other.flux + flux)
                flux = np.where(wrapped, other.flux, flux)
        yield flux
