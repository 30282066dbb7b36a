"""Files written from each format's description, sharing no code with the readers."""

import gzip
import json
import struct

import numpy as np
import pandas as pd
from astropy.io import fits
from astropy.table import Table
from scipy.io import wavfile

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


def with_sidecar(path, **keys):
    path.with_name(path.name + ".json").write_text(json.dumps({"start_mjd": START_MJD} | keys))
    return path


def write_npy(path, flux, start_mjd=START_MJD, period_s=PERIOD_S):
    np.save(path, flux)
    return with_sidecar(path, period_s=period_s, start_mjd=start_mjd)


def write_npz(path, flux):
    np.savez_compressed(path, pulses=flux, period=PERIOD_S, mjd=START_MJD)
    return path


def write_matrix(path, flux):
    np.savetxt(path, flux, "%.9g")
    return with_sidecar(path)


def write_image(path, flux):
    fits.writeto(path, flux, fits.Header({"PERIOD": PERIOD_S, "DATE-OBS": "2016-12-12T12:00:00"}))
    return path


def write_series(path, flux):
    np.save(path, flux.ravel())
    return with_sidecar(path, tsamp=PERIOD_S / flux.shape[1])


def write_raw(path, flux):
    flux.astype("<f4").tofile(path)
    return with_sidecar(path, tsamp=PERIOD_S / flux.shape[1])


def write_wav(path, flux):
    """Its rate is a whole number, so the sidecar gives the exact one."""
    wavfile.write(path, round(flux.shape[1] / PERIOD_S), flux.ravel().astype("<f4"))
    return with_sidecar(path, tsamp=PERIOD_S / flux.shape[1])


def write_pdv(path, flux):
    with path.open("w") as file:
        file.write(f"File: a.ar Src: J0835-4510 Nsub: {len(flux)} Nch: 1 Npol: 1 ")
        file.write(f"Nbin: {flux.shape[1]} RMS: 1\n")
        for row, profile in enumerate(flux):
            day = 0.5 + (row + 0.5) * PERIOD_S / 86400
            file.write(f"MJD(mid): 57734{f'{day:.15f}'[1:]} Tsub: 0.089 Freq: 1376.000 BW: 400\n")
            file.writelines(f"{row} 0 {index} {value:g}\n" for index, value in enumerate(profile))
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


def write_gzip(path, flux):
    path.write_bytes(gzip.compress(flux_frame(flux).to_csv(index=False).encode(), 1, mtime=0))
    return path


def write_parquet(path, flux):
    flux_frame(flux).to_parquet(path, row_group_size=1 << 12)
    return path


def write_by_astropy(path, flux):
    Table.from_pandas(flux_frame(flux), units={"time": "d", "flux": "Jy"}).write(path)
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
    "a.npz": write_npz,
    "matrix.txt": write_matrix,
    "image.fits": write_image,
    "series.npy": write_series,
    "a.raw": write_raw,
    "a.wav": write_wav,
    "pdv.txt": write_pdv,
    "a.csv.gz": write_gzip,
    "a.parquet": write_parquet,
    "a.fits": write_by_astropy,
    "a.ecsv": write_by_astropy,
}
