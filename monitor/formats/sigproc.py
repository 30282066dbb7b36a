"""Read SIGPROC filterbanks and time series: a header of keywords and values, then samples."""

import io
import re
import struct
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from monitor.errors import InputError
from monitor.formats.arrays.headerless import HOW_TO_READ
from monitor.formats.base import limits
from monitor.formats.base.files import read_head
from monitor.formats.base.layout import Layout, RawRecording
from monitor.formats.base.products import guess_pol_type, mixtures_for
from monitor.formats.base.sign import with_its_sign
from monitor.formats.base.spectra import Packing, checked_band, listed_band
from monitor.formats.recording import Format, ReadOptions, Recording
from monitor.logs import file_logger
from monitor.records.chunks import Band
from monitor.records.epoch import Epoch
from monitor.records.sites import site_named
from monitor.records.timing import Frame

log = file_logger(__name__)

# The header does not say how long a value is, so each keyword's type must be known.
_KEYWORDS_BY_TYPE = {
    "": "HEADER_START FREQUENCY_START FREQUENCY_END",
    "text": "source_name rawdatafile",
    "b": "signed",
    "q": "npuls",
    "i": "telescope_id machine_id data_type barycentric pulsarcentric nbits nsamples nchans "
    "nifs nbeams ibeam nbins",
    "d": "az_start za_start src_raj src_dej tstart tsamp fch1 foff fchannel refdm refrf period "
    "accel gal_l gal_b header_tobs raw_fch1 raw_foff",
}
_TYPES = {word: code for code, words in _KEYWORDS_BY_TYPE.items() for word in words.split()}
_END = "HEADER_END"
_BYTE_ORDERS = {struct.pack(f"{order}i12s", 12, b"HEADER_START"): order for order in "<>"}
# SIGPROC and PRESTO agree on these values of `telescope_id`.
_TELESCOPES = {1: "ao", 3: "ncy", 4: "pks", 5: "jb", 6: "gbt", 7: "gmrt", 8: "eff", 64: "meerkat"}
_TIME_SERIES = 2
"""Dedispersed data has this `data_type`, and its `nchans` may still be that of its filterbank."""


def _read_header(path: Path) -> tuple[dict[str, Any], int, str]:
    """Return the values by keyword, the size of the header in bytes, and the byte order."""
    head = read_head(path)
    order = _BYTE_ORDERS.get(head[:16])
    if order is None:
        raise InputError(
            f"{path}: it has no SIGPROC header; give a file written with one, "
            f"or TOAs under a line `FORMAT 1`, as `pat -f tempo2` writes them; {HOW_TO_READ}"
        )
    stream = io.BytesIO(head)

    def read_value(code: str) -> Any:
        if code == "text":
            return read_value(f"{read_value('i')}s").decode("ascii", errors="replace")
        return struct.unpack(order + code, stream.read(struct.calcsize(order + code)))[0]

    fields: dict[str, Any] = {}
    try:
        while (keyword := read_value("text")) != _END:
            if keyword not in _TYPES:
                stream.seek(_next_keyword(path, head, stream.tell(), order, keyword))
            elif keyword == "fchannel":
                fields.setdefault(keyword, []).append(read_value("d"))
            elif _TYPES[keyword]:
                fields[keyword] = read_value(_TYPES[keyword])
    except struct.error as error:
        raise InputError(f"{path}: its header is damaged or cut short; {limits.RECOPY}") from error
    return fields, stream.tell(), order


def _next_keyword(path: Path, head: bytes, position: int, order: str, unknown: str) -> int:
    """Return where the next known keyword stands, after a backend's own and its value."""
    words = (struct.pack(f"{order}i", len(word)) + word.encode() for word in (*_TYPES, _END))
    found = re.compile(b"|".join(map(re.escape, words))).search(head, position)
    if not (found and re.fullmatch(r"[A-Za-z][\w.-]{0,79}", unknown)):
        raise InputError(f"{path}: its header is damaged or cut short; {limits.RECOPY}")
    log.warning("%s: its header has the unknown keyword %r, which is passed over", path, unknown)
    return found.start()


