"""Work out what a file's polarisation products are, and which the user wants read."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.formats.base.sign import pieces_along
from monitor.formats.base.spectra import Packing
from monitor.formats.recording import ReadOptions
from monitor.records.chunks import Band
from monitor.records.stokes import Basis, Mixture, mixtures_of
from monitor.settings.band import MOST_RM

# A rotation is cut into this many bins. The pulse is taken to last for two of them, and to have
# gone after the lag.
_TURN_BINS = 180
_LAG_BINS = 8
_PIECE_VALUES = 1 << 20
_SURE_SIGMA = 5.0
# Noise may take a few values of one rescaled power below 0, and none of the other.
_STRAY_VALUES = 20


def mixtures_for(
    pol_type: str, products: int, stated_basis: str, options: ReadOptions
) -> tuple[Mixture, ...]:
    """Return the mixtures to read. Fewer than four products give only the total intensity."""
    stated: Basis = "circular" if stated_basis.upper().startswith("CIR") else "linear"
    mixtures = mixtures_of(pol_type if products > 1 else "I", options.basis or stated)
    return mixtures if options.polarised and len(mixtures) == products == 4 else mixtures[:1]


def with_rm(
    band: Band | None, mixtures: Sequence[Mixture], rm: float, is_removed: bool = False
) -> Band | None:
    """Return the band with a header's rotation measure, which is 0 where it is unknown."""
    if band and len(mixtures) > 1 and (is_removed or 0 < abs(rm) <= MOST_RM):
        return replace(band, rm=0.0 if is_removed else rm)
    return band


def guess_pol_type(path: Path, position: int, packing: Packing, count: int, turn: float) -> str:
    """Take four unnamed products for AA, BB, CR and CI, unless their values rule that out.

    `turn` is the number of spectra in a rotation. A power is not negative beside one that is
    positive, and a pulse has AA BB >= CR^2 + CI^2, which is given room for unequal scaling.
    """
    excesses = []
    for values in pieces_along(path, position, packing, count, _PIECE_VALUES):
        if np.count_nonzero(values[:, 1] < 0) > _STRAY_VALUES and not np.any(values[:, 0] < 0):
            return "IQUV"
        excesses.append(_excess_of_cross_terms(values, max(1, int(turn / _TURN_BINS))))
    excess = np.concatenate(excesses)
    return "IQUV" if excess.sum() > _SURE_SIGMA * np.linalg.norm(excess) else "AABBCRCI"


@np.errstate(all="ignore")
def _excess_of_cross_terms(values: NDArray[Any], spectra_in_bin: int) -> NDArray[Any]:
    """Return (CR^2 + CI^2) / 4 - AA BB for each bin, in units of each product's noise.

    Each factor is a difference, which leaves out the baseline. The two factors are from adjacent
    bins, which leaves out the noise.
    """
    bins = len(values) // spectra_in_bin
    if bins < 2 * _LAG_BINS:
        return np.empty(0)
    binned = values[: bins * spectra_in_bin].reshape(bins, -1, *values.shape[1:])
    flux = binned.sum(axis=1, dtype=np.float32)
    rises = flux[_LAG_BINS:] - flux[:-_LAG_BINS]
    rises /= np.quantile(np.abs(rises), 0.75, axis=0)
    a, b, real, imaginary = np.moveaxis(np.nan_to_num(rises, posinf=0, neginf=0), 1, 0)
    crossed = real[1:] * real[:-1] + imaginary[1:] * imaginary[:-1]
    return np.asarray((crossed / 4 - a[1:] * b[:-1]).sum(axis=1))
