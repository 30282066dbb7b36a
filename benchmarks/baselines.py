"""What the product is set beside: the least that any program must do, and the usual way."""

from pathlib import Path

import numpy as np
from scipy.signal import fftconvolve

from monitor.jit import kernel
from monitor.records.arrays import Float32s
from monitor.simulator.scenario import Scenario
from monitor.simulator.telescope import observe

NBIN = 8192
BLOCK_ROTATIONS = 128


def simulated_vela(rotations: int) -> Float32s:
    scenario = Scenario(nbin=NBIN, lost_fraction=0)
    scenario = scenario.model_copy(update={"duration_s": rotations * scenario.period_s})
    return np.concatenate([chunk.flux for chunk in observe(scenario)])


def blocks_of(flux: Float32s) -> list[Float32s]:
    return np.split(flux, len(flux) // BLOCK_ROTATIONS)


@kernel
def read_and_sum(values: Float32s) -> float:
    total = np.float32(0)
    for i in range(len(values)):
        total += values[i]
    return total


def read_file(path: Path) -> None:
    """The quickest read that there is: into one small buffer, again and again."""
    buffer = np.empty(1 << 22, np.uint8)
    with path.open("rb", buffering=0) as file:
        while file.readinto(buffer):
            pass


def scipy_matched_filter(flux: Float32s) -> None:
    """S/N and arrival bin of each rotation, by FFT, with the mean pulse as the template."""
    template = flux[:BLOCK_ROTATIONS].mean(axis=0)[NBIN * 2 // 5 : NBIN * 3 // 5]
    template /= np.linalg.norm(template)
    for block in blocks_of(flux):
        centred = block - block.mean(axis=1, keepdims=True)
        output = fftconvolve(centred, template[None, ::-1], mode="same", axes=1)
        snr = output.max(axis=1) / block[:, : NBIN // 4].std(axis=1)
        assert np.median(snr) > 10
        assert abs(np.median(output.argmax(axis=1)) - NBIN / 2) < 50
