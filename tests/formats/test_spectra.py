"""SIGPROC filterbanks and PSRDADA files, and what holds for every format with channels."""

import hashlib
import math
import struct
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

from monitor.errors import InputError
from monitor.records.chunks import Band
from tests.formats.backends import (
    MHZ,
    NBIN,
    TSAMP_S,
    write_dada,
    write_filterbank,
    write_fold,
    write_search,
)
from tests.formats.writers import START_MJD, cut, flux_of, read

BAND = Band(64, 1520, -5)
WRITERS = {
    "a.fil": lambda path, values: write_filterbank(path, values, 8),
    "a.dada": lambda path, values: write_dada(path, values, 8),
    "a.sf": lambda path, values: write_search(path, values[:, None], nsblk=NBIN),
    "a.ar": lambda path, values: write_fold(path, values[:, None].astype(float)),
}


def counts(*shape, nbits=6):
    return np.random.default_rng(0).integers(2**nbits, size=shape)


@pytest.mark.parametrize("name", WRITERS)
def test_each_gives_its_flux_band_and_times_whatever_its_name(tmp_path, name, caplog):
    values = counts(3 * NBIN, 64)
    recording = read(WRITERS[name](tmp_path / "misnamed.dat", values))
    flux, first = flux_of(recording), next(recording.chunks())
    np.testing.assert_allclose(flux.reshape(-1, 64), values, atol=1e-3)
    assert first.flux.nbytes == math.prod(first.flux.shape) * (4 if name == "a.ar" else 1)
    assert (first.mjd, first.offset, first.band) == (57734, 0, BAND)
    assert first.seconds == pytest.approx(43200, abs=1e-9)
    assert recording.start_mjd == pytest.approx(START_MJD, abs=1e-11)
    assert recording.duration_s == pytest.approx(3 * NBIN * TSAMP_S)
    assert next(read(recording.path, start_mjd=60000.25).chunks()).seconds == 21600
    assert not caplog.messages


@pytest.mark.parametrize("name", WRITERS)
def test_a_truncated_file_gives_what_is_whole_and_a_warning(tmp_path, name, caplog):
    values = counts(3 * NBIN, 64)
    flux = flux_of(read(cut(WRITERS[name](tmp_path / name, values), 3001))).reshape(-1, 64)
    assert 2 * NBIN <= len(flux) < 3 * NBIN
    np.testing.assert_allclose(flux, values[: len(flux)], atol=1e-3)
    assert "truncated" in caplog.text


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("trials", [40, pytest.param(1000, marks=pytest.mark.long)])
@pytest.mark.parametrize("name", WRITERS)
def test_a_damaged_file_is_read_or_refused_in_one_line(tmp_path, name, trials):
    path = WRITERS[name](tmp_path / name, counts(2 * NBIN, 64))
    sound, rng, refusals = np.frombuffer(path.read_bytes(), np.uint8), np.random.default_rng(1), []
    header = np.flatnonzero(sound[: {"a.fil": 170, "a.dada": 400}.get(name, 13000)] != ord(" "))
    for trial in range(trials):
        damaged = sound[: rng.choice(header)] if trial % 4 == 0 else sound.copy()
        if trial % 4:
            damaged[rng.choice(header, 4)] = rng.integers(*[(256,), (45, 58)][trial % 2], size=4)
        path.write_bytes(damaged.tobytes())
        try:
            assert flux_of(read(path)).size
        except InputError as error:
            refusals.append(str(error))
    assert refusals
    assert all(line.startswith(str(tmp_path)) and "\n" not in line for line in refusals)


@pytest.mark.parametrize("name", WRITERS)
def test_ten_times_the_data_takes_no_more_memory(tmp_path, monkeypatch, name):
    for module in ("base.spectra", "psrfits.fold"):
        monkeypatch.setattr(f"monitor.formats.{module}.CHUNK_VALUES", 1 << 12)
    peaks = []
    for rotations in (6, 60):
        values = counts(rotations * NBIN, 64)
        path = WRITERS[name](tmp_path / f"{rotations}{name}", values)
        tracemalloc.start()
        assert sum(math.prod(chunk.flux.shape) for chunk in read(path).chunks()) == values.size
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < values.size / 10


def test_astropy_is_left_alone_until_a_fits_file_is_opened():
    code = "import sys, monitor.formats.template; sys.exit('astropy' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("nbits", [1, 2, 4, 8, 16, 32])
@pytest.mark.parametrize("nchan", [5, 64])
def test_a_filterbank_of_any_depth_is_unpacked(tmp_path, monkeypatch, nbits, nchan):
    monkeypatch.setattr("monitor.formats.base.spectra.CHUNK_VALUES", 100)
    values = counts(48, nchan, nbits=min(nbits, 20))
    path = write_filterbank(tmp_path / "a.fil", values, nbits, MHZ[:nchan], order=">")
    np.testing.assert_array_equal(flux_of(read(path)), values)


def test_a_table_of_frequencies_must_be_even(tmp_path):
    path = write_filterbank(tmp_path / "a.fil", counts(8, 64), listed=True)
    assert next(read(path).chunks()).band == BAND
    with pytest.raises(InputError, match="not evenly spaced"):
        read(write_filterbank(path, counts(8, 64), mhz=MHZ - 99 * (MHZ < 1300), listed=True))


