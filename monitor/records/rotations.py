"""What is known of each rotation, from ingest to verdict.

Rotations go by their number, `pulse`. A number that is skipped is a missing rotation, so a gap of
any length costs nothing.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from monitor.records.arrays import Float32s, Floats, Table

SEEN_SNR = 5.0
"""Noise alone reaches this, at the best arrival time, a few times in a million."""


class Status(IntEnum):
    """The values are stored: never renumber them."""

    PULSE = 0
    FULL_NULL = 1
    QUASI_NULL = 2
    BROAD = 3
    VETOED = 4
    MISSING = 5

    @property
    def label(self) -> str:
        return self.name.lower()


@dataclass(frozen=True)
class Block:
    """Consecutive rotations, none of them missing."""

    first_pulse: int
    mjd: Floats
    """When each rotation starts."""
    period_s: float
    flux: Float32s
    """Rotations by bins."""
    segment: int
    """Changes whenever the folding does, so that arrival times either side are not compared."""
    opens: bool = False
    """Whether it is the first after a gap that parts two observations."""
    continuous: bool = False
    """Whether each row is known to go on in the next, as when we folded them ourselves."""


MEASUREMENT = np.dtype(
    [
        ("pulse", "i8"),
        ("mjd", "f8"),
        ("period_s", "f8"),
        ("bin_s", "f8"),
        ("residual_s", "f8"),  # Arrival time, less that of the first pulses. NaN if too faint.
        ("excess_variance", "f8"),  # Of a bin, to stand for correlated noise; 0 if it is white.
        ("snr", "f4"),  # At the best arrival time.
        ("snr_on_time", "f4"),  # At the expected one: 0 on average where there is no pulse.
        ("arrival_bin", "f4"),  # In the window.
        ("width_s", "f4"),  # The beta of the best single Gaussian.
        ("ln_noise", "f4"),  # Of the off-pulse scatter of a bin.
        ("ln_noise_tolerance", "f4"),  # What chance will not exceed.
        ("window_start", "i4"),  # In bins from the start of the rotation; it may be negative.
        ("segment", "i4"),
        ("lock", "i4"),  # Changes with the template, which may shift the residuals.
        ("faint", "?"),  # The confirmer might find an event.
        ("wide", "?"),
        ("veto", "u1"),
    ],
    align=True,
)


@dataclass(frozen=True)
class Probe:
    """A dimmed copy of a real pulse, as the prefilter measured it."""

    measurement: Table
    window: Float32s


@dataclass(frozen=True)
class Measured:
    """The prefilter's view of some rotations."""

    table: Table
    """Of dtype MEASUREMENT."""
    windows: Float32s
    """The flux about each pulse: rotations by bins."""
    probe: Probe | None = None
    """Made from the last of these rotations."""


VERDICT = np.dtype(
    [
        ("pulse", "i8"),
        ("mjd", "f8"),
        ("decided_mjd", "f8"),  # The data time at which its neighbours had been seen.
        ("period_s", "f8"),
        ("residual_s", "f8"),
        ("live_ns", "i8"),  # Whole numbers add up the same however the stream is cut.
        ("snr", "f4"),
        ("width_s", "f4"),
        ("ln_bf", "f4"),  # NaN where the prefilter spared the confirmer.
        ("segment", "i4"),
        ("lock", "i4"),
        ("status", "u1"),
        ("veto", "u1"),
    ],
    align=True,
)


def missing_verdict(previous: np.void, pulse: int, mjd: float) -> Table:
    verdict = np.array([previous], VERDICT)
    verdict["pulse"], verdict["mjd"], verdict["decided_mjd"] = pulse, mjd, mjd
    verdict["status"], verdict["veto"], verdict["live_ns"] = Status.MISSING, 0, 0
    verdict["snr"] = verdict["width_s"] = verdict["ln_bf"] = verdict["residual_s"] = np.nan
    return verdict