def _packing(path: Path, fields: dict[str, Any], byte_order: str) -> Packing:
    if "nbins" in fields:
        raise InputError(
            f"{path}: it is folded; give the filterbank or time series that it was from"
        )
    nchan = 1 if fields.get("data_type") == _TIME_SERIES else fields.get("nchans", 1)
    packing = Packing(fields.get("nbits", 32), False, byte_order, nchan, fields.get("nifs", 1))
    packing.check(path)
    return packing


def _band(path: Path, fields: dict[str, Any], nchan: int) -> Band | None:
    if len(fields.get("fchannel", ())) == nchan:
        return listed_band(path, np.array(fields["fchannel"]))
    return checked_band(path, nchan, fields.get("fch1", 0.0), fields.get("foff", 0.0))


def _frame(fields: dict[str, Any]) -> Frame:
    """Return the header's site and position. SIGPROC writes angles as numbers like -451034.9."""
    angles = (f"{fields.get(key, 0.0):+012.4f}" for key in ("src_raj", "src_dej"))
    ra, dec = (f"{text[:3]}:{text[3:5]}:{text[5:]}" for text in angles)
    site = site_named(_TELESCOPES.get(fields.get("telescope_id", 0), ""))
    return limits.stated_frame(site, ra, dec)


def _open(path: Path, options: ReadOptions) -> Recording:
    fields, header_bytes, byte_order = _read_header(path)
    packing = _packing(path, fields, byte_order)
    band = _band(path, fields, packing.nchan)
    tsamp_s = limits.sampling_time_s(path, fields.get("tsamp"), options.tsamp_s)
    limits.check_step(path, "sampling time", tsamp_s)
    start_mjd = options.start_mjd
    period_s = options.period_s
    # Writers put 0 for what they do not know.
    if start_mjd is None and fields.get("tstart"):
        start_mjd = fields["tstart"]
        limits.check_mjd(path, fields["tstart"])
    if period_s is None and fields.get("period"):
        period_s = fields["period"]
        limits.check_step(path, "period", fields["period"])

    present, spare_bits = divmod(8 * (path.stat().st_size - header_bytes), packing.bits)
    # Tools that append to a file leave `nsamples` as it was, so it is only a lower bound.
    claimed = max(fields.get("nsamples", 0), present + (spare_bits >= 8))
    count = limits.usable_count(path, "samples", claimed, present, -(-packing.bits // 8))
    # By a `signed` of 1, SIGPROC means unsigned and PRESTO signed.
    claim = fields.get("signed", 0) > 0
    packing = with_its_sign(path, header_bytes, packing, count, claim)
    pol_type = "AABB" if packing.products < 4 else options.pol_type
    if not pol_type:  # The header does not name its IFs.
        turn = (period_s or options.default_period_s) / tsamp_s
        pol_type = guess_pol_type(path, header_bytes, packing, count, turn)
        log.warning(
            "%s: taking its four IFs to be %s; to be sure, set ingest.polarisation.pol_type",
            *(path, pol_type),
        )
    mixtures = mixtures_for(pol_type, packing.products, "", options)
    start = Epoch.from_mjd(start_mjd)
    layout = Layout(path, header_bytes, packing, mixtures, start, tsamp_s, band)
    return RawRecording(
        path,
        "SIGPROC filterbank" if band else "SIGPROC time series",
        start_mjd,
        count * tsamp_s,
        partial(layout.chunks, count),
        layout=layout,
        period_s=period_s,
        source_name=fields.get("source_name", "").strip("\0 ") or None,
        barycentric=bool(fields["barycentric"]) if "barycentric" in fields else None,
        dm=limits.stated_dm(path, fields.get("refdm", 0.0)),
        frame=_frame(fields),
    )


FORMAT = Format("SIGPROC", (".fil", ".tim"), lambda head: head[:16] in _BYTE_ORDERS, _open)
