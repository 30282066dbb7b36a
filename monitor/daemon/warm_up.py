"""Loading or compiling every kernel before the stream starts, so that no event waits for one."""

import numpy as np

from monitor.pipeline import Pipeline
from monitor.records.chunks import Band, Samples
from monitor.settings.schema import Settings

_ROTATIONS, _BINS, _CHANNELS = 200, 256, 4


def warm_up() -> None:
    """Put a simulated pulsar with one null through a pipeline of its own."""
    settings, band = Settings(), Band(_CHANNELS, 1400.0, -0.001)
    pulse = 5 * np.exp(-(((np.arange(_BINS)[:, None] - _BINS / 2) / 3) ** 2))
    flux = np.random.default_rng(0).normal(size=(_ROTATIONS, _BINS, _CHANNELS)) + pulse
    flux[_ROTATIONS // 2] -= pulse
    spectra, pipeline = flux.astype(np.float32).reshape(-1, _CHANNELS), Pipeline(settings)
    stokes = np.array([spectra] * 3)
    pipeline.feed(Samples(0, 0.0, 0, settings.pulsar.period / _BINS, spectra, band, stokes=stokes))
    pipeline.flush()
