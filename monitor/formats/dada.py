"""Read detected PSRDADA files: `KEY value` lines, padded to HDR_SIZE, and then spectra."""

import re
from datetime import UTC, datetime
from decimal import Decimal
from functools import partial
from pathlib import Path

from monitor.errors import InputError
from monitor.formats.base import limits
from monitor.formats.base.files import read_head
from monitor.formats.base.layout import Layout, RawRecording
from monitor.formats.base.products import mixtures_for, with_rm
from monitor.formats.base.sign import with_its_sign
from monitor.formats.base.spectra import Packing, checked_band
from monitor.formats.recording import Format, ReadOptions, Recording
from monitor.records.epoch import UNIX_EPOCH, Epoch
from monitor.records.sites import site_named
from monitor.records.sources import label_of

_SIGNATURE = re.compile(rb"\A[^\0]*?^HDR_(?:SIZE|VERSION)[ \t]+\d", re.MULTILINE)
_USUAL_HEADER_BYTES = 4096
# Each detected STATE has these polarisation products.
_POL_TYPES = dict.fromkeys(("intensity", "pp", "qq"), "I")
_POL_TYPES |= {"stokes": "IQUV", "ppqq": "AABB", "coherence": "AABBCRCI"}
_NUMBER = re.compile(r"[-+]?(?:\d{1,30}\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?")


class _Header:
    def __init__(self, path: Path) -> None:
        self._path = path
        head = read_head(path).partition(b"\0")[0]
        size = re.search(rb"(?m)^HDR_SIZE[ \t]+(\d{1,12})\b", head)
        self.size_bytes = int(size[1]) if size else _USUAL_HEADER_BYTES
        lines = head[: self.size_bytes].decode("ascii", errors="replace").splitlines()
        rows = (line.partition("#")[0].split() for line in reversed(lines))
        self.words = {row[0]: row[1] for row in rows if len(row) > 1}

    def number(self, *keys: str, default: float | None = None) -> float:
        """Return the value of the first of these keys that the header has."""
        word = next((self.words[key] for key in keys if key in self.words), None)
        if word is None and default is not None:
            return default
        if word is None or not _NUMBER.fullmatch(word):
            raise InputError(f"{self._path}: it gives no number for {keys[0]}; correct the header")
        return float(word)


def _pol_type(path: Path, header: _Header, tsamp_s: float, nchan: int) -> str:
    state = header.words.get("STATE", "").lower()
    ndim = header.number("NDIM", default=1)
    # Real voltages are sampled twice as fast as a channel is wide, and detected data never is.
    time_bandwidth = tsamp_s * 1e6 * abs(header.number("BW", "BANDWIDTH", default=0)) / nchan
    if not state and (ndim == 4 or (ndim == 1 and time_bandwidth > 0.75)):
        return "AABBCRCI"
    if state not in _POL_TYPES:
        raise InputError(
            f"{path}: it holds baseband voltages, or its STATE does not say that it is detected; "
            "detect it with `digifil -b 8`, or fold it with `dspsr -s -K -A -a PSRFITS`"
        )
    return _POL_TYPES[state]


def _start(path: Path, header: _Header) -> Epoch | None:
    """Return the start of the observation, of which this file may be a later part."""
    if "UTC_START" in header.words:
        whole, _, fraction = header.words["UTC_START"].partition(".")
        try:
            utc = datetime.strptime(whole, "%Y-%m-%d-%H:%M:%S").replace(tzinfo=UTC)
            fraction_s = float(f"0.{fraction}") + 1e-12 * header.number("PICOSECONDS", default=0)
        except ValueError:
            raise InputError(
                f"{path}: its UTC_START is not like 2016-12-12-11:36:00; give --start-mjd"
            ) from None
        return UNIX_EPOCH.after(utc.timestamp()).after(fraction_s)
    if header.number("MJD_START", default=0):
        limits.check_mjd(path, header.number("MJD_START"))
        return Epoch.from_mjd(Decimal(header.words["MJD_START"]))
    return None


def _open(path: Path, options: ReadOptions) -> Recording:
    header = _Header(path)
    nchan = int(header.number("NCHAN", default=1))
    stated_s = 1e-6 * header.number("TSAMP")
    tsamp_s = limits.sampling_time_s(path, stated_s, options.tsamp_s)
    pol_type = _pol_type(path, header, tsamp_s, max(nchan, 1))
    limits.check_step(path, "sampling time", tsamp_s)
    order = header.words.get("ORDER", "TFP").upper()
    if order not in ("T", "TF", "TFP", "TPF"):
        raise InputError(
            f"{path}: its ORDER is {order[:20]!r}; write it in the order TF, TFP or TPF"
        )
    products = int(header.number("NPOL", default=1) * header.number("NDIM", default=1))
    # dspsr writes -32 for floats.
    packing = Packing(abs(int(header.number("NBIT"))), False, "<", nchan, products, order != "TPF")
    packing.check(path)
    mixtures = mixtures_for(pol_type, products, header.words.get("BASIS", ""), options)
    band = None
    if nchan > 1:
        foff_mhz = header.number("BW", "BANDWIDTH") / nchan
        fch1_mhz = header.number("FREQ", "CFREQ") - foff_mhz * (nchan - 1) / 2
        band = checked_band(path, nchan, fch1_mhz, foff_mhz)
        band = with_rm(band, mixtures, header.number("RM", default=0))

    # A file may end part of the way through a spectrum, and the next begin with the rest of it.
    skipped_bits = 8 * int(header.number("OBS_OFFSET", default=0))
    before = -(-skipped_bits // packing.bits)
    leading_bits = -skipped_bits % packing.bits
    first_byte = header.size_bytes + leading_bits // 8
    present, spare_bits = divmod(8 * (path.stat().st_size - first_byte), packing.bits)
    claimed = max(present + (spare_bits >= 8), 0)
    count = limits.usable_count(path, "samples", claimed, present, packing.bits // 8)
    packing = with_its_sign(path, first_byte, packing, count)

    start: Epoch | None = None
    if options.start_mjd is not None:
        start = Epoch.from_mjd(options.start_mjd)
    elif began := _start(path, header):
        start = began.after(before * tsamp_s)
        limits.check_mjd(path, start.as_mjd())
    telescope, ra, dec = (header.words.get(key, "") for key in ("TELESCOPE", "RA", "DEC"))
    origin = start or Epoch(0, 0.0)
    layout = Layout(path, first_byte, packing, mixtures, origin, tsamp_s, band)
    return RawRecording(
        path,
        FORMAT.name,
        start.as_mjd() if start else None,
        count * tsamp_s,
        partial(layout.chunks, count),
        layout=layout,
        period_s=options.period_s,
        source_name=label_of(header.words.get("SOURCE"), header.words.get("MODE", "")),
        barycentric=False,
        frame=limits.stated_frame(site_named(telescope), ra, dec),
        dm=limits.stated_dm(path, header.number("DM", default=0)),
    )


FORMAT = Format("PSRDADA", (".dada",), lambda head: bool(_SIGNATURE.match(head)), _open)
