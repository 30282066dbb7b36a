"""Read PRESTO time series: bare float32 samples in NAME.dat, described by NAME.inf."""

import re
from decimal import Decimal
from functools import partial
from itertools import pairwise
from pathlib import Path

from monitor.errors import InputError
from monitor.files import decode_head, open_text
from monitor.formats.arrays.headerless import HOW_TO_READ
from monitor.formats.base import limits
from monitor.formats.base.compression import unpacked
from monitor.formats.base.files import read_head
from monitor.formats.base.layout import ENDLESS, Layout, RawRecording
from monitor.formats.base.spectra import Packing
from monitor.formats.listing import partners_of, plain_path
from monitor.formats.recording import Format, ReadOptions, Recording
from monitor.records.epoch import Epoch
from monitor.records.sites import site_named
from monitor.records.stokes import FIRST_PRODUCT

_PACKING = Packing(nbits=32, signed=False, byte_order="<", nchan=1, products=1)
_SAMPLE_BYTES = _PACKING.size_bytes(1)
_COUNT_LABEL = "Number of bins in the time series"
_EPOCH_LABEL = "Epoch of observation"
_TSAMP_LABEL = "Width of each time series bin"
_DM_LABEL = "Dispersion measure"
_SKY_LABELS = ("Telescope used", "J2000 Right Ascension", "J2000 Declination")
_NUMBER = r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d{1,3})?"


def _values(text: str, label: str) -> list[str]:
    """Find the value of each `label ... = value` line."""
    words = r"\s+".join(map(re.escape, label.split()))
    return [value.strip() for value in re.findall(rf"(?im)^[^\S\n]*{words}[^=\n]*=(.*)$", text)]


def _value(text: str, label: str) -> str:
    return next(iter(_values(text, label)), "")


def _number(path: Path, text: str, label: str) -> Decimal:
    value = _value(text, label)
    if not re.fullmatch(_NUMBER, value, re.IGNORECASE):
        raise InputError(f"{path}: it gives no number for '{label}'; add or correct that line")
    return Decimal(value.replace(",", "."))


def _observed_spans(path: Path, pairs: list[str]) -> list[range]:
    bad_pairs = InputError(f"{path}: its on/off bin pairs are not in rising order; correct them")
    spans = []
    for pair in pairs:
        if not (match := re.fullmatch(r"(\d{1,18})\s*,\s*(\d{1,18})", pair)):
            raise bad_pairs
        on, off = map(int, match.groups())
        if off < on:
            raise bad_pairs
        # Padding at the end is closed by a pair of equal bins, which holds no data.
        if off > on:
            spans.append(range(on, off + 1))
    if any(later.start < earlier.stop for earlier, later in pairwise(spans)):
        raise bad_pairs
    return spans


def _recognises(head: bytes) -> bool:
    return bool(_values(decode_head(head), _COUNT_LABEL))


def _partner(path: Path, suffix: str) -> Path:
    candidates = partners_of(path, suffix)
    for candidate in candidates:
        if candidate != path and candidate.is_file():
            return unpacked(candidate)
    otherwise = f"; or, {HOW_TO_READ}" if suffix == ".inf" else ""
    raise InputError(
        f"{path}: a PRESTO time series needs {candidates[0].name} too; "
        f"put the .dat and the .inf in one folder{otherwise}"
    )


def _open(path: Path, options: ReadOptions) -> Recording:
    is_info = plain_path(path).suffix.lower() == ".inf" or _recognises(read_head(path))
    info_path = path if is_info else _partner(path, ".inf")
    data_path = _partner(path, ".dat") if is_info else path
    read_head(info_path)  # This refuses an empty file, in the usual words.
    with open_text(info_path) as file:
        text = file.read(1 << 22)
    claimed = int(_number(info_path, text, _COUNT_LABEL)) if any(_values(text, _COUNT_LABEL)) else 0
    stated_mjd = _number(info_path, text, _EPOCH_LABEL)
    stated_tsamp_s = float(_number(info_path, text, _TSAMP_LABEL))
    observed = _observed_spans(info_path, _values(text, "On/Off bin pair")) or ENDLESS
    dm = None
    if _values(text, _DM_LABEL):
        dm = limits.stated_dm(info_path, float(_number(info_path, text, _DM_LABEL)))

    tsamp_s = limits.sampling_time_s(path, stated_tsamp_s, options.tsamp_s)
    limits.check_step(info_path, "sampling time", tsamp_s)
    if options.start_mjd is None:
        limits.check_mjd(info_path, float(stated_mjd))
    present = data_path.stat().st_size // _SAMPLE_BYTES
    # A writer may leave the count as it was before the data came, so it is only a lower bound.
    claimed = max(claimed, present)
    count = limits.usable_count(data_path, "samples", claimed, present, _SAMPLE_BYTES)

    observed = [span for span in observed if span.start < count]
    if not observed:
        raise InputError(f"{data_path}: it holds nothing but padding; {limits.RECOPY}")
    # Offsets start at 0 even where the file opens with padding.
    first = observed[0].start
    spans = [range(span.start - first, span.stop - first) for span in observed]
    start_mjd = stated_mjd if options.start_mjd is None else options.start_mjd
    start = Epoch.from_mjd(start_mjd).after(first * tsamp_s)
    first_byte = first * _SAMPLE_BYTES
    layout = Layout(data_path, first_byte, _PACKING, [FIRST_PRODUCT], start, tsamp_s, spans=spans)
    unended = text.rpartition("\n")[2]
    # Older files have `(1=yes, 0=no)` in this label, so the value follows the last `=`.
    barycentred = _value(text, "Barycentered?").rpartition("=")[2].strip()
    telescope, ra, dec = (_value(text, label) for label in _SKY_LABELS)
    return RawRecording(
        path,
        FORMAT.name,
        start.as_mjd() if start_mjd else None,
        min(spans[-1].stop, count - first) * tsamp_s,
        partial(layout.chunks, count - first),
        layout=layout,
        header_cut=bool(_values(unended, _EPOCH_LABEL) or _values(unended, _TSAMP_LABEL)),
        period_s=options.period_s,
        source_name=_value(text, "Object being observed") or None,
        barycentric={"0": False, "1": True}.get(barycentred),
        dm=dm,
        frame=limits.stated_frame(site_named(telescope), ra, dec),
    )


FORMAT = Format("PRESTO time series", (".dat", ".inf"), _recognises, _open)
