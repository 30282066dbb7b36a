"""Moving the channels of folded rows in phase, as to bring uneven frequencies to even ones."""

from collections.abc import Callable, Iterator
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from monitor.records.arrays import Float32s, Floats, Integers

# A smaller turn is not worth its cost, and may be no more than the rounding of DAT_FREQ.
_LEAST_TURN_BINS = 0.02


class Moved(NamedTuple):
    """A row whose channels have been turned to the band's even frequencies."""

    offset: int
    flux: Float32s
    bins: Integers | None
    """How much later each channel is for it, if any is."""


def turned(flux: Float32s, turns: Floats) -> Float32s:
    return turning(turns, flux.shape[1])(flux)


def turning(turns: Floats, nbin: int) -> Callable[[Float32s], Float32s]:
    """Makes each channel later by its turns. What passes the row's end comes in at its start."""
    moved = np.abs(turns) * nbin > _LEAST_TURN_BINS
    if not moved.any():
        return lambda flux: flux
    with np.errstate(all="ignore"):
        phases = np.exp(-2j * np.pi * turns[moved, None] * np.arange(nbin // 2 + 1))

    def turn(flux: Float32s) -> Float32s:
        # With its level taken out, a dead channel stays exactly flat.
        levels = flux[moved, :1]
        flux = flux.copy()
        with np.errstate(all="ignore"):
            flux[moved] = np.fft.irfft(np.fft.rfft(flux[moved] - levels) * phases, nbin) + levels
        return flux

    return turn


def bins_of(turns: Floats, nbin: int) -> Integers | None:
    """A channel can be moved as far as the next row."""
    bins = np.asarray(np.rint(turns.clip(-1, 1) * nbin), np.int64)
    return bins if bins.any() else None


def unwrapped(rows: Iterator[Moved]) -> Iterator[Float32s]:
    """Hand the bins that a move took past a row's end to the row in which they belong.

    Beside a gap they stay, which is wrong only if the move takes the pulse itself past the end.
    """
    for (before, row), (_, after) in pairwise(pairwise(chain([None], rows, [None]))):
        assert row
        flux = row.flux
        nbin = row.flux.shape[1]
        for other, step in ((before, -1), (after, 1)):
            if other and other.offset == row.offset + step and other.bins is not None:
                source = np.arange(nbin) - other.bins[:, None]
                wrapped = (source // nbin == step) & np.isfinite(other.flux + flux)
                flux = np.where(wrapped, other.flux, flux)
        yield flux
