"""Loading or compiling every kernel before the stream starts, so that no event waits for one."""

import numpy as np

from monitor.pipeline import Pipeline
from monitor.records.chunks import Samples
from monitor.settings.schema import Settings

_ROTATIONS, _BINS = 400, 256


def rehearse() -> None:
    """Put a simulated pulsar with one null through a pipeline of its own."""
    settings = Settings()
    pulse = 10 * np.exp(-(((np.arange(_BINS) - _BINS / 2) / 3) ** 2))
    flux = np.random.default_rng(0).normal(size=(_ROTATIONS, _BINS)) + pulse
    flux[_ROTATIONS // 2] -= pulse
    pipeline = Pipeline(settings)
    pipeline.feed(
        Samples(0, 0.0, 0, settings.pulsar.period / _BINS, flux.astype(np.float32).ravel())
    )
    pipeline.flush()
