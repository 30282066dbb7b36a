import numpy as np
import pytest

from monitor.simulator.scenario import Scenario
from monitor.simulator.telescope import observe


@pytest.fixture
def flux_of():
    """Rotations by bins, lost ones as NaN: of a small and steady Vela, unless told otherwise."""

    def simulate(**keys):
        steady = {"nbin": 512, "duration_s": 10, "jitter_s": 0, "modulation": 0, "lost_fraction": 0}
        scenario = Scenario(**steady | keys)
        flux = np.full((scenario.rotations, scenario.nbin), np.nan, np.float32)
        for chunk in observe(scenario):
            flux[chunk.offset : chunk.offset + len(chunk.flux)] = chunk.flux
        return flux

    return simulate


@pytest.fixture
def signal_of(flux_of):
    """The pulsar alone: the same seed without it has the same noise."""
    return lambda **keys: flux_of(**keys) - flux_of(**keys | {"snr": 0, "events": []})


@pytest.fixture
def centroids_of(signal_of):
    """The mean phase of the pulsar's flux in each row."""

    def centroids(**keys):
        signal = signal_of(**keys)
        return signal @ np.linspace(0, 1, signal.shape[1], endpoint=False) / signal.sum(axis=1)

    return centroids
