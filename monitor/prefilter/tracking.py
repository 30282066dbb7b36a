"""Following the pulse's phase from one rotation to the next. Lengths are in bins."""

import math

import numpy as np

from monitor.jit import inlined, lean_kernel

# A critically damped loop that settles in some 60 rotations. It follows a period that is wrong by
# 2 parts in 10,000, and passes on a fifth of the jitter.
_PHASE_GAIN = 1 / 32
_DRIFT_GAIN = _PHASE_GAIN**2 / 4
# The drift is noisy, so it is not trusted for long without the pulse.
_COAST_ROTATIONS = 256
# A pulse that shows in fewer of the recent rotations is lost.
_LOST_SHARE = 0.4

TRACK = np.dtype(
    [
        ("centre", "f8"),
        ("drift", "f8"),  # In one rotation.
        ("zero", "f8"),  # The phase whose residual is 0.
        ("pulse", "i8"),  # The last rotation looked at,
        ("seen_pulse", "i8"),  # and the last in which the pulse showed.
        ("seen_share", "f8"),
        ("lock", "i8"),
        ("timing_lock", "i8"),
    ]
)


@lean_kernel
def advance(track: np.void, pulse: int, nbin: int, window_bins: int, gated: bool) -> int:
    """Move on to this rotation, and return where its window starts."""
    coasting = min(pulse, track["seen_pulse"] + _COAST_ROTATIONS) - track["pulse"]
    track["centre"] += track["drift"] * max(coasting, 0)
    track["pulse"] = pulse
    # The margin keeps a pulse at the very end of a row from changing rows back and forth.
    if not (gated or -window_bins / 8 <= track["centre"] < nbin + window_bins / 8):
        turns = math.floor(track["centre"] / nbin)
        track["centre"] -= turns * nbin
        track["zero"] -= turns * nbin
    return int(math.floor(track["centre"] + 0.5) - window_bins // 2)


@lean_kernel
def follow(track: np.void, shown: bool, arrival: float, window_bins: int) -> None:
    """Take in this rotation's arrival, from the start of the row, if its pulse has shown."""
    track["seen_share"] += (shown - track["seen_share"]) / 16
    if shown:
        error = min(max(arrival - track["centre"], -0.1 * window_bins), 0.1 * window_bins)
        track["centre"] += _PHASE_GAIN * error
        track["drift"] += _DRIFT_GAIN * error
        track["seen_pulse"] = track["pulse"]


@inlined
def is_lost(track: np.void) -> bool:
    return bool(track["seen_share"] < _LOST_SHARE)
