"""Names for the kinds of array, and the one constant that everything shares."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Float32s = NDArray[np.float32]
Integers = NDArray[np.int64]
Table = NDArray[np.void]
"""A structured array; the dtype that goes with it says what its columns mean."""

DAY_S = 86400.0
