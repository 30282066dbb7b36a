"""Arrays made small enough for a plot, and plain enough for JSON."""

import math

import numpy as np

from monitor.records.arrays import DAY_S, Float32s, Floats
from monitor.records.epoch import UNIX_EPOCH_MJD

_MOST_COLUMNS = 160
_SIGMA_PER_MAD = 1.4826


def unix_s(mjd: float) -> float:
    return (mjd - UNIX_EPOCH_MJD) * DAY_S


def number(value: float | None) -> float | None:
    """JSON has neither NaN nor infinity."""
    return float(value) if value is not None and math.isfinite(value) else None


def numbers(values: Floats, decimals: int = 2) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in values.round(decimals).tolist()]


def columns(flux: Floats | Float32s) -> Floats:
    """The means of equal groups of bins, along the last axis. Bins left over go from both ends."""
    bins = flux.shape[-1]
    group = math.ceil(bins / _MOST_COLUMNS)
    kept = flux[..., bins % group // 2 :][..., : bins - bins % group]
    return np.asarray(kept.reshape(*flux.shape[:-1], -1, group).mean(axis=-1, dtype=np.float64))


def column_times_ms(bins: int, bin_s: float) -> Floats:
    """From the middle of the window."""
    return columns(np.arange(bins) - (bins - 1) / 2) * bin_s * 1e3


def noise_of(flux: Floats) -> float:
    """1.48 median|f[i+1] - f[i]| / sqrt(2), which a pulse hardly moves. 1 if there is no noise."""
    steps = np.abs(np.diff(flux))
    steps = steps[steps > 0]
    steps = steps[np.isfinite(steps)]
    return _SIGMA_PER_MAD * float(np.median(steps)) / math.sqrt(2) if len(steps) else 1.0