def test_four_ifs_are_two_powers_unless_the_second_goes_negative(tmp_path):
    values = counts(8, 4, 64)
    path = write_filterbank(tmp_path / "a.fil", values, 8)
    np.testing.assert_array_equal(flux_of(read(path)), values[:, 0] + values[:, 1])
    values[:, 1:] -= 32
    np.testing.assert_array_equal(flux_of(read(write_filterbank(path, values))), values[:, 0])


@pytest.mark.parametrize(
    ("fields", "dm"), [({}, None), ({"refdm": 0.0}, None), ({"refdm": 9.5}, 9.5)]
)
def test_a_dm_of_zero_is_unsaid(tmp_path, fields, dm):
    assert read(write_filterbank(tmp_path / "a.fil", counts(8, 64), **fields)).dm == dm


@pytest.mark.parametrize(
    ("keys", "summed"),
    [
        ({"STATE": "Stokes"}, 1),
        ({"STATE": "Coherence", "NPOL": 2, "NDIM": 2, "HDR_SIZE": 16384}, 2),
        ({"STATE": "", "NPOL": 1, "NDIM": 4, "NBIT": -32}, 2),
        ({"STATE": "Coherence", "ORDER": "TPF"}, 2),
    ],
)
def test_dada_gives_total_intensity_by_its_state_and_order(tmp_path, keys, summed):
    values = counts(8, 64, 4)
    stored = values.swapaxes(1, 2) if "ORDER" in keys else values
    path = write_dada(tmp_path / "a.dada", stored, **{"NPOL": 4} | keys)
    np.testing.assert_array_equal(flux_of(read(path)), values[..., :summed].sum(axis=2))


@pytest.mark.parametrize("level", [-32, 96])
def test_dada_bytes_are_signed_if_they_look_it(tmp_path, level):
    values = counts(50, 64) + level
    np.testing.assert_array_equal(flux_of(read(write_dada(tmp_path / "a", values, 8))), values)


def test_a_later_dada_file_starts_at_its_first_whole_spectrum(tmp_path):
    values = counts(8, 64)
    path = write_dada(tmp_path / "a", values.ravel()[24:], 8, OBS_OFFSET=6424, PICOSECONDS=10**11)
    chunk = next(read(path).chunks())
    np.testing.assert_array_equal(chunk.flux, values[1:])
    assert chunk.seconds == pytest.approx(43200.1 + 101 * TSAMP_S, abs=1e-9)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"STATE": "Analytic", "NDIM": 2}, "baseband.*digifil"),
        ({"STATE": "", "NDIM": 2}, "baseband"),
        ({"STATE": "", "NCHAN": 1, "TSAMP": 1 / 640}, "baseband"),
        ({"ORDER": "FT"}, "ORDER is 'FT'"),
        ({"FREQ": ""}, "no number for FREQ"),
        ({"UTC_START": "yesterday"}, "--start-mjd"),
        ({"NCHAN": 10**12}, "channels"),
    ],
)
def test_dada_that_cannot_be_used_is_refused_with_the_cause(tmp_path, keys, cause):
    with pytest.raises(InputError, match=cause):
        read(write_dada(tmp_path / "a.dada", counts(8, 64), **keys))


def test_a_timer_archive_gets_the_command_that_converts_it(tmp_path):
    header = b"".ljust(64) + b"DSPSR".ljust(8, b"\0") + struct.pack(">2f2i", 12, 3, 0, 0)
    header += struct.pack(">16sd2i2d", b"12-12-2016", 0.5, 57734, 0, 0, 0)
    header += struct.pack(">8s16s2d2fdf4i", b"05", b"0835-4510", 2, -1, 263, -3, 0.09, 68, *[1] * 4)
    (tmp_path / "my pulse.ar").write_bytes(header.ljust(4096, b"\0"))
    with pytest.raises(InputError, match=r"Timer archive.*psrconv -o PSRFITS '.*my pulse.ar'"):
        read(tmp_path / "my pulse.ar")


def test_an_ephemeris_given_as_data_is_named_as_such(real_data):
    for path in (real_data / "ephemerides").iterdir():
        with pytest.raises(InputError, match=r"give it as pulsar\.ephemeris"):
            read(path)


@pytest.mark.parametrize(
    ("name", "digest"),
    [
        ("1bit", "4e5b4231c8247251"),
        ("2bit", "dbb178bfdeaa42cb"),
        ("4bit", "905fce4e5ba341bf"),
        ("8bit_1", "48961f300f192eed"),
    ],
)
def test_the_crab_filterbanks_decode_as_sigpyproc_decodes_them(real_data, name, digest):
    """The digests are of the samples that sigpyproc 2.0.0 gives, as bytes."""
    flux = flux_of(read(real_data / f"crab/parkes_{name}.fil"))
    assert flux.shape == (4096, 832)
    assert np.all(flux == flux.astype(np.uint8))
    assert hashlib.sha256(flux.astype(np.uint8).tobytes()).hexdigest().startswith(digest)
