"""Prepare rotations for saving: arrange their polarisations, and average their bins to fit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from monitor.records.arrays import Float32s
from monitor.records.rotations import Block
from monitor.records.stokes import npol_of
from monitor.records.timing import Frame


@dataclass(frozen=True)
class Setup:
    """A set-up is what all the rotations of one file have in common."""

    source: str
    frame: Frame
    simulated: bool
    npol: int
    nbin: int
    """The rotations came with this many bins, before any averaging."""
    gated_tsamp_s: float | None
    segment: int
    era: int
    """The era is that of `Catalogue.era`."""


def products_of(blocks: Sequence[Block]) -> Float32s:
    """Return a new array of rotations by polarisations by bins: I alone, AA and BB, or IQUV."""
    npol = npol_of(blocks[0].stokes)
    rows = sum(len(block.flux) for block in blocks)
    products = np.empty((rows, npol, blocks[0].flux.shape[1]), np.float32)
    np.concatenate([block.flux for block in blocks], out=products[:, 0])
    if stokes := [block.stokes for block in blocks if block.stokes is not None]:
        np.concatenate(stokes, axis=1, out=products[:, 1:].swapaxes(0, 1))
    if npol == 2:
        products[:, 1] = (products[:, 0] - products[:, 1]) / 2
        products[:, 0] -= products[:, 1]
    return products


def blank_damage(products: Float32s) -> Float32s:
    """Replace each value that is not finite in place, and return each rotation's weight.

    A hole in the flux could pass for a null, so a rotation that has one gets no weight.
    """
    weights = np.ones(len(products), np.float32)
    summed = 2 if products.shape[1] == 2 else 1
    for row, pol in np.argwhere(~np.isfinite(products).all(axis=2)):
        profile = products[row, pol]
        sound = np.isfinite(profile)
        profile[~sound] = np.median(profile[sound]) if sound.any() else 0
        if pol < summed:
            weights[row] = 0
    return weights


def averaged(products: Float32s, nbin: int) -> Float32s:
    """Return the mean flux in each of `nbin` equal bins. An old bin may be split between two."""
    given = products.shape[2]
    if nbin == given:
        return products
    whole, remainder = np.divmod(np.arange(1, nbin + 1) * given - 1, nbin)
    overshoot = 1 - (remainder + 1) / nbin
    integral = products.cumsum(axis=2, dtype=np.float64)[..., whole]
    integral -= overshoot * products[..., whole]
    return np.asarray(np.diff(integral, prepend=0) * (nbin / given), np.float32)
