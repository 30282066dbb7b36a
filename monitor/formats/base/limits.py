"""Check what a header claims, and deal with a file that holds less than it claims."""

import math
from pathlib import Path

from monitor.errors import InputError
from monitor.logs import file_logger
from monitor.records.epoch import LAST_MJD
from monitor.records.sites import Site, degrees_of
from monitor.records.timing import Frame, System

log = file_logger(__name__)


# This is hundreds of times what any backend folds into, and still a small allocation.
MAX_BINS = 1 << 22
# A file that lacks more than a terabyte was not cut short: its header is wrong.
_MAX_MISSING_BYTES = 1 << 40
# No detector samples faster than the first of these, and no pulsar turns as slowly as the second.
_MIN_STEP_S = 1e-10
_MAX_STEP_S = 1e5
_MAX_DM = 1e4
# No data lies more than 30 years from the start of its file.
MAX_OFFSET_S = 1e9
# Flux is mostly noise, and shrinks by 3 to 30 times. Zeros shrink by 1,000.
_MOST_UNPACKING = 100
_FREELY_UNPACKED_BYTES = 1 << 28
# A sub-integration of one rotation lasts between these numbers of periods. A shorter one has empty
# bins, as dspsr's first and last do.
SHORTEST_ROW = 0.95
LONGEST_ROW = 1.5
LONGEST_GUESSED_PERIOD_S = 4.5
"""Rows that lie further apart than this sum many rotations, unless so long a period is given."""

RECOPY = "copy or write the file again"


def check_bins(path: Path, nbin: int) -> None:
    if not 2 <= nbin <= MAX_BINS:
        raise InputError(
            f"{path}: a rotation must have 2 to {MAX_BINS} bins, not {nbin}; "
            "give rotations by bins, or a time series in one dimension with --tsamp"
        )


def check_step(path: Path, what: str, step_s: float) -> None:
    if not _MIN_STEP_S < step_s < _MAX_STEP_S:
        raise InputError(f"{path}: a {what} of {step_s} s is impossible; correct the header")


def sampling_time_s(path: Path, stated_s: float | None, given_s: float | None) -> float:
    """Return the sampling time from `--tsamp`, or else from the file, or else 0.

    A `--tsamp` that disagrees with the file draws a warning, as it may be meant for other files.
    """
    if given_s and stated_s and not math.isclose(given_s, stated_s, rel_tol=0.01):
        log.warning("%s: taking --tsamp %g s, though the file says %g s", path, given_s, stated_s)
    return given_s or stated_s or 0.0


def check_mjd(path: Path, mjd: float) -> None:
    if not 0 <= mjd < LAST_MJD:
        raise InputError(f"{path}: a start at MJD {mjd} is impossible; correct the header")


def check_unpacked(path: Path, unpacked_bytes: int, packed_bytes: int) -> None:
    """Refuse a file that unpacks to too much. The sizes may be of the whole or of a first part."""
    if unpacked_bytes > _FREELY_UNPACKED_BYTES + _MOST_UNPACKING * packed_bytes:
        raise InputError(
            f"{path}: it unpacks past the limit of {_FREELY_UNPACKED_BYTES >> 20} MiB plus "
            f"{_MOST_UNPACKING} times its own size; if it is sound, give it without compression"
        )


def stated_dm(path: Path, dm: float) -> float | None:
    """Check a header's DM and return it, or None for 0, which writers put for an unknown DM."""
    if not 0 <= dm <= _MAX_DM:
        raise InputError(f"{path}: a DM of {dm} is impossible; correct the header")
    return dm or None


def usable_count(path: Path, what: str, claimed: int, present: int, bytes_each: int) -> int:
    """Count the rotations or samples that can be read, with a warning if some are missing."""
    if claimed < 0 or (claimed - present) * bytes_each > _MAX_MISSING_BYTES:
        raise InputError(f"{path}: the header claims an absurd {claimed} {what}; {RECOPY}")
    if min(claimed, present) <= 0:
        raise InputError(f"{path}: it holds no whole {what}; {RECOPY}")
    if present < claimed:
        log.warning("%s is truncated: reading %d of its %d %s", path, present, claimed, what)
    return min(claimed, present)


def stated_frame(site: Site | None, ra: str, dec: str) -> Frame:
    """Return the frame for a header's site and its position as hh:mm:ss and dd:mm:ss.

    Writers put zeros or stars for a position that they lack.
    """
    hours = degrees_of(ra)
    degrees = degrees_of(dec)
    position = None
    if hours is not None and degrees is not None and (hours or degrees) and abs(degrees) <= 90:
        position = 15 * hours, degrees
    return Frame(systems=(System(site),), position=position)
