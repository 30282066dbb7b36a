"""The self-test's stimulus: a real rotation with its pulse dimmed, and its noise as it was."""

import math

import numpy as np

from monitor.records.arrays import Float32s


def dimmed_row(
    row: Float32s, measurement: np.void, window: Float32s, snr: float
) -> Float32s | None:
    """A copy of the row with this S/N, and its window in the middle; None if it is not sound.

    Scaling the window by k scales its noise too, so sqrt(1 - k^2) of off-pulse noise is added.
    """
    bins, start = len(window), int(measurement["window_start"])
    row = np.roll(row, -start)
    place = bins if start + 2 * bins <= len(row) else len(row) - bins
    noise = row[place : place + bins].astype(np.float64)
    if not np.isfinite(noise).all() or noise.std() > 2 * math.exp(measurement["ln_noise"]):
        return None
    kept, level = snr / measurement["snr"], window.mean(dtype=np.float64)
    row[:bins] = level + kept * (window - level) + math.sqrt(1 - kept**2) * (noise - noise.mean())
    return np.roll(row, (len(row) - bins) // 2)
