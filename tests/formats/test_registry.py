"""What holds for every format."""

import os
import sys
import tracemalloc

import numpy as np
import pytest

from monitor.errors import InputError
from tests.formats.writers import PERIOD_S, START_MJD, WRITERS, cut, flux_of, noise, read

SMALL_BLOCKS = {"CHUNK_VALUES": 1 << 12, "_BLOCK_CHARACTERS": 1 << 15, "_BLOCK_BYTES": 1 << 15}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_back_its_flux_and_its_times(tmp_path, name, caplog):
    recording = read(WRITERS[name](tmp_path / name, noise()))
    (chunk,) = recording.chunks()
    assert chunk.flux.dtype == np.float32
    assert np.array_equal(chunk.flux.ravel(), noise().ravel())
    assert (chunk.mjd, chunk.seconds, chunk.offset) == (57734, pytest.approx(43200, abs=1e-9), 0)
    assert chunk.step_s * len(chunk.flux) == pytest.approx(6 * PERIOD_S, abs=2e-6)
    assert recording.duration_s == pytest.approx(6 * PERIOD_S, abs=2e-6)
    assert recording.start_mjd == START_MJD
    assert not caplog.messages


@pytest.mark.parametrize("name", WRITERS)
def test_a_given_start_and_period_win_over_the_header(tmp_path, name):
    recording = read(WRITERS[name](tmp_path / name, noise()), start_mjd=60000.25, period_s=0.09)
    chunk = next(recording.chunks())
    assert (recording.start_mjd, recording.period_s) == (60000.25, 0.09)
    assert (chunk.mjd, chunk.seconds) == (60000, 21600)


@pytest.mark.parametrize("name", ["a.tim", "a.dat", "a.wav", "series.npy"])
def test_a_given_sampling_time_wins_too_with_a_warning(tmp_path, caplog, name):
    recording = read(WRITERS[name](tmp_path / name, noise()), tsamp_s=0.5)
    assert (next(recording.chunks()).tsamp_s, recording.duration_s) == (0.5, 48)
    assert "taking --tsamp 0.5 s, though the file says" in caplog.text


@pytest.mark.parametrize("name", [name for name in WRITERS if name not in ("a.dat", "a.raw")])
def test_content_decides_the_format_before_the_name(tmp_path, name):
    path = WRITERS[name](tmp_path / name, noise()).rename(tmp_path / "misnamed.dat")
    assert np.array_equal(flux_of(read(path)).ravel(), noise().ravel())


@pytest.mark.parametrize(
    ("name", "lost_bytes", "values"),
    [
        *[("a.npy", 9, 80), ("a.csv", 99, 80), ("a.asc", 99, 80), ("a.tim", 9, 93)],
        *[("a.dat", 9, 93), ("a.raw", 9, 93), ("a.wav", 9, 93), ("series.npy", 9, 94)],
        *[("matrix.txt", 50, 80), ("pdv.txt", 99, 80), ("a.ecsv", 99, 80), ("a.csv.gz", 50, 80)],
        *[("a.fits", 700, 80), ("image.fits", 2200, 80)],
    ],
)
def test_a_truncated_file_gives_what_is_whole_and_a_warning(
    tmp_path, caplog, name, lost_bytes, values
):
    path = cut(WRITERS[name](tmp_path / name, noise()), lost_bytes)
    assert np.array_equal(flux_of(read(path)).ravel(), noise().ravel()[:values])
    assert "truncated" in caplog.text


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", WRITERS)
def test_a_damaged_file_is_read_or_refused_in_one_line(tmp_path, name):
    path = WRITERS[name](tmp_path / name, noise())
    target = path.with_suffix(".inf") if name == "a.dat" else path
    sound = np.frombuffer(target.read_bytes(), np.uint8)
    rng = np.random.default_rng(1)
    refusals = []
    for trial in range(120):
        damaged = sound[: rng.integers(len(sound))] if trial % 3 == 0 else sound.copy()
        if trial % 3:
            damaged[rng.integers(min(len(sound), 200), size=2)] = rng.integers(256, size=2)
        target.write_bytes(damaged.tobytes())
        try:
            assert flux_of(read(path)).size
        except InputError as error:
            refusals.append(str(error))
    assert refusals or name == "a.raw"  # It has no header to damage.
    assert all(line.startswith(str(tmp_path)) and "\n" not in line for line in refusals)


@pytest.mark.slow
@pytest.mark.parametrize("name", WRITERS)
def test_three_times_the_data_takes_no_more_memory(tmp_path, monkeypatch, name):
    # Small blocks let small files stand for large ones.
    for name_of_module, module in list(sys.modules.items()):
        for constant, value in SMALL_BLOCKS.items():
            if name_of_module.startswith("monitor.formats.") and hasattr(module, constant):
                monkeypatch.setattr(module, constant, value)
    peaks = []
    for rotations in (32, 96):
        flux = noise(rotations, 1024)
        path = WRITERS[name](tmp_path / f"{rotations}{name}", flux)
        assert np.array_equal(flux_of(read(path)).ravel(), flux.ravel())
        recording = read(path)
        tracemalloc.start()
        assert sum(chunk.flux.size for chunk in read(path).chunks()) == flux.size
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    last = list(recording.chunks())[-1]
    assert last.seconds == pytest.approx(43200 + last.offset * last.step_s, abs=1e-9)
    assert peaks[1] - peaks[0] < flux.size


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda path: None, "no such file"),
        (lambda path: path.mkdir(), "is a folder"),
        (lambda path: path.touch(), "is empty"),
        (os.mkfifo, "is a pipe"),
        (lambda path: path.write_text("Dear diary"), "format is unknown"),
        (lambda path: path.write_bytes(b"\x28\xb5\x2f\xfd..."), "unpack it"),
    ],
)
def test_what_is_no_recording_is_refused_with_the_cause(tmp_path, make, cause):
    make(tmp_path / "thing")
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "thing")


def test_a_file_that_shrinks_after_it_was_opened_is_reported(tmp_path):
    path = WRITERS["a.npy"](tmp_path / "a.npy", noise())
    recording = read(path)
    cut(path, 200)
    with pytest.raises(InputError, match="shrank"):
        flux_of(recording)


@pytest.mark.parametrize(
    ("name", "code", "position"),
    [
        ("crab/parkes_4bit.sf", "pks", (83.633, 22.014)),
        ("crab/parkes_4bit.fil", "pks", (83.633, 22.014)),
        ("J1807-0847/GBT_J1807-0847.dat", "gbt", (271.908, -8.795)),
    ],
)
def test_real_headers_give_the_site_and_the_position(real_data, name, code, position):
    frame = read(real_data / name).frame
    assert frame.systems[0].site.code == code
    assert frame.position == pytest.approx(position, abs=1e-3)
