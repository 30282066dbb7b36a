"""Sum polarised channels, with the total intensity's weights and without Faraday rotation:

    Q + iU = sum over channels c of weight_c (Q_c + iU_c) exp(-2i RM (lambda_c^2 - lambda_top^2))

Each channel first loses its level, so that a change of weight puts no step in the baseline.
"""

from collections.abc import Iterator

import numpy as np

from monitor.ingest.filterbank.bandpass import LEVEL, WEIGHT
from monitor.ingest.filterbank.medians import column_medians
from monitor.records.arrays import Flags, Float32s, Floats

_LIGHT_M_MHZ = 299.792458


def derotation(mhz: Floats, rm: float, planes: int) -> Float32s:
    """Return the share that each sum takes of each plane, by sums, planes and channels."""
    shares = np.repeat(np.eye(planes, dtype=np.float32)[..., None], len(mhz), axis=2)
    if planes == 3:  # AA - BB alone cannot be derotated.
        angles = 2 * rm * _LIGHT_M_MHZ**2 * (mhz**-2.0 - mhz.max() ** -2.0)
        shares[0, 0] = shares[1, 1] = np.cos(angles)
        shares[0, 1] = np.sin(angles)
        shares[1, 0] = -np.sin(angles)
    return shares


def levellings_of_plane(
    slot_means: Float32s, whole: Flags, of_intensity: Float32s, shares: Float32s
) -> Iterator[tuple[int, Float32s]]:
    """Yield each sum that takes a share of one plane, with the levellings that give it."""
    blocks = len(of_intensity)
    levellings = np.zeros_like(of_intensity)
    by_block = zip(levellings, np.split(slot_means, blocks), np.split(whole, blocks), strict=True)
    for levelling, means, used in by_block:
        if used.any():
            levelling[LEVEL] = column_medians(means, used)
    for index, share in enumerate(shares):
        if share.any():
            levellings[:, WEIGHT] = of_intensity[:, WEIGHT] * share
            yield index, levellings
