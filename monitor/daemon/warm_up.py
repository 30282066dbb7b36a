"""Load or compile every kernel before the stream starts, so that no event waits for one."""

import numpy as np

from monitor.network.bulletin import ROW, Bookmark, Bulletin, Heartbeat
from monitor.network.stage import Network
from monitor.pipeline import Pipeline
from monitor.records.arrays import DAY_S
from monitor.records.chunks import Band, Samples
from monitor.records.rotations import Status
from monitor.settings.schema import Settings

_ROTATIONS = 200
_BINS = 256
_CHANNELS = 4


def warm_up() -> None:
    """Put a simulated pulsar with one null through a pipeline of its own."""
    settings = Settings()
    band = Band(_CHANNELS, 1400.0, -0.001)
    pulse = 5 * np.exp(-(((np.arange(_BINS)[:, None] - _BINS / 2) / 3) ** 2))
    flux = np.random.default_rng(0).normal(size=(_ROTATIONS, _BINS, _CHANNELS)) + pulse
    flux[_ROTATIONS // 2] -= pulse
    spectra = flux.astype(np.float32).reshape(-1, _CHANNELS)
    pipeline = Pipeline(settings)
    stokes = np.array([spectra] * 3)
    pipeline.feed(Samples(0, 0.0, 0, settings.pulsar.period / _BINS, spectra, band, stokes=stokes))
    pipeline.flush()


def warm_up_network() -> None:
    """Put a few simulated rotations, some of them nulls, through a network of their own."""
    settings = Settings()
    rows = np.zeros(_ROTATIONS, ROW)
    rows["pulse"] = np.arange(len(rows))
    rows["period_s"] = settings.pulsar.period
    rows["mjd"] = rows["pulse"] * settings.pulsar.period / DAY_S
    rows["live"] = 1
    rows["status"][::2] = Status.FULL_NULL
    network = Network(settings, ["dish"])
    network.receive("dish", Bulletin(Heartbeat(), Bookmark(), False, rows))
    network.step(network.next_end_s)
