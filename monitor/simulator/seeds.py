"""Give each part of a simulation random numbers of its own.

Adding an event or a fault to a scenario thus leaves the rest of its data as it was.
"""

from enum import IntEnum

import numpy as np

from monitor.records.arrays import Floats


class Stream(IntEnum):
    """Each stream serves one part. Renumbering them would change the data of every seed."""

    JITTER = 0
    ENERGY = 1
    LOSS = 2
    WHITE_NOISE = 3
    RED_NOISE = 4
    INTERFERENCE = 5
    SCINTILLATION = 6
    STRUCTURE = 7
    BRIGHT = 8
    TUNED_NOISE = 9
    POLARISATION = 10


def generator(seed: int, stream: Stream, *branch: int) -> np.random.Generator:
    """Return a generator that starts at the beginning of a stream."""
    # Drawing noise is most of the work, and SFC64 is the fastest of NumPy's generators.
    return np.random.Generator(np.random.SFC64([stream, seed, *branch]))


def uniforms(seed: int, stream: Stream, first: int, count: int, each: int) -> Floats:
    """Return `each` uniform numbers for each of `count` pulses, from pulse number `first` on.

    A pulse gets the same numbers whichever other pulses are drawn with it.
    """
    steps = -(-each // 4)  # Philox gives four numbers for each step of its counter.
    bits = np.random.Philox([stream, seed], counter=first * steps)
    return np.random.Generator(bits).random((count, 4 * steps))[:, :each]
