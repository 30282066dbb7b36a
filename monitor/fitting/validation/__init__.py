"""This package remakes the paper's three checks of the fit.

All three use the simulated windows that are made here, with Vela's period and the default prior.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from monitor.fitting.model import Model
from monitor.fitting.rotations import Rotation
from monitor.fitting.windows import Window
from monitor.records.arrays import Floats
from monitor.settings.schema import VELA_PERIOD_S, ModelSettings

_ROTATION_BINS = 8192
BINS = len(Model(ModelSettings()).window_bins(_ROTATION_BINS))
BIN_S = VELA_PERIOD_S / _ROTATION_BINS
TIME_S: Floats = BIN_S * np.arange(BINS, dtype=float)
MIDDLE_S = float(TIME_S[-1] / 2)
PRIOR = ModelSettings().prior(BINS, BIN_S, VELA_PERIOD_S)


def window_of(flux: Floats, pulse: int = 0, **changes: Any) -> Window:
    """Return a window of this flux that starts at time 0, with these `changes` to its prior."""
    rotation = Rotation(pulse, 0, None, VELA_PERIOD_S, flux.astype(np.float32))
    return Window(rotation, 0.0, BIN_S, flux, replace(PRIOR, **changes))
