"""The self-test's stimulus: a real rotation with its pulse dimmed, and its noise as it was."""

import math

import numpy as np

from monitor.prefilter.gated_noise import flanks_of
from monitor.records.arrays import Float32s, Floats


def dimmed_row(
    row: Float32s, measurement: np.void, window: Float32s, snr: float
) -> Float32s | None:
    """A copy of the row with this S/N, and its window in the middle; None if it is not sound.

    Scaling the window by k scales its noise too, so sqrt(1 - k^2) of off-pulse noise is added.
    """
    bins = len(window)
    start = int(measurement["window_start"])
    row = np.roll(row, -start)
    place = bins if start + 2 * bins <= len(row) else len(row) - bins
    noise = row[place : place + bins].astype(np.float64)
    if not _is_sound(noise, measurement):
        return None
    row[:bins] = _dimmed(window, window.mean(dtype=np.float64), snr / measurement["snr"], noise)
    return np.roll(row, (len(row) - bins) // 2)


def dimmed_gate(
    row: Float32s, measurement: np.void, bins: int, flanks: np.void, snr: float
) -> Float32s | None:
    """The same for a gated row, which is not turned. Its flanks give the noise, over and over."""
    start = int(measurement["window_start"])
    first, early, late, stop = flanks_of(
        len(row), start + flanks["pulse_first"], start + flanks["pulse_stop"], bins
    )
    noise = row[np.r_[first:early, late:stop]].astype(np.float64)
    if not _is_sound(noise, measurement):
        return None
    row = row.copy()
    level = noise.mean()
    noise = np.resize(np.concatenate([noise - level, level - noise]), late - early)
    row[early:late] = _dimmed(row[early:late], level, snr / measurement["snr"], noise)
    return row


def _is_sound(noise: Floats, measurement: np.void) -> bool:
    return bool(np.isfinite(noise).all() and noise.std() <= 2 * math.exp(measurement["ln_noise"]))


def _dimmed(flux: Float32s, level: np.float64, kept: float, noise: Floats) -> Floats:
    return np.asarray(
        level + kept * (flux - level) + math.sqrt(1 - kept**2) * (noise - noise.mean())
    )
