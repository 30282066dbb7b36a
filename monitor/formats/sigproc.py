"""SIGPROC time series (.tim): a header of keywords and values, then the samples."""

import io
import struct
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from monitor.errors import InputError
from monitor.formats.base import limits
from monitor.formats.base.binary import read_samples
from monitor.formats.base.files import read_head
from monitor.formats.recording import Format, ReadOptions, Recording
from monitor.records.epoch import Epoch

# The header does not say how long a value is, so every keyword's type must be known.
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
_BYTE_ORDERS = {struct.pack(f"{order}i12s", 12, b"HEADER_START"): order for order in "<>"}
_TIME_SERIES = 2
"""The `data_type` of dedispersed data, whose `nchans` may still be that of its filterbank."""


@dataclass(frozen=True)
class Header:
    fields: dict[str, Any]
    size_bytes: int
    byte_order: str


def read_header(path: Path) -> Header:
    head = read_head(path)
    order = _BYTE_ORDERS.get(head[:16])
    if order is None:
        raise InputError(
            f"{path}: it has no SIGPROC header; give a time series written with one, "
            "or arrival times as a table of mjd and residual"
        )
    stream = io.BytesIO(head)

    def take(code: str) -> Any:
        if code == "text":
            return take(f"{take('i')}s").decode("ascii", errors="replace")
        return struct.unpack(order + code, stream.read(struct.calcsize(order + code)))[0]

    fields = {}
    try:
        while (keyword := take("text")) != "HEADER_END":
            if keyword not in _TYPES:
                raise InputError(
                    f"{path}: its header has the unknown keyword {keyword[:40]!r}; "
                    "write it with SIGPROC's own keywords only"
                )
            if _TYPES[keyword]:
                fields[keyword] = take(_TYPES[keyword])
    except struct.error as error:
        raise InputError(f"{path}: its header is damaged or cut short; {limits.RECOPY}") from error
    return Header(fields, stream.tell(), order)


def _sample_type(path: Path, header: Header) -> np.dtype[Any]:
    fields = header.fields
    channelised = fields.get("nchans", 1) != 1 and fields.get("data_type") != _TIME_SERIES
    if channelised or fields.get("nifs", 1) != 1 or "nbins" in fields:
        raise InputError(
            f"{path}: it has several channels or polarisations, or is folded; "
            "make one time series of it with SIGPROC's dedisperse"
        )
    # SIGPROC writes -1 for unsigned.
    integer = "i" if fields.get("signed", 0) > 0 else "u"
    nbits = fields.get("nbits", 32)
    code = {8: f"{integer}1", 16: f"{integer}2", 32: "f4"}.get(nbits)
    if code is None:
        raise InputError(f"{path}: its samples have {nbits} bits; write them with 8, 16 or 32")
    return np.dtype(header.byte_order + code)


def _open(path: Path, options: ReadOptions) -> Recording:
    header = read_header(path)
    dtype = _sample_type(path, header)
    tsamp_s = header.fields.get("tsamp", 0.0)
    limits.check_step(path, "sampling time", tsamp_s)
    start_mjd, period_s = options.start_mjd, options.period_s
    # Writers put 0 for what they do not know.
    if start_mjd is None and header.fields.get("tstart"):
        start_mjd = header.fields["tstart"]
        limits.check_mjd(path, header.fields["tstart"])
    if period_s is None and header.fields.get("period"):
        period_s = header.fields["period"]
        limits.check_step(path, "period", header.fields["period"])

    present, spare_bytes = divmod(path.stat().st_size - header.size_bytes, dtype.itemsize)
    # Tools that append to a file leave `nsamples` as it was, so it is only a lower bound.
    claimed = max(header.fields.get("nsamples", 0), present + bool(spare_bytes))
    count = limits.usable_count(path, "samples", claimed, present, dtype.itemsize)
    start = Epoch.from_mjd(start_mjd)
    return Recording(
        path,
        FORMAT.name,
        start_mjd,
        count * tsamp_s,
        partial(read_samples, path, header.size_bytes, dtype, [range(count)], start, tsamp_s),
        period_s=period_s,
        source_name=header.fields.get("source_name", "").strip("\0 ") or None,
        barycentric=bool(header.fields["barycentric"]) if "barycentric" in header.fields else None,
        dm=limits.stated_dm(path, header.fields.get("refdm", 0.0)),
    )


FORMAT = Format("SIGPROC time series", (".tim",), lambda head: head[:16] in _BYTE_ORDERS, _open)
