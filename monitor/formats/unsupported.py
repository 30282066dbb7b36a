"""Files that are recognised only to say what to do with them."""

import shlex
import struct
from pathlib import Path

from monitor.ephemeris.par import is_only_par
from monitor.ephemeris.polyco import is_only_polyco
from monitor.ephemeris.predictor import is_only_predictor
from monitor.errors import InputError
from monitor.files import decode_head
from monitor.formats.base import limits
from monitor.records.epoch import LAST_MJD

_HEADER_BYTES = 1024
# A Timer archive has no signature. These are its fracmjd, mjd, nominal_period and nbin.
_FIELDS = "104x d i 68x d 16x i"
# Before pulsars were found.
_FIRST_MJD = 39_000


def refuse_unsupported(path: Path, head: bytes) -> None:
    for order in "><" if len(head) >= _HEADER_BYTES else "":
        fraction, mjd, period_s, nbin = struct.unpack_from(order + _FIELDS, head)
        dated = 0 <= fraction <= 1 and _FIRST_MJD < mjd < LAST_MJD
        if dated and 0 <= period_s < 1e5 and 0 < nbin <= limits.MAX_BINS:
            raise InputError(
                f"{path}: it is a PSRCHIVE Timer archive; convert it with "
                f"`psrconv -o PSRFITS {shlex.quote(str(path))}`"
            )
    text = decode_head(head)
    if is_only_par(text) or is_only_polyco(text) or is_only_predictor(text):
        raise InputError(f"{path}: it is an ephemeris, with no data; give it as pulsar.ephemeris")
