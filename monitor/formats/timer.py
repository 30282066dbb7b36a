"""PSRCHIVE's Timer archives, which are recognised only to say how to convert them."""

import shlex
import struct
from pathlib import Path

from monitor.errors import InputError
from monitor.formats.base import limits
from monitor.records.epoch import LAST_MJD

_HEADER_BYTES = 1024
# There is no signature. These are fracmjd, mjd, nominal_period and nbin, of `struct timer`.
_FIELDS = "104x d i 68x d 16x i"
# Before pulsars were found.
_FIRST_MJD = 39_000


def refuse_timer(path: Path, head: bytes) -> None:
    for order in "><" if len(head) >= _HEADER_BYTES else "":
        fraction, mjd, period_s, nbin = struct.unpack_from(order + _FIELDS, head)
        dated = 0 <= fraction <= 1 and _FIRST_MJD < mjd < LAST_MJD
        if dated and 0 <= period_s < 1e5 and 0 < nbin <= limits.MAX_BINS:
            raise InputError(
                f"{path}: it is a PSRCHIVE Timer archive; convert it with "
                f"`psrconv -o PSRFITS {shlex.quote(str(path))}`"
            )
