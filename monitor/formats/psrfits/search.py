"""Read PSRFITS search mode, whose rows hold NSBLK spectra of (DATA - ZERO_OFF) SCL + OFFS."""

from collections.abc import Iterator
from io import FileIO
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from monitor.errors import InputError
from monitor.formats.base import limits
from monitor.formats.base.decoding import sum_spectra
from monitor.formats.base.files import Buffers, fill
from monitor.formats.base.products import with_rm
from monitor.formats.base.rescaling import Level
from monitor.formats.base.spectra import Packing, listed_band
from monitor.formats.psrfits.subints import Calibration, Subints
from monitor.formats.psrfits.tables import Table
from monitor.formats.recording import ReadOptions, Recording
from monitor.records.arrays import Float32s, Integers, aligned
from monitor.records.chunks import Samples
from monitor.records.epoch import Epoch
from monitor.records.raw_spectra import Bits, Scaled, scaling_of
from monitor.records.stokes import Mixture

# OFFS_SUB is often rounded, so rows that lie within this part of a row of their place are in it.
_TOLERANCE_ROWS = 0.05


def _placed_rows(subints: Subints, nsblk: int, tsamp_s: float) -> tuple[float, list[int]]:
    """Return when the first row starts, and each row's offset. Dropped rows leave gaps."""
    row_s = nsblk * tsamp_s
    centres_s = subints.centres_s(0.0)
    # A later file of an observation counts on in OFFS_SUB, in NSUBOFFS, or in both.
    start_s = max(centres_s[0] - row_s / 2, subints.table.hdu.number("NSUBOFFS", 0) * row_s)
    steps = np.diff(centres_s) / row_s if centres_s.any() else np.ones(len(centres_s) - 1)
    steps = np.where(np.abs(steps - np.rint(steps)) < _TOLERANCE_ROWS, np.rint(steps), steps)
    if np.any(steps < 1):
        raise InputError(f"{subints.path}: by OFFS_SUB its rows overlap; correct that or TBIN")
    return float(start_s), [0, *np.cumsum(np.rint(steps * nsblk).astype(np.int64)).tolist()]


def _runs(offsets: list[int], nsblk: int, packing: Packing) -> Iterator[range]:
    """Yield ranges of rows to read together. They have no gap, and fit in a chunk unless alone."""
    first = 0
    most = 1 if nsblk * packing.bits % 8 else packing.chunk_spectra // nsblk
    for row in range(1, len(offsets) + 1):
        if row == len(offsets) or row - first >= most or offsets[row] - offsets[row - 1] != nsblk:
            yield range(first, row)
            first = row


def _read(table: Table, file: FileIO, rows: range, skipped: int, raw: NDArray[np.uint8]) -> None:
    """Read the DATA of some rows into `raw`, in one call that steps over the other columns.

    The first `skipped` bytes of DATA are left out.
    """
    size = table.column("DATA").size_bytes
    others = np.empty(table.row_bytes - size, np.uint8)
    outs = [out for row in range(len(rows)) for out in (others, raw[row * size :][:size])]
    fill(table.path, file, table.position_of("DATA", rows[0]) + skipped, *outs[1:])


def _flux(
    raw: NDArray[np.uint8],
    packing: Packing,
    edges: Integers,
    mixture: Mixture,
    calibration: Calibration,
) -> Float32s | Scaled:
    """Return a mixture for the rows between these edges. Bytes that need no summing stay bytes."""
    scales = calibration.scales
    weights = calibration.weights
    offsets = np.where(weights > 0, calibration.offsets, np.nan)
    if packing.stays_packed:
        return packing.packed(raw, scaling_of(edges, scales[:, 0], offsets))
    values = packing.unpack(raw, edges[-1])[:, mixture.products]
    if mixture.first:
        values = packing.unwrap(values)
    if values.itemsize > 1:
        values = Level().narrow(values)
    elif scales.shape[1] == 1 and packing.nchan > 1:
        scaling = scaling_of(edges, scales[:, 0], offsets)
        return Scaled(np.ascontiguousarray(values[:, 0]), Bits(8), scaling)
    flux = aligned((len(values), packing.nchan), np.float32)
    for row, (first, stop) in enumerate(pairwise(edges)):
        sum_spectra(values[first:stop], scales[row], offsets[row], flux[first:stop])
    return flux if packing.nchan > 1 else flux[:, 0]


def open_search(subints: Subints, options: ReadOptions) -> Recording:
    path = subints.path
    table = subints.table
    header = table.hdu
    nsblk = header.whole("NSBLK")
    nbits = header.whole("NBITS")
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
    mixtures = subints.mixtures(options)
    band = with_rm(band, mixtures, header.number("RM", 0))
    zero = abs(header.number("ZERO_OFF", 0))
    start_s, offsets = _placed_rows(subints, nsblk, tsamp_s)
    given = options.start_mjd is not None
    start = Epoch.from_mjd(options.start_mjd) if given else subints.time_at(start_s)
    # The last row may be padded.
    padding = table.rows * nsblk - header.whole("NSTOT", 0)
    last_length = nsblk - padding if 0 < padding < nsblk else nsblk

    def chunks() -> Iterator[Samples]:
        buffers = Buffers()
        with path.open("rb", buffering=0) as file:
            for rows in _runs(offsets, nsblk, packing):
                calibrations = {m: subints.calibration(file, rows, m, zero) for m in mixtures}
                padded = nsblk - last_length if rows.stop == table.rows else 0
                for first, count in packing.pieces(len(rows) * nsblk - padded):
                    raw = buffers.empty((packing.size_bytes(count),), np.uint8)
                    _read(table, file, rows, packing.size_bytes(first), raw)
                    edges = np.array([*range(0, count, nsblk), count])
                    flux, *planes = (_flux(raw, packing, edges, *c) for c in calibrations.items())
                    stokes = np.array([*map(np.asarray, planes)]) if planes else None
                    offset = offsets[rows[0]] + first
                    time = start.after(offset * tsamp_s)
                    yield Samples(
                        time.mjd, time.seconds, offset, tsamp_s, flux, band, stokes=stokes
                    )

    dm = header.number("DM", 0) or subints.hdus[""].number("CHAN_DM", 0)
    return Recording(
        path,
        "PSRFITS, search mode",
        start.as_mjd() if given or start.mjd else None,
        (offsets[-1] + last_length) * tsamp_s,
        chunks,
        period_s=options.period_s,
        dm=limits.stated_dm(path, dm),
    )
