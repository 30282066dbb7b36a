"""Independent random numbers for each part of a simulation.

Adding an event or a fault to a scenario thus leaves the rest of its data as it was.
"""

from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    """Renumbering these would change the data of every seed."""

    JITTER = 0
    ENERGY = 1
    LOSS = 2
    WHITE_NOISE = 3
    RED_NOISE = 4
    INTERFERENCE = 5


def generator(seed: int, stream: Stream) -> np.random.Generator:
    """Start a stream from its beginning."""
    # Drawing noise is most of the work, and SFC64 is the fastest of NumPy's generators.
    return np.random.Generator(np.random.SFC64([stream, seed]))
