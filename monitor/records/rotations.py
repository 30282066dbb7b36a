"""Define what is known of each rotation, from ingest to verdict.

Rotations go by their number, `pulse`. A number that is skipped is a missing rotation, so a gap of
any length costs nothing.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from monitor.records.arrays import Float32s, Floats, Table
from monitor.records.dips import DIP_RARITY
from monitor.records.stokes import Stokes, stokes_of_rows

SEEN_SNR = 5.0
"""Noise alone reaches this S/N, at the best arrival time, a few times in a million."""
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
    """A block holds consecutive rotations, none of which is missing."""

    first_pulse: int
    mjd: Floats
    """Each rotation starts at one of these dates."""
    period_s: float
    flux: Float32s
    """The flux has a row for each rotation and a column for each bin."""
    segment: int
    """The segment changes whenever the folding does, which may shift the arrival times."""
    opens: bool = False
    """The block is the first after a gap that parts two observations."""
    continuous: bool = False
    """Each row is known to go on in the next, as when we folded them ourselves."""
    tsamp_s: float | None = None
    """Gated rows have bins of this width. For whole rotations it is None."""
    may_be_gated: bool = False
    """The rows came folded and summed, and are only taken to be whole rotations."""
    label: str = ""
    """The sender gave the source this name."""
    stokes: Stokes | None = None
    """Any Faraday rotation between the channels was removed before they were summed."""

    @property
    def stop_pulse(self) -> int:
        """The rotation that follows the block has this number."""
        return self.first_pulse + len(self.flux)

    def part(self, first: int, stop: int | None) -> "Block":
        return replace(
            self,
            first_pulse=self.first_pulse + first,
            mjd=self.mjd[first:stop],
            flux=self.flux[first:stop],
            stokes=stokes_of_rows(self.stokes, first, stop),
        )


MEASUREMENT = np.dtype(
    [
        ("pulse", "i8"),
        ("mjd", "f8"),
        ("period_s", "f8"),
        ("bin_s", "f8"),
        ("residual_s", "f8"),  # The pulse is this much later than the first ones, or NaN.
        ("arrival_s", "f8"),  # The middle of the pulse arrives this long after `mjd`, or NaN.
        ("excess_variance", "f8"),  # This is added to a bin's variance for correlated noise.
        ("snr", "f4"),  # This S/N is at the best arrival time.
        ("amplitude", "f4"),  # This S/N is at the likeliest arrival, and averages 0 in a null.
        ("arrival_bin", "f4"),  # This arrival is counted from the window's start.
        ("late_sigma", "f4"),  # The pulse is late by this many times its usual scatter, or 0.
        ("width_s", "f4"),  # The width is the beta of the best single Gaussian.
        ("ln_noise", "f4"),  # The noise is the off-pulse standard deviation of a bin.
        ("ln_noise_tolerance", "f4"),  # Chance will not move `ln_noise` by more.
        ("linear_fraction", "f4"),  # The value is NaN without polarisation, or without a pulse.
        ("window_start", "i4"),  # The window starts at this bin of the row, which may be negative.
        ("segment", "i4"),
        ("lock", "i4"),  # The lock changes with the template, and when the pulse is found anew.
        ("timing_lock", "i4"),  # This is the last lock that may have shifted the arrival times.
        ("low_ln_bf", "?"),  # The pulse's ln B may be under the threshold for an event.
        ("wide", "?"),
        ("displaced", "?"),  # The pulse is much further from its place than jitter explains.
        ("stray", "?"),  # This pulse, or the last, is missing from its place but shows elsewhere.
        ("veto", "u1"),
        ("lost_percent", "u1"),  # This much S/N is lost because a gate cuts the window short.
    ],
    align=True,
)
Measurement: TypeAlias = np.void
"""A measurement is one row of a table of dtype MEASUREMENT."""


@dataclass(frozen=True)
class Injection:
    """An injection is a dimmed copy of a real pulse, as the prefilter measured it."""

    measurement: Table
    window: Float32s


@dataclass(frozen=True)
class Measured:
    """The prefilter gives this record for some consecutive rotations."""

    table: Table
    """The table has the dtype MEASUREMENT."""
    windows: Float32s
    """Each row holds the flux about one pulse."""
    injection: Injection | None = None
    """Any injection was made from the last of these rotations."""


VERDICT = np.dtype(
    [
        ("pulse", "i8"),
        ("mjd", "f8"),
        ("decided_mjd", "f8"),  # The rotation's neighbours had been seen by this time of the data.
        ("period_s", "f8"),
        ("residual_s", "f8"),
        ("arrival_s", "f8"),  # The pulse came this long after `mjd`, if that was measured.
        ("live_ns", "i8"),  # Whole numbers add up the same however the stream is cut.
        ("snr", "f4"),
        ("noise", "f4"),  # S/N times this is in proportion to the flux. It is 0 if not known.
        ("width_s", "f4"),
        ("ln_bf", "f4"),  # The value is NaN unless the confirmer fitted the pulse.
        ("flux_ratio", "f4"),  # This is the pulse's amplitude over `usual_snr`.
        ("rarity", "f4"),  # An ordinary pulse is so faint with this chance. NaN never counts.
        ("usual_snr", "f4"),  # This is the median amplitude of the neighbours.
        ("ln_scatter", "f4"),  # The ln energy of ordinary pulses scatters by this much.
        ("event_ratio", "f4"),  # A pulse with less than this flux ratio would be an event.
        ("event_rarity", "f4"),  # An ordinary pulse is an event with this chance.
        ("arrival_error_s", "f4"),  # A table of TOAs may state this error. Otherwise it is 0.
        ("linear_fraction", "f4"),
        ("usual_linear_fraction", "f4"),  # This is the median of the neighbours.
        ("linear_before", "f4"),  # The two rotations before have this mean linear fraction.
        ("linear_after", "f4"),  # The two rotations after have this one.
        ("segment", "i4"),
        ("lock", "i4"),  # This is the measurement's `timing_lock`.
        ("system", "i2"),  # This is an index into the systems of the `Frame`.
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
    """Flag the pulses that are rare enough to be dips. A broad one only seems faint, so is none."""
    rare = verdicts["rarity"] <= np.float64(DIP_RARITY)
    return np.asarray(rare & (verdicts["usual_snr"] > 0) & (verdicts["status"] != Status.BROAD))


def blank_verdicts(count: int) -> Table:
    """Return verdicts in which every measurement of the flux is NaN."""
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
