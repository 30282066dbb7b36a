"""What the prefilter carries from one rotation to the next, and the room that it works in.

Everything is updated rotation by rotation, so nothing can depend on where a block ends.
"""

from typing import NamedTuple

import numpy as np

from monitor.prefilter.flanks import FLANKS
from monitor.prefilter.join import JOINS
from monitor.prefilter.matched import Scratch
from monitor.prefilter.measure import USUAL_PULSE
from monitor.prefilter.noise import NOISE, OFF_PULSE_SLOTS
from monitor.prefilter.strays import STRAYS
from monitor.prefilter.template import Filters
from monitor.prefilter.tracking import TRACK
from monitor.records.arrays import Float32s, Table
from monitor.records.windows import WINDOW

DUE = np.dtype(
    [
        ("summed", "i8"),  # The pulses in `profile_sum`.
        ("kept", "i8"),  # The rotations in `kept_rows`.
        ("cramped", "i8"),  # Whether the window has met the end of a gated row.
        ("probe_pulse", "i8"),  # The next self-test takes the first bright pulse from here on.
    ]
)
STATE = np.dtype(
    [
        ("track", TRACK),
        ("joins", JOINS),
        ("noise", NOISE),
        ("flanks", FLANKS),
        ("usual", USUAL_PULSE),
        ("strays", STRAYS),
        ("due", DUE),
    ]
)
"""Each part is written by the module that defines it, and the last by the loop over rotations."""


class Limits(NamedTuple):
    """The settings, as the kernels take them."""

    threshold_ln_bf: float
    ln_broad_ratio: float
    cyclic: int
    """1 if rows are cyclic, 0 if they are continuous, and -1 if the data must tell."""
    profile_rotations: int
    gated: bool


class Workspace(NamedTuple):
    state: Table
    """One record of dtype STATE."""
    window: Table
    """One record of dtype WINDOW, for the rotation in hand."""
    profile_sum: Float32s
    kept_rows: Float32s
    """Whole rotations to search, kept while the pulse is lost, and now and then while it is not."""
    scratch: Scratch


def make_workspace(state: Table, filters: Filters, rows: int, nbin: int) -> Workspace:
    cells, lags = len(filters.ramp), len(filters.shape_scale)
    return Workspace(
        state=state,
        window=np.zeros(1, WINDOW),
        profile_sum=np.zeros(cells * filters.cell_bins, np.float32),
        kept_rows=np.empty((rows, nbin), np.float32),
        scratch=Scratch(
            padded=np.zeros(cells + lags - 1, np.float32),
            padded_gaussian=np.zeros(cells + lags - 1, np.float32),
            window=np.zeros(cells * filters.cell_bins, np.float32),
            by_lag=np.zeros(lags, np.float32),
            by_width=np.zeros(len(filters.gaussians), np.float32),
            off_pulse=np.zeros((OFF_PULSE_SLOTS, 6)),
        ),
    )
