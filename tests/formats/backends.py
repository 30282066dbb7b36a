"""One simulated observation with channels, and files of it as backends write them.

Nothing here is shared with the readers or with the product's simulator.
"""

import struct
import tempfile

import numpy as np
from astropy.io import fits

from monitor import api
from tests.formats.writers import PERIOD_S, START_MJD

DM, NBIN, NULLS, BAD_CHANNEL = 67.97, 256, [70, 101, 102, 150], 11
TSAMP_S = PERIOD_S / NBIN
FULL_NULLS = dict.fromkeys(NULLS, "full_null")
MHZ = 1520 - 5.0 * np.arange(64)


def delays_s(mhz=MHZ, dm=DM):
    return 4148.808 * dm * (mhz**-2 - mhz.max() ** -2)


def sky(rotations=190, nulls=NULLS, strength=2.0, mhz=MHZ, dm=DM, seed=0):
    """Samples by channels, in units of the noise. `strength` may differ by channel."""
    rng = np.random.default_rng(seed)
    turns = (np.arange(rotations * NBIN)[:, None] + 0.5) / NBIN - delays_s(mhz, dm) / PERIOD_S
    amplitude = rng.lognormal(0, 0.15, rotations + 1)
    amplitude[list(nulls)] = 0
    pulse = np.exp(-(((turns % 1 - 0.45) / 0.012) ** 2)) * amplitude[np.floor(turns).astype(int)]
    return (strength * pulse + rng.standard_normal(pulse.shape)).astype(np.float32)


