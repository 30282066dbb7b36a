import numpy as np
import pandas as pd
import pytest

from monitor.errors import InputError
from tests.formats.writers import PERIOD_S, flux_frame, flux_of, noise, offsets_of, read


def opened(folder, frame, **options):
    frame.to_csv(folder / "a.csv", index=False)
    return read(folder / "a.csv", **options)


def test_a_table_like_the_papers_is_placed_by_its_rounded_times(tmp_path):
    offsets = [0, 2, 3, 4, 7, 8, 15529, 15530]
    flux = noise(len(offsets), 8192)
    flux_frame(flux, offsets, -5, start=57734.4688857).to_hdf(tmp_path / "a.h5", key="df")
    recording = read(tmp_path / "a.h5")
    assert offsets_of(recording) == offsets
    assert [recording.pulse_number(offset) for offset in offsets] == list(range(-5, 3))
    assert recording.period_s == pytest.approx(PERIOD_S, abs=1e-9)
    assert np.array_equal(flux_of(recording), flux)


def test_times_that_restart_with_each_pulse_are_placed_by_number(tmp_path):
    frame = flux_frame(noise(), [0] * 6, start=0, period=PERIOD_S).query("pulse_number != 2")
    assert offsets_of(opened(tmp_path, frame)) == [0, 1, 3, 4, 5]


@pytest.mark.parametrize("unit_s", [86400, 1, 1e-3, 1e-6])
def test_the_unit_of_time_follows_from_the_expected_period(tmp_path, unit_s):
    recording = opened(tmp_path, flux_frame(noise(), start=0, period=PERIOD_S / unit_s))
    assert recording.period_s == pytest.approx(PERIOD_S)
    assert recording.start_mjd is None


def test_seconds_of_the_day_are_not_taken_for_an_mjd(tmp_path):
    recording = opened(tmp_path, flux_frame(noise(), start=57734.0, period=PERIOD_S))
    assert recording.period_s == pytest.approx(PERIOD_S)


def test_an_ambiguous_unit_of_time_asks_for_the_option(tmp_path):
    frame = flux_frame(noise(), start=0, period=10.0)
    with pytest.raises(InputError, match=r"--time-unit \(s or ms\)"):
        opened(tmp_path, frame)
    assert opened(tmp_path, frame, time_unit="ms").period_s == pytest.approx(0.01)


def test_a_period_of_no_whole_number_of_samples_loses_no_rotation(tmp_path):
    turns = np.arange(165) / 16.5
    frame = pd.DataFrame({"time": turns * PERIOD_S, "flux": turns, "pulse_number": turns // 1})
    flux = flux_of(opened(tmp_path, frame))
    assert np.array_equal(flux // 1, np.indices(flux.shape)[0])
    assert len(flux) == 10


def test_a_rotation_that_lacks_rows_becomes_a_gap(tmp_path, caplog):
    recording = opened(tmp_path, flux_frame(noise()).drop(range(35, 40)))
    assert offsets_of(recording) == [0, 1, 3, 4, 5]
    assert "first pulse 2" in caplog.text


def test_a_table_without_numbers_is_one_rotation_and_says_so(tmp_path, caplog):
    frame = flux_frame(noise()).drop(columns="pulse_number")
    assert flux_of(opened(tmp_path, frame, period_s=PERIOD_S)).shape == (1, 96)
    assert "no pulse_number" in caplog.text
    assert "a rotation lasts 0.536" in caplog.text


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda frame: pd.concat([frame, frame[32:48]]), "pulse 2 has 32 rows"),
        (lambda frame: frame.assign(time=frame.time.round(4)), "all their digits"),
        (lambda frame: frame.assign(pulse_number=-frame.pulse_number), "time order"),
        (
            lambda frame: frame.query("pulse_number % 2 == 0").eval(
                "pulse_number = pulse_number / 2"
            ),
            "whole rotation, but covers only 50%",
        ),
    ],
)
def test_rows_that_make_no_rotations_are_refused(tmp_path, spoil, cause):
    with pytest.raises(InputError, match=cause):
        opened(tmp_path, spoil(flux_frame(noise())))


def test_a_users_real_table_is_read_in_seconds_with_a_warning(real_data, caplog):
    path = real_data / "archives/pulses_turn_nobl.txt"
    recording = read(path)
    expected = pd.read_csv(path).flux.to_numpy(np.float32).reshape(52, 1024)
    assert np.array_equal(flux_of(recording), expected)
    assert recording.period_s == pytest.approx(3.396, abs=1e-3)
    assert "--time-unit" in caplog.text
