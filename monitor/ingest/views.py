"""Keeping a part of a message without keeping the whole."""

import numpy as np

from monitor.records.arrays import Float32s


def detached(part: Float32s) -> Float32s:
    """A copy, if this is a view that would keep over twice its own size in memory."""
    whole = part.base
    return part.copy() if isinstance(whole, np.ndarray) and whole.nbytes > 2 * part.nbytes else part
