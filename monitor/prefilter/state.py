"""What the prefilter carries from one rotation to the next, and the room that it works in.

Everything is updated rotation by rotation, so nothing can depend on where a block ends.
"""

from typing import NamedTuple

import numpy as np

from monitor.prefilter.template import Filters
from monitor.records.arrays import Float32s, Floats, Table

OFF_PULSE_SLOTS = 18
"""The most windows that fit beside the pulse, on either side, at the shortest window allowed."""

STATE = np.dtype(
    [
        # Where the pulse is, in bins.
        ("centre", "f8"),
        ("drift", "f8"),  # A rotation.
        ("zero", "f8"),  # The phase whose residual is 0.
        ("pulse", "i8"),  # The last rotation looked at,
        ("seen_pulse", "i8"),  # and the last in which the pulse showed.
        ("seen_share", "f8"),
        ("lock", "i8"),
        # How the rows join.
        ("cyclic", "i8"),
        ("joins", "i8"),
        ("part_means", "f8", (2,)),
        ("join_sums", "f8", (2,)),
        ("join_squares", "f8", (2,)),
        # What the pulse is like.
        ("seen", "i8"),
        ("snr", "f8"),
        ("ln_beta", "f8"),  # In cells.
        ("mismatch", "f8"),  # The energy that the template misses, over what it finds.
        ("lean", "f8"),  # The slope that it gives the window, over what the template finds.
        # What the noise is like.
        ("gain", "f8"),
        ("spike_sigma", "f8"),
        ("flat_bins", "i8"),
        ("noise_rows", "i8"),
        ("redness", "f8"),  # The variance at the pulse's width, over that of a bin.
        ("recent_redness", "f8"),
        ("slope_variance", "f8"),
        ("ln_rss_variance", "f8"),  # Of the ratio of two off-pulse windows.
        ("steady", "f8", (OFF_PULSE_SLOTS * 3,)),  # Off-pulse outputs, to show an interpulse.
        ("steady_rows", "i8"),
        # Work that falls due.
        ("summed", "i8"),
        ("kept", "i8"),
        ("probe_pulse", "i8"),
    ]
)


class Limits(NamedTuple):
    """The settings, as the kernels take them."""

    threshold_ln_bf: float
    ln_broad_ratio: float
    cyclic: int
    """1 if rows are cyclic, 0 if they are continuous, and -1 if the data must tell."""
    profile_rotations: int


class Workspace(NamedTuple):
    state: Table
    """One record of dtype STATE."""
    profile_sum: Float32s
    kept_rows: Float32s
    """Whole rotations to search, kept while the pulse is lost, and now and then while it is not."""
    scratch: Float32s
    padded: Float32s
    """The cells of one window, between zeros."""
    by_lag: Float32s
    by_width: Float32s
    off_pulse: Floats
    """For each off-pulse window: its slot, sum of squares and slope, and the output at 3 lags."""


def make_workspace(state: Table, filters: Filters, rows: int, nbin: int) -> Workspace:
    cells, lags = len(filters.ramp), len(filters.shape_scale)
    bins = cells * filters.cell_bins
    return Workspace(
        state=state,
        profile_sum=np.zeros(bins, np.float32),
        kept_rows=np.empty((rows, nbin), np.float32),
        scratch=np.zeros(cells + lags - 1, np.float32),
        padded=np.zeros(cells + lags - 1, np.float32),
        by_lag=np.zeros(lags, np.float32),
        by_width=np.zeros(len(filters.gaussians), np.float32),
        off_pulse=np.zeros((OFF_PULSE_SLOTS, 6)),
    )
