"""Files written from each format's description, sharing no code with the readers."""

import json
import struct

import numpy as np
import pandas as pd

from monitor.formats import ReadOptions, open_recording

PERIOD_S = 0.08938955
START_MJD = 57734.5
OPTIONS = ReadOptions(default_period_s=PERIOD_S)


class Tripwire:
    """Makes a file if it is ever unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def noise(rotations=6, nbin=16, seed=0):
    """In eighths, which every format holds exactly."""
    return np.random.default_rng(seed).integers(-999, 999, (rotations, nbin)) / 8


def read(path, **options):
    return open_recording(path, ReadOptions(PERIOD_S, **options))


def flux_of(recording):
    return np.concatenate([chunk.flux for chunk in recording.chunks()])


def offsets_of(recording):
    return [chunk.offset + row for chunk in recording.chunks() for row in range(len(chunk.flux))]


def cut(path, lost_bytes):
    path.write_bytes(path.read_bytes()[:-lost_bytes])
    return path


def write_npy(path, flux, start_mjd=START_MJD, period_s=PERIOD_S):
    np.save(path, flux)
    sidecar = {"period_s": period_s, "start_mjd": start_mjd}
    path.with_name(path.name + ".json").write_text(json.dumps(sidecar))
    return path


def flux_frame(flux, offsets=None, first_number=0, start=START_MJD, period=PERIOD_S / 86400):
    """As in kookaburra's tables, the numbers do not jump where rotations were lost."""
    rotations, nbin = flux.shape
    offsets = np.arange(rotations) if offsets is None else np.array(offsets)
    turns = offsets[:, None] + np.arange(nbin) / nbin
    numbers = first_number + np.repeat(np.arange(rotations), nbin)
    return pd.DataFrame(
        {"time": start + turns.ravel() * period, "flux": flux.ravel(), "pulse_number": numbers}
    )


def write_csv(path, flux):
    flux_frame(flux).to_csv(path, index=False)
    return path


def write_hdf5(path, flux, **how):
    flux_frame(flux).to_hdf(path, key="df", **how)
    return path


def write_ascii(path, flux, offsets=None, folded=1):
    with path.open("w") as file:
        for offset, row in zip(offsets or range(len(flux)), flux, strict=True):
            seconds = 43200 + offset * PERIOD_S
            file.write(f"# 57734.0 {seconds:.7f} {PERIOD_S} {folded} 1376 68 {len(row)} 7 1 Vela\n")
            file.writelines(f"{index} {value:.6f}\n" for index, value in enumerate(row, start=1))
    return path


def write_tim(path, flux, dtype="<f4", **fields):
    order = dtype[0]

    def text(word):
        return struct.pack(order + "i", len(word)) + word.encode()

    tsamp_s = PERIOD_S / flux.shape[-1]
    usual = {"nchans": 1, "nbits": 8 * int(dtype[2]), "tstart": START_MJD, "tsamp": tsamp_s}
    header = text("HEADER_START") + text("source_name") + text("Vela")
    for key, value in (usual | fields).items():
        code = "b" if key == "signed" else "i" if isinstance(value, int) else "d"
        header += text(key) + struct.pack(order + code, value)
    path.write_bytes(header + text("HEADER_END") + flux.astype(dtype).tobytes())
    return path


def write_presto(path, flux, count=None, pairs=()):
    lines = {
        "Object being observed": "Vela",
        "Epoch of observation (MJD)": f"{START_MJD:.15f}",
        "Number of bins in the time series": count or flux.size,
        "Width of each time series bin (sec)": PERIOD_S / flux.shape[-1],
        **{f"On/Off bin pair #{n:3}": f"{on:<11}, {off}" for n, (on, off) in enumerate(pairs, 1)},
    }
    text = "".join(f" {label:<39}=  {value}\n" for label, value in lines.items())
    path.with_suffix(".inf").write_text(text)
    flux.astype("<f4").tofile(path)
    return path


WRITERS = {
    "a.npy": write_npy,
    "a.csv": write_csv,
    "a.h5": write_hdf5,
    "a.asc": write_ascii,
    "a.tim": write_tim,
    "a.dat": write_presto,
}
