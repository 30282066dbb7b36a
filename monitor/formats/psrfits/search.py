"""PSRFITS search mode: each row holds NSBLK spectra, of values (DATA - ZERO_OFF) SCL + OFFS."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.errors import InputError
from monitor.formats.base import limits
from monitor.formats.base.spectra import Packing, intensity, listed_band
from monitor.formats.psrfits.subints import Subints
from monitor.formats.recording import ReadOptions, Recording
from monitor.records.arrays import Float32s
from monitor.records.chunks import Samples
from monitor.records.epoch import Epoch

# OFFS_SUB is often rounded, so rows that lie within this part of a row of their place are in it.
_TOLERANCE_ROWS = 0.05


def _placed_rows(subints: Subints, nsblk: int, tsamp_s: float) -> tuple[float, list[int]]:
    """When the first row starts, and the offset of each. Rows that a backend dropped are gaps."""
    row_s = nsblk * tsamp_s
    centres_s = subints.centres_s(0.0)
    # A later file of an observation counts on in OFFS_SUB, in NSUBOFFS, or in both.
    start_s = max(centres_s[0] - row_s / 2, subints.table.hdu.number("NSUBOFFS", 0) * row_s)
    steps = np.diff(centres_s) / row_s if centres_s.any() else np.ones(len(centres_s) - 1)
    steps = np.where(np.abs(steps - np.rint(steps)) < _TOLERANCE_ROWS, np.rint(steps), steps)
    if np.any(steps < 1):
        raise InputError(f"{subints.path}: by OFFS_SUB its rows overlap; correct that or TBIN")
    return float(start_s), [0, *np.cumsum(np.rint(steps * nsblk).astype(np.int64)).tolist()]


def _scaled(values: NDArray[Any], scales: Float32s, offsets: Float32s) -> NDArray[Any]:
    if np.all(scales == 1) and not offsets.any():
        return values
    with np.errstate(all="ignore"):
        flux: Float32s = values * scales
        flux += offsets
    return flux


def open_search(subints: Subints, options: ReadOptions) -> Recording:
    path, table, header = subints.path, subints.table, subints.table.hdu
    nsblk, nbits = header.whole("NSBLK"), header.whole("NBITS")
    tsamp_s = limits.sampling_time_s(path, header.number("TBIN"), options.tsamp_s)
    limits.check_step(path, "sampling time", tsamp_s)
    # FITS has no unsigned words, so a column of them is signed.
    signed = header.number("SIGNINT", 0) == 1 or table.column("DATA").dtype.kind == "i"
    packing = Packing(nbits, signed, ">", subints.nchan, subints.npol, high_bits_first=True)
    packing.check(path)
    if nbits == 32 and table.column("DATA").dtype.kind == "i":
        raise InputError(f"{path}: its samples are 32-bit integers; write them as floats")
    subints.check_data(nsblk * packing.bits)
    band = listed_band(path, subints.frequencies_mhz()) if subints.nchan > 1 else None
    summed, zero = subints.summed(), abs(header.number("ZERO_OFF", 0))
    start_s, offsets = _placed_rows(subints, nsblk, tsamp_s)
    given = options.start_mjd is not None
    start = Epoch.from_mjd(options.start_mjd) if given else subints.time_at(start_s)
    # The last row may be padded.
    padding = table.rows * nsblk - header.whole("NSTOT", 0)
    last_length = nsblk - padding if 0 < padding < nsblk else nsblk

    def chunks() -> Iterator[Samples]:
        with path.open("rb", buffering=0) as file:
            for row, offset in enumerate(offsets):
                scales = subints.per_channel(file, "DAT_SCL", row, 1)
                with np.errstate(all="ignore"):
                    levels = subints.per_channel(file, "DAT_OFFS", row, 0) - zero * scales
                levels = np.where(subints.per_channel(file, "DAT_WTS", row, 1) > 0, levels, np.nan)
                for first, length in packing.pieces(nsblk if row + 1 < table.rows else last_length):
                    position = table.position_of("DATA", row) + first * packing.bits // 8
                    values = packing.read(path, file, position, length)[:, :summed]
                    flux = intensity(_scaled(values, scales, levels), summed)
                    time = start.after((offset + first) * tsamp_s)
                    flux = flux if band else flux[:, 0]
                    yield Samples(time.mjd, time.seconds, offset + first, tsamp_s, flux, band)

    dm = header.number("DM", 0) or subints.hdus[""].number("CHAN_DM", 0)
    return Recording(
        path,
        "PSRFITS, search mode",
        start.as_mjd() if given or start.mjd else None,
        (offsets[-1] + last_length) * tsamp_s,
        chunks,
        period_s=options.period_s,
        source_name=subints.source_name,
        barycentric=False,
        frame=subints.frame,
        dm=limits.stated_dm(path, dm),
    )
