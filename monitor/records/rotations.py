"""What is known of each rotation, from ingest to verdict.

Rotations go by their number, `pulse`. A number that is skipped is a missing rotation, so a gap of
any length costs nothing.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from monitor.records.arrays import Float32s, Floats, Table
from monitor.records.dips import DIP_RARITY
from monitor.records.stokes import Stokes

SEEN_SNR = 5.0
"""Noise alone reaches this, at the best arrival time, a few times in a million."""
EMPTY_SNR = 3.0
"""A rotation with a lower amplitude may hold no pulse at all."""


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


NULLS = (Status.FULL_NULL, Status.QUASI_NULL)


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
    """Changes whenever the folding does, which may shift the arrival times."""
    opens: bool = False
    """Whether it is the first after a gap that parts two observations."""
    continuous: bool = False
    """Whether each row is known to go on in the next, as when we folded them ourselves."""
    tsamp_s: float | None = None
    """The width of a bin if the rows are gated, and otherwise None."""
    may_be_gated: bool = False
    """Whether they came folded and summed, and are only taken to be whole rotations."""
    label: str = ""
    """The sender's name for the source."""
    stokes: Stokes | None = None
    """Any Faraday rotation between the channels was removed before they were summed."""


MEASUREMENT = np.dtype(
    [
        ("pulse", "i8"),
        ("mjd", "f8"),
        ("period_s", "f8"),
        ("bin_s", "f8"),
        ("residual_s", "f8"),  # Arrival time, less that of the first pulses. NaN if too faint.
        ("arrival_s", "f8"),  # The same from `mjd`, for the middle of the pulse.
        ("excess_variance", "f8"),  # Of a bin, to stand for correlated noise; 0 if it is white.
        ("snr", "f4"),  # At the best arrival time.
        ("amplitude", "f4"),  # The S/N at the likeliest one: 0 on average if there is no pulse.
        ("arrival_bin", "f4"),  # In the window.
        ("late_sigma", "f4"),  # From the window's centre, over its usual scatter; 0 if too faint.
        ("width_s", "f4"),  # The beta of the best single Gaussian.
        ("ln_noise", "f4"),  # Of the off-pulse scatter of a bin.
        ("ln_noise_tolerance", "f4"),  # What chance will not exceed.
        ("linear_fraction", "f4"),  # NaN if there is no polarisation, or no pulse shows.
        ("window_start", "i4"),  # In bins from the start of the rotation; it may be negative.
        ("segment", "i4"),
        ("lock", "i4"),  # Changes with the template, and whenever the pulse is found anew.
        ("timing_lock", "i4"),  # The last lock that may have shifted the arrival times.
        ("faint", "?"),  # The confirmer might find an event.
        ("wide", "?"),
        ("displaced", "?"),  # It came much further from its place than its jitter explains.
        ("stray", "?"),  # Its pulse, or the last, is missing from its place but shows elsewhere.
        ("veto", "u1"),
        ("lost_percent", "u1"),  # Of the S/N, because a gate cuts the window short.
    ],
    align=True,
)
Measurement: TypeAlias = np.void
"""A measurement is one row of a table of dtype MEASUREMENT."""


@dataclass(frozen=True)
class Injection:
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
    injection: Injection | None = None
    """Made from the last of these rotations."""


VERDICT = np.dtype(
    [
        ("pulse", "i8"),
        ("mjd", "f8"),
        ("decided_mjd", "f8"),  # The data time at which its neighbours had been seen.
        ("period_s", "f8"),
        ("residual_s", "f8"),
        ("arrival_s", "f8"),  # After `mjd`. NaN if it was not measured, or is only a residual.
        ("live_ns", "i8"),  # Whole numbers add up the same however the stream is cut.
        ("snr", "f4"),
        ("noise", "f4"),  # S/N times this is in proportion to the flux. It is 0 if not known.
        ("width_s", "f4"),
        ("ln_bf", "f4"),  # NaN where the prefilter spared the confirmer.
        ("flux_ratio", "f4"),  # Its amplitude over `usual_snr`.
        ("rarity", "f4"),  # The chance that an ordinary pulse is so faint. NaN if it cannot count.
        ("usual_snr", "f4"),  # The median amplitude of its neighbours.
        ("ln_scatter", "f4"),  # Of the energy of ordinary pulses.
        ("event_ratio", "f4"),  # A pulse with less than this flux ratio would be an event,
        ("event_rarity", "f4"),  # as an ordinary one is with this chance.
        ("arrival_error_s", "f4"),  # As a table states it; 0 if it does not.
        ("linear_fraction", "f4"),
        ("usual_linear_fraction", "f4"),  # The median of its neighbours.
        ("linear_before", "f4"),  # The mean linear fraction of the two rotations before it,
        ("linear_after", "f4"),  # and of the two after it.
        ("segment", "i4"),
        ("lock", "i4"),  # The measurement's `timing_lock`.
        ("system", "i2"),  # Its index among those of the Frame.
        ("status", "u1"),
        ("veto", "u1"),
    ],
    align=True,
)
Verdict: TypeAlias = np.void
"""A verdict is one row of a table of dtype VERDICT."""
DEPTH_COLUMNS = ("flux_ratio", "rarity", "usual_snr", "ln_scatter", "event_ratio", "event_rarity")
LINEAR_COLUMNS = ("linear_fraction", "usual_linear_fraction", "linear_before", "linear_after")


def is_dip(verdicts: Table) -> NDArray[np.bool_]:
    """Whether each counts at some depth. The filter misses most of a broad pulse's energy."""
    rare = verdicts["rarity"] <= np.float64(DIP_RARITY)
    return np.asarray(rare & (verdicts["usual_snr"] > 0) & (verdicts["status"] != Status.BROAD))


def blank_verdicts(count: int) -> Table:
    """With nothing measured in their flux."""
    verdicts = np.zeros(count, VERDICT)
    for name in ("arrival_s", "snr", "width_s", "ln_bf", *DEPTH_COLUMNS, *LINEAR_COLUMNS):
        verdicts[name] = np.nan
    return verdicts


def missing_verdict(previous: Verdict, pulse: int, mjd: float) -> Table:
    verdict = blank_verdicts(1)
    for name in ("period_s", "segment", "lock"):
        verdict[name] = previous[name]
    verdict["pulse"] = pulse
    verdict["mjd"] = mjd
    verdict["decided_mjd"] = mjd
    verdict["status"] = Status.MISSING
    verdict["residual_s"] = np.nan
    return verdict
