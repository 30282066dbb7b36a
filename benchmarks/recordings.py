"""Simulated files with channels, as backends write them: one piece with one null, many times."""

import struct
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy as np
from astropy.io import fits

from tests.formats.backends import pack, table

DM, TSAMP_S, NSBLK = 67.97, 64e-6, 4096
TURNS, NULL = 176, 120
"""The rotations in a piece, and the one without a pulse."""
_SAMPLES = 60 * NSBLK
PERIOD_S = _SAMPLES * TSAMP_S / TURNS
PIECE_S = TURNS * PERIOD_S


def _band_mhz(nchan: int) -> np.ndarray:
    return 1576 - 400 / nchan * np.arange(nchan)


def _channels(nchan: int, samples: int) -> Iterator[np.ndarray]:
    """A piece of each, in units of its noise. Pulses have S/N 25, and one channel has RFI."""
    rng, mhz = np.random.default_rng(0), _band_mhz(nchan)
    amplitude = rng.lognormal(0, 0.15, TURNS) * (np.arange(TURNS) != NULL)
    amplitude *= 25 / np.sqrt(0.015 * nchan * samples / TURNS)
    for channel, delay_s in enumerate(4148.808 * DM * (mhz**-2 - mhz[0] ** -2)):
        turn, phase = np.divmod(np.arange(samples) * TURNS / samples - delay_s / PERIOD_S, 1)
        flux = amplitude[turn.astype(int)] * np.exp(-(((phase - 0.5) / 0.012) ** 2))
        interference = (channel == nchan * 3 // 10) * 5 * ((turn + phase) * 4.37 % 1)
        yield (flux + rng.standard_normal(samples) + interference).astype(np.float32)


@cache
def _spectra() -> np.ndarray:
    return np.stack(list(_channels(256, _SAMPLES)), axis=1)


def write_filterbank(path: Path, pieces: int, start_mjd: float = 57734.5) -> Path:
    """256 channels of 8 bits at 64 microseconds."""

    def word(text: str) -> bytes:
        return struct.pack("<i", len(text)) + text.encode()

    mhz = _band_mhz(256)
    fields = {"data_type": 1, "nchans": 256, "nbits": 8, "nifs": 1, "fch1": mhz[0]}
    fields |= {"foff": mhz[1] - mhz[0], "tsamp": TSAMP_S, "tstart": start_mjd}
    with path.open("wb") as file:
        file.write(word("HEADER_START"))
        for key, value in fields.items():
            file.write(word(key) + struct.pack("<i" if isinstance(value, int) else "<d", value))
        file.write(word("HEADER_END"))
        file.writelines([(100 + 12 * _spectra()).clip(0, 255).astype(np.uint8).data] * pieces)
    return path


def write_search(path: Path, pieces: int, nbits: int) -> Path:
    """The same as PSRFITS. As from digifits, each row and channel has a scale and an offset."""
    rows, zero = _spectra().reshape(-1, NSBLK, 256), (2**nbits - 1) / 2
    offsets, scales = rows.mean(axis=1), rows.std(axis=1) * {2: 1, 8: 0.05}[nbits]
    values = np.rint((rows - offsets[:, None]) / scales[:, None] + zero).clip(0, 2 * zero)
    data = np.frombuffer(pack(values, nbits, high_first=True), np.uint8).reshape(len(rows), -1)
    cards = {"NPOL": 1, "POL_TYPE": "AA+BB", "NBIN": 1, "NSBLK": NSBLK, "TBIN": TSAMP_S}
    cards |= {"NBITS": nbits, "ZERO_OFF": zero}
    return _write_psrfits(path, "SEARCH", pieces, 256, cards, offsets, scales, data)


def write_fold(path: Path, pieces: int) -> Path:
    """Single pulses as from `dspsr -s`: 16 channels, 4 polarisations and 8192 bins."""
    flux = np.stack(list(_channels(16, TURNS * 8192))).reshape(16, TURNS, 8192).swapaxes(0, 1)
    split = np.random.default_rng(1).standard_normal(flux.shape, np.float32)
    rows = np.stack([flux + split, flux - split, split, -split], axis=1)
    offsets, scales = rows.mean(axis=3), np.ptp(rows, axis=3) / 32000
    data = np.rint((rows - offsets[..., None]) / scales[..., None]).astype(np.int16)
    cards = {"NPOL": 4, "POL_TYPE": "AABBCRCI", "NBIN": 8192, "NSBLK": 1, "NBITS": 1}
    return _write_psrfits(path, "PSR", pieces, 16, cards, offsets, scales, data)


def _write_psrfits(path, mode, pieces, nchan, cards, offsets, scales, data) -> Path:
    mhz, count = _band_mhz(nchan), len(data)
    primary = fits.PrimaryHDU()
    primary.header.update(FITSTYPE="PSRFITS", HDRVER="6.1", OBS_MODE=mode, SRC_NAME="J0835-4510")
    primary.header.update(STT_IMJD=57734, STT_SMJD=43200, STT_OFFS=0.0, TELESCOP="PARKES")
    primary.header.update(OBSFREQ=mhz.mean(), OBSBW=-400.0, OBSNCHAN=nchan, FD_POLN="LIN")
    subint = table(
        "SUBINT",
        cards | {"NCHAN": nchan, "CHAN_BW": mhz[1] - mhz[0], "DM": DM},
        TSUBINT=np.full(count, PIECE_S / count),
        OFFS_SUB=(np.arange(count) + 0.5) * PIECE_S / count,
        PERIOD=np.full(count, PERIOD_S),
        DAT_FREQ=np.tile(mhz, (count, 1)),
        DAT_WTS=np.ones((count, nchan), np.float32),
        DAT_OFFS=offsets,
        DAT_SCL=scales,
        DATA=data,
    )
    rows = np.asarray(subint.data).astype(subint.data.dtype.newbyteorder(">"))
    subint.header["NAXIS2"] = count * pieces
    with path.open("wb") as file:
        file.write((primary.header.tostring() + subint.header.tostring()).encode())
        for _ in range(pieces):
            file.write(rows.tobytes())
            rows["OFFS_SUB"] += PIECE_S
        file.write(bytes(-file.tell() % 2880))
    return path
