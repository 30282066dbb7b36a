"""What stands beside the pulse, so that an artefact is not followed in its place."""

import numpy as np

from monitor.prefilter.search import SIGMA_PER_MAD, SIGNIFICANCE, Sighting
from monitor.records.arrays import Float32s, Floats

_LEAST_LIKE_PART = 0.7


def surroundings(rows: Float32s, centre_bin: float, window_bins: int) -> Floats:
    """The mean rotation, less its level, and blank in the pulse's window."""
    with np.errstate(all="ignore"):
        mean = rows.mean(axis=0).astype(np.float64)
    blank = ~np.isfinite(mean)
    blank[(round(centre_bin) + np.arange(window_bins) - window_bins // 2) % len(mean)] = True
    return np.where(blank, 0.0, mean - (0 if blank.all() else mean[~blank].mean()))


def has_peak(profile: Floats, beta_bins: float) -> bool:
    width = max(1, round(2 * beta_bins))
    sums = profile[: len(profile) // width * width].reshape(-1, width).sum(axis=1)
    sums -= np.median(sums)
    return bool(sums.max() > SIGNIFICANCE * SIGMA_PER_MAD * np.median(np.abs(sums)))


def was_among(sighting: Sighting, earlier: Floats) -> bool:
    """Whether it stood, about as high, in the `earlier` surroundings of the pulse."""
    bins = len(sighting.profile)
    there = earlier.take(int(sighting.centre_bin) + np.arange(bins) - bins // 2, mode="wrap")
    shape = sighting.profile - sighting.profile.mean()
    return bool(shape @ there > _LEAST_LIKE_PART * shape @ shape)
