"""Encode and decode the stream's messages: a topic, a JSON header, and little-endian float32."""

import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from monitor.errors import Rejected
from monitor.records.arrays import DAY_S, Float32s
from monitor.records.chunks import (
    FEWEST_GATED_BINS,
    OBSERVATION_GAP_S,
    Band,
    FluxChunk,
    Pulses,
    Samples,
    gated_tsamp_s,
)
from monitor.records.epoch import LAST_MJD
from monitor.records.stokes import Basis, Mixture, Stokes, mixed, mixtures_of
from monitor.settings.band import HIGHEST_MHZ, LOWEST_MHZ, MOST_CHANNELS, MOST_RM
from monitor.settings.schema import FEWEST_BINS, LONGEST_PERIOD_S, MOST_BINS, SHORTEST_PERIOD_S

VERSION = 1
FRAMES = 3
MAX_MESSAGE_BYTES = 64 << 20
MAX_HEADER_BYTES = 16 << 10
"""The header and the topic may each have this many bytes."""
# This is the largest whole number that every JSON library keeps exactly.
_MAX_OFFSET = 2**53
_MOST_NAME_CHARACTERS = 80
_POL_TYPES = {2: ("AABB",), 4: ("AABBCRCI", "IQUV")}
_VALUE = np.dtype("<f4")
# Any other value marks data as simulated, since mistaking it for real would do the greater harm.
_NOT_SIMULATED = (None, False, "", "0", "false", "no")


def encode(chunk: FluxChunk, topic: str) -> list[bytes]:
    header: dict[str, Any] = {
        "version": VERSION,
        "mjd": chunk.mjd,
        "seconds": chunk.seconds,
        "offset": chunk.offset,
    }
    if isinstance(chunk, Pulses):
        header |= {"kind": "pulses", "period": chunk.period_s, "nbin": chunk.flux.shape[1]}
        header |= {"gated_tsamp": chunk.tsamp_s} if chunk.tsamp_s else {}
    else:
        header |= {"kind": "samples", "tsamp": chunk.tsamp_s}
        header |= {"pause": chunk.pause_s} if chunk.pause_s else {}
    if band := chunk.band:
        header |= {"nchan": band.nchan, "fch1": band.fch1_mhz, "foff": band.foff_mhz}
        header |= {"dedispersed": True} if band.dedispersed else {}
        header |= {} if band.rm is None else {"rm": band.rm}
    header |= {"simulated": True} if chunk.simulated else {}
    header |= {"source": chunk.source} if chunk.source else {}
    values = np.asarray(chunk.flux, _VALUE)
    if chunk.stokes is not None:
        products = [values, *chunk.stokes]
        if len(products) == 2:
            products = [(values + chunk.stokes[0]) / 2, (values - chunk.stokes[0]) / 2]
        header |= {"npol": len(products), "pol_type": _POL_TYPES[len(products)][-1]}
        values = np.stack(products, axis=-2 if chunk.band else -1, dtype=_VALUE)
    return [topic.encode(), json.dumps(header).encode(), values.tobytes()]


def decode(frames: Sequence[bytes | memoryview], basis: Basis = "linear") -> FluxChunk:
    """Return a message's chunk, which may share the memory of a writable frame.

    A message that breaks the protocol or a limit raises Rejected, and nothing else.
    """
    if len(frames) != FRAMES:
        raise Rejected("frames", f"it has {len(frames)} frames, not topic, header and values")
    topic, text, payload = frames
    if max(len(topic), len(text)) > MAX_HEADER_BYTES:
        raise Rejected("size", f"its topic or its header is over {MAX_HEADER_BYTES} bytes")
    if len(payload) > MAX_MESSAGE_BYTES:
        raise Rejected("size", f"its values are over {MAX_MESSAGE_BYTES} bytes")
    header = _parse(bytes(text))
    mjd = _whole(header, "mjd", 0, LAST_MJD)
    # A sender may count on past midnight, and leave `mjd` as it was.
    seconds = _real(header, "seconds", -DAY_S, (LAST_MJD - mjd) * DAY_S)
    offset = _whole(header, "offset", 0, _MAX_OFFSET)
    band = _band(header)
    mixtures = _mixtures(header, basis)
    simulated = _is_simulated(header)
    source = _source(header)
    if header["kind"] == "pulses":
        period_s = _real(header, "period", SHORTEST_PERIOD_S, LONGEST_PERIOD_S)
        gated = "gated_tsamp" in header
        nbin = _whole(header, "nbin", FEWEST_GATED_BINS if gated else FEWEST_BINS, MOST_BINS)
        gate = _gated_tsamp_s(header, nbin, period_s) if gated else None
        flux, stokes = _planes(payload, (nbin,), mixtures, band)
        return Pulses(mjd, seconds, offset, period_s, flux, band, simulated, gate, source, stokes)
    tsamp_s = _real(header, "tsamp", 1e-9, LONGEST_PERIOD_S)
    flux, stokes = _planes(payload, (), mixtures, band)
    pause_s = header.get("pause")
    pause_s = min(pause_s, OBSERVATION_GAP_S) if isinstance(pause_s, int | float) else 0.0
    return Samples(mjd, seconds, offset, tsamp_s, flux, band, simulated, source, pause_s, stokes)


