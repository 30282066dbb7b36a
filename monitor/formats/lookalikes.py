"""Files that are recognised only to say what to do with them."""

import re
import shlex
import struct
from pathlib import Path

from monitor.errors import InputError
from monitor.formats.base import limits
from monitor.records.epoch import LAST_MJD
from monitor.textfile import decode_head

_HEADER_BYTES = 1024
# A Timer archive has no signature. These are its fracmjd, mjd, nominal_period and nbin.
_FIELDS = "104x d i 68x d 16x i"
# Before pulsars were found.
_FIRST_MJD = 39_000
_EPHEMERIS = re.compile(
    r"""^[ \t]*(
        ChebyModel\s+BEGIN                      # a tempo2 predictor
        | F0[ \t]+\d                            # a .par file
        | \S+[ \t]+\d\d?-[a-z]{3}-\d\d[ \t]*\d+\.\d+[ \t]+\d{5}\.  # a polyco
    )""",
    re.IGNORECASE | re.MULTILINE | re.VERBOSE,
)


def refuse_lookalike(path: Path, head: bytes) -> None:
    if _EPHEMERIS.search(decode_head(head)):
        raise InputError(f"{path}: it is an ephemeris, with no data; give it as pulsar.ephemeris")
    for order in "><" if len(head) >= _HEADER_BYTES else "":
        fraction, mjd, period_s, nbin = struct.unpack_from(order + _FIELDS, head)
        dated = 0 <= fraction <= 1 and _FIRST_MJD < mjd < LAST_MJD
        if dated and 0 <= period_s < 1e5 and 0 < nbin <= limits.MAX_BINS:
            raise InputError(
                f"{path}: it is a PSRCHIVE Timer archive; convert it with "
                f"`psrconv -o PSRFITS {shlex.quote(str(path))}`"
            )