def with_interference(flux, seed=1):
    """Bursts in one channel, any of which would swamp the band."""
    on = np.random.default_rng(seed).random(len(flux) // 8) < 0.1
    flux = flux.copy()
    flux[:, BAD_CHANNEL] += 100 * on.repeat(8)
    return flux


def through_receiver(flux):
    """Each channel gets a gain and a level of its own."""
    gain = np.exp(np.sin(np.arange(flux.shape[-1]) / 5))
    return ((flux + 8) * gain).astype(np.float32)


def digitise(flux, nbits):
    """Whole numbers from 0, about the middle of their range."""
    step = {1: 1, 2: 1, 4: 0.4, 8: 0.1, 16: 0.01}[nbits]
    return np.floor(flux / step + 2 ** (nbits - 1)).clip(0, 2**nbits - 1).astype(int)


def two_hands(flux):
    """Samples by four products by channels. Only the sum of the first two is the flux."""
    split = np.random.default_rng(2).normal(size=flux.shape)
    return np.stack([flux / 2 + split, flux / 2 - split, split, -split], axis=1)


def pack(values, nbits, order="<", high_first=False):
    if nbits >= 8:
        return values.astype(order + {8: "u1", 16: "u2", 32: "f4"}[nbits]).tobytes()
    places = np.arange(nbits)[:: -1 if high_first else 1]
    bits = (values.astype(np.uint8).reshape(-1, 1) >> places.astype(np.uint8)) & 1
    return np.packbits(bits, bitorder="big" if high_first else "little").tobytes()


def write_filterbank(path, values, nbits=32, mhz=MHZ, order="<", listed=False, **fields):
    """The values are samples by channels, or by IFs by channels."""

    def word(text):
        return struct.pack(f"{order}i{len(text)}s", len(text), text.encode())

    def entry(key, value):
        code = "b" if key == "signed" else "i" if isinstance(value, int) else "d"
        return word(key) + struct.pack(order + code, value)

    nifs = values.shape[1] if values.ndim == 3 else 1
    usual = {"data_type": 1, "nchans": len(mhz), "nbits": nbits, "nifs": nifs}
    usual |= {"tstart": START_MJD, "tsamp": TSAMP_S}
    band = entry("fch1", mhz[0]) + entry("foff", mhz[1] - mhz[0])
    if listed:
        band = b"".join(entry("fchannel", each) for each in mhz)
        band = word("FREQUENCY_START") + band + word("FREQUENCY_END")
    header = b"".join(entry(*item) for item in (usual | fields).items())
    header = word("HEADER_START") + header + band + word("HEADER_END")
    path.write_bytes(header + pack(values, nbits, order))
    return path


def write_dada(path, values, nbits=32, **keys):
    """The values are samples by channels, or by channels by polarisations."""
    usual = {"HDR_VERSION": "1.0", "HDR_SIZE": 4096, "SOURCE": "J0835-4510", "NBIT": nbits}
    usual |= {"FREQ": MHZ.mean(), "BW": -320, "NCHAN": 64, "NDIM": 1, "STATE": "Intensity"}
    usual |= {"NPOL": values.shape[2] if values.ndim == 3 else 1, "TSAMP": 1e6 * TSAMP_S}
    usual |= {"UTC_START": "2016-12-12-12:00:00", "OBS_OFFSET": 0}
    keys = usual | keys
    text = "".join(f"{key:<13}{value}  # a note\n" for key, value in keys.items() if value != "")
    path.write_bytes(text.encode().ljust(keys["HDR_SIZE"], b"\0") + pack(values, nbits))
    return path


def table(name, cards=(), **columns):
    codes = {"uint8": "B", "int16": "I", "float32": "E", "float64": "D"}
    made = []
    for title, values in columns.items():
        rows = np.asarray(values).reshape(len(values), -1)
        form = "128A" if rows.dtype.kind == "U" else f"{rows.shape[1]}{codes[rows.dtype.name]}"
        made.append(fits.Column(title, form, array=rows[:, 0] if rows.shape[1] == 1 else rows))
    hdu = fits.BinTableHDU.from_columns(made, name=name)
    hdu.header.update(cards)
    return hdu


def _write_psrfits(path, mode, rows, row_s, mhz, cards, others, columns):
    primary = fits.PrimaryHDU()
    primary.header.update(FITSTYPE="PSRFITS", OBS_MODE=mode, SRC_NAME="J0835-4510", CHAN_DM="*")
    primary.header.update(STT_IMJD=57734, STT_SMJD=43199, STT_OFFS=0.75, OBSFREQ=mhz.mean())
    usual = {"TSUBINT": np.full(rows, row_s), "OFFS_SUB": 0.25 + (np.arange(rows) + 0.5) * row_s}
    usual |= {"DAT_FREQ": np.tile(mhz, (rows, 1)), "DAT_WTS": np.ones((rows, len(mhz)), "f4")}
    cards = {"NCHAN": len(mhz), "CHAN_BW": mhz[-1] - mhz[-2] if len(mhz) > 1 else 320} | cards
    subint = table("SUBINT", cards, **usual | columns)
    fits.HDUList([primary, *others, subint]).writeto(path, overwrite=True)
    return path


def write_search(path, values, nbits=8, nsblk=512, mhz=MHZ, cards=(), **columns):
    """The values are samples by polarisations by channels, as they are to be stored."""
    rows, npol = len(values) // nsblk, values.shape[1]
    stored = pack(values[: rows * nsblk], nbits, high_first=True)
    data = np.frombuffer(stored, {16: "<i2", 32: "<f4"}.get(nbits, "u1")).reshape(rows, -1)
    ones = np.ones((rows, npol * len(mhz)), "f4")
    usual = {"NPOL": npol, "POL_TYPE": "AABBCRCI" if npol > 1 else "AA+BB", "NBIN": 1, "DM": 0.0}
    usual |= {"NSBLK": nsblk, "TBIN": TSAMP_S, "NBITS": nbits, "NSUBOFFS": "*"}
    columns = {"DAT_OFFS": 0 * ones, "DAT_SCL": ones, "DATA": data} | columns
    return _write_psrfits(
        path, "SEARCH", rows, nsblk * TSAMP_S, mhz, usual | dict(cards), [], columns
    )


def write_scaled_search(path, flux, nsblk=512):
    """As digifits does, with a scale and an offset for each row, polarisation and channel."""
    rows = flux[: len(flux) // nsblk * nsblk].reshape(-1, nsblk, *flux.shape[1:])
    low, high = rows.min(axis=1, keepdims=True), rows.max(axis=1, keepdims=True)
    scales, offsets = ((high - low) / 255).astype("f4"), ((high + low) / 2).astype("f4")
    values = np.rint((rows - offsets) / scales + 127.5).clip(0, 255).reshape(-1, *flux.shape[1:])
    cards = {"ZERO_OFF": 127.5}
    return write_search(path, values, 8, nsblk, cards=cards, DAT_SCL=scales, DAT_OFFS=offsets)


def write_fold(path, flux, mhz=MHZ, dedispersed=False, cards=(), others=(), **columns):
    """As `dspsr -s` does: each row is the same span of time in every channel."""
    rows = np.moveaxis(flux.reshape(-1, NBIN, *flux.shape[1:]), 1, -1)
    low, high = rows.min(axis=-1, keepdims=True), rows.max(axis=-1, keepdims=True)
    scales, offsets = ((high - low) / 65000).astype("f4"), ((high + low) / 2).astype("f4")
    usual = {"PERIOD": np.full(len(rows), PERIOD_S), "DAT_OFFS": offsets, "DAT_SCL": scales}
    usual["DATA"] = np.rint((rows - offsets) / scales).astype("i2")
    npol = flux.shape[1]
    kind = "AABBCRCI" if npol > 1 else "INTEN"
    cards = {"NPOL": npol, "POL_TYPE": kind, "NBIN": NBIN, "DM": DM, "NBITS": "*"} | dict(cards)
    history = table("HISTORY", DEDISP=np.array([0, dedispersed], "i2"))
    return _write_psrfits(
        path, "PSR", len(rows), PERIOD_S, mhz, cards, [history, *others], usual | columns
    )


def replayed(paths, **pulsar):
    """The events of a replay, by rotation."""
    with tempfile.TemporaryDirectory() as folder:
        api.replay(paths, f"{folder}/out", settings={"pulsar": pulsar})
        events = api.load_table(f"{folder}/out", "events")
    return dict(zip(events["pulse"], events["kind"], strict=True))