def _mixtures(header: dict[str, Any], basis: Basis) -> tuple[Mixture, ...]:
    npol = _whole(header, "npol", 1, 4) if "npol" in header else 1
    if npol == 1:
        return mixtures_of("I")
    if npol not in _POL_TYPES:
        raise Rejected("header", f"its npol is {npol}, not 1, 2 or 4")
    pol_type = header.get("pol_type", "AABB" if npol == 2 else None)
    if pol_type not in _POL_TYPES[npol]:
        wanted = " or ".join(_POL_TYPES[npol])
        raise Rejected("header", f"its pol_type is {pol_type!r:.40}; npol {npol} needs {wanted}")
    return mixtures_of(pol_type, basis)


def _planes(
    payload: bytes | memoryview,
    bins: tuple[int, ...],
    mixtures: Sequence[Mixture],
    band: Band | None,
) -> tuple[Float32s, Stokes | None]:
    """Return the total intensity, and any polarisation."""
    channels = (band.nchan,) if band else ()
    if len(mixtures) == 1:
        return _rows(payload, (*bins, *channels)), None
    values = _rows(payload, (*bins, len(mixtures), *channels))
    planes = mixed(list(np.moveaxis(values, 1 + len(bins), 0)), mixtures)
    return planes[0], planes[1:]


def _source(header: dict[str, Any]) -> str:
    """Return the name of the source, or an empty string.

    Earlier releases ignored this key, so a value that is no name is no reason to reject a message.
    """
    name = header.get("source")
    if not isinstance(name, str):
        return ""
    return "".join(filter(str.isprintable, name)).strip()[:_MOST_NAME_CHARACTERS]


def _gated_tsamp_s(header: dict[str, Any], nbin: int, period_s: float) -> float | None:
    tsamp_s = _real(header, "gated_tsamp", 1e-9, LONGEST_PERIOD_S)
    try:
        return gated_tsamp_s(tsamp_s, nbin, period_s)
    except ValueError as error:
        raise Rejected("header", f"by its gated_tsamp, {error}") from error


def _is_simulated(header: dict[str, Any]) -> bool:
    mark = header.get("simulated")
    return (mark.lower() if isinstance(mark, str) else mark) not in _NOT_SIMULATED


def _band(header: dict[str, Any]) -> Band | None:
    nchan = _whole(header, "nchan", 1, MOST_CHANNELS) if "nchan" in header else 1
    if nchan == 1:
        return None
    fch1_mhz = _real(header, "fch1", LOWEST_MHZ, HIGHEST_MHZ)
    reach = ((limit - fch1_mhz) / (nchan - 1) for limit in (LOWEST_MHZ, HIGHEST_MHZ))
    if (foff_mhz := _real(header, "foff", *reach)) == 0:
        raise Rejected("header", "its foff is 0, not the MHz from one channel to the next")
    if (dedispersed := header.get("dedispersed", False)) not in (True, False):
        raise Rejected("header", f"its dedispersed is {dedispersed!r:.40}, not true or false")
    rm = _real(header, "rm", -MOST_RM, MOST_RM) if {"rm", "npol"} <= header.keys() else None
    return Band(nchan, fch1_mhz, foff_mhz, bool(dedispersed), rm)


def _parse(text: bytes) -> dict[str, Any]:
    try:
        # A sender written in C is apt to send its string's final zero.
        header = json.loads(text.rstrip(b"\0"))
    except (ValueError, RecursionError):
        header = None
    if not isinstance(header, dict):
        raise Rejected("header", "its second frame is not a JSON object")
    _whole(header, "version", VERSION, VERSION)
    if header.get("kind") not in ("samples", "pulses"):
        raise Rejected("header", f"its kind is {header.get('kind')!r:.40}, not samples or pulses")
    return header


def _real(header: dict[str, Any], key: str, low: float, high: float) -> float:
    if key not in header:
        raise Rejected("header", f"its header has no {key}")
    value = header[key]
    if type(value) not in (int, float) or not low <= value <= high:
        wanted = f"{low:g}" if low == high else f"a number from {low:g} to {high:g}"
        raise Rejected("header", f"its {key} is {value!r:.40}, not {wanted}")
    return float(value)


def _whole(header: dict[str, Any], key: str, low: int, high: int) -> int:
    value = _real(header, key, low, high)
    if not value.is_integer():
        raise Rejected("header", f"its {key} is {value}, not a whole number")
    return int(value)


def _rows(payload: bytes | memoryview, shape: tuple[int, ...]) -> Float32s:
    length = math.prod(shape)
    if not payload or len(payload) % (length * _VALUE.itemsize):
        raise Rejected("values", f"its {len(payload)} bytes are not whole rows of {length} float32")
    values = np.frombuffer(payload, _VALUE)
    # The kernels were compiled for arrays that are aligned and writable.
    return values.astype(np.float32, copy=not values.flags.behaved).reshape(-1, *shape)
