"""A time series in each of the forms that have no header of a telescope's."""

import wave

import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from scipy.io import wavfile

from monitor.errors import InputError
from monitor.records.chunks import Samples
from tests.formats.writers import START_MJD, flux_of, noise, offsets_of, read

SERIES, TSAMP_S = 8 * noise(1, 3000)[0], 1e-3
TIMES_S = TSAMP_S * np.arange(3000)

FORMS = {
    "a.npy": lambda path: np.save(path, SERIES),
    "column.npy": lambda path: np.save(path, SERIES[:, None]),
    "row.npy": lambda path: np.save(path, SERIES[None]),
    "a.npz": lambda path: np.savez(path, SERIES),
    "table.npz": lambda path: np.savez(path, time=TIMES_S, flux=SERIES),
    "a.fits": lambda path: fits.writeto(path, SERIES),
    "a.bin": SERIES.astype("f4").tofile,
    "a.dat": SERIES.astype("f4").tofile,
    "a.tim": SERIES.astype("f4").tofile,
    "a.txt": lambda path: np.savetxt(path, SERIES),
    "line.txt": lambda path: SERIES.tofile(path, ","),
    "times.txt": lambda path: np.savetxt(path, np.column_stack([TIMES_S, SERIES])),
    "pandas.csv": pd.Series(SERIES, name="power").to_csv,
    "a.csv": pd.DataFrame({"time": TIMES_S, "flux": SERIES}).to_csv,
    "a.parquet": pd.DataFrame({"flux": SERIES}).to_parquet,
}


@pytest.mark.parametrize("name", FORMS)
def test_tsamp_makes_a_time_series(tmp_path, caplog, name):
    FORMS[name](tmp_path / name)
    recording = read(tmp_path / name, tsamp_s=TSAMP_S)
    (chunk,) = recording.chunks()
    assert isinstance(chunk, Samples)
    assert np.array_equal(chunk.flux, SERIES)
    assert (chunk.tsamp_s, recording.duration_s, recording.start_mjd) == (TSAMP_S, 3, None)
    assert not caplog.messages


@pytest.mark.parametrize("name", [name for name in FORMS if name not in ("row.npy", "line.txt")])
def test_without_it_the_user_is_told_of_it(tmp_path, caplog, name):
    FORMS[name](tmp_path / name)
    try:
        told = str(flux_of(read(tmp_path / name)).shape) + caplog.text
        assert told.startswith("(1, 3000)")
    except InputError as error:
        told = str(error)
    assert "--tsamp" in told


def test_a_tables_times_give_the_date_and_the_gaps(tmp_path):
    kept = np.r_[0:1000, 2500:3000]
    mjd = START_MJD + TIMES_S / 86400
    pd.DataFrame({"mjd": mjd, "flux": SERIES}).iloc[kept].to_csv(tmp_path / "a.csv")
    recording = read(tmp_path / "a.csv", tsamp_s=TSAMP_S)
    assert (recording.start_mjd, offsets_of(recording)) == (START_MJD, kept.tolist())


def test_a_table_that_is_too_long_for_a_rotation_needs_no_flag(tmp_path, caplog):
    pd.DataFrame({"time_s": 100 * TIMES_S, "flux": SERIES}).to_csv(tmp_path / "a.csv")
    (chunk,) = read(tmp_path / "a.csv").chunks()
    assert isinstance(chunk, Samples)
    assert chunk.tsamp_s == pytest.approx(100 * TSAMP_S, rel=1e-12)
    assert not caplog.messages


@pytest.mark.parametrize("dtype", ["float64", ">f4", "int16", ">i4", "uint8", "Float32"])
def test_bare_samples_may_be_of_any_type(tmp_path, dtype):
    values = SERIES // 64 + 100  # As bytes, these are all letters.
    values.astype(dtype.lower()).tofile(tmp_path / "a")
    assert np.array_equal(flux_of(read(tmp_path / "a", tsamp_s=TSAMP_S, dtype=dtype)), values)


@pytest.mark.parametrize("dtype", ["float64", ">f4", "int16", "int8"])
def test_other_types_are_not_taken_for_float32(tmp_path, dtype):
    np.random.default_rng(0).normal(0, 20, 3000).astype(dtype).tofile(tmp_path / "a")
    with pytest.raises(InputError, match=f"not samples of float32; give --dtype.*{dtype}"):
        read(tmp_path / "a", tsamp_s=TSAMP_S)


@pytest.mark.parametrize(("dtype", "cause"), [("complex64", "voltages"), ("real", "no type")])
def test_a_type_that_holds_no_power_is_refused(tmp_path, dtype, cause):
    SERIES.tofile(tmp_path / "a")
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "a", tsamp_s=TSAMP_S, dtype=dtype)


def test_a_large_offset_does_not_swamp_the_noise(tmp_path):
    np.save(tmp_path / "a.npy", SERIES + 1e12)
    assert np.ptp(flux_of(read(tmp_path / "a.npy", tsamp_s=TSAMP_S)) - SERIES) == 0


@pytest.mark.parametrize("width", [1, 2, 3, 4])
def test_a_wav_file_gives_its_own_sampling_time(tmp_path, width):
    values = SERIES.astype("<i4") // 8
    stored = (values + 128 * (width == 1)).view("u1").reshape(-1, 4)[:, :width]
    with wave.open(str(tmp_path / "a.wav"), "wb") as file:
        file.setparams((1, width, 8000, 0, "NONE", ""))
        file.writeframes(stored.tobytes())
    (chunk,) = read(tmp_path / "a.wav").chunks()
    assert chunk.tsamp_s == 1 / 8000
    assert np.corrcoef(chunk.flux, values)[0, 1] == pytest.approx(1)


def test_two_channels_of_wav_are_added_with_a_warning(tmp_path, caplog):
    halves = np.column_stack([SERIES + 30_000, SERIES[::-1] + 30_000]).astype("i2")
    wavfile.write(tmp_path / "a.wav", 8000, halves)
    assert np.array_equal(flux_of(read(tmp_path / "a.wav")), SERIES + SERIES[::-1] + 60_000)
    assert "I and Q" in caplog.text
