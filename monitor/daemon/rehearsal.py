"""Loading or compiling every kernel before the stream starts, so that no event waits for one."""

import numpy as np

from monitor.pipeline import Pipeline
from monitor.records.arrays import DAY_S
from monitor.records.chunks import Arrivals, Band, Samples
from monitor.settings.schema import Settings

_ROTATIONS, _BINS, _CHANNELS = 200, 256, 4
_ARRIVALS = 4000


def rehearse() -> None:
    """Put a simulated pulsar with one null through a pipeline of its own, and then its timing."""
    settings, band = Settings(), Band(_CHANNELS, 1400.0, -0.001)
    pulse = 5 * np.exp(-(((np.arange(_BINS)[:, None] - _BINS / 2) / 3) ** 2))
    flux = np.random.default_rng(0).normal(size=(_ROTATIONS, _BINS, _CHANNELS)) + pulse
    flux[_ROTATIONS // 2] -= pulse
    spectra, pipeline = flux.astype(np.float32).reshape(-1, _CHANNELS), Pipeline(settings)
    pipeline.feed(Samples(0, 0.0, 0, settings.pulsar.period / _BINS, spectra, band))
    pipeline.flush()
    mjd = np.arange(_ARRIVALS) * settings.pulsar.period / DAY_S
    Pipeline(settings).feed(
        Arrivals(mjd, 1e-4 * spectra[:_ARRIVALS, 0].astype(float), settings.pulsar.period)
    )
