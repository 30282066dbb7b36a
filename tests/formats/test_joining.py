from dataclasses import replace

import numpy as np
import pytest

from monitor.errors import InputError
from monitor.formats.joining import open_observation
from tests.formats.writers import (
    OPTIONS,
    PERIOD_S,
    START_MJD,
    flux_frame,
    flux_of,
    noise,
    offsets_of,
    write_npy,
    write_tim,
)

FLUX = noise(40)


def mjd_of(turns):
    return START_MJD + turns * PERIOD_S / 86400


def pieces(folder, spans, flux=FLUX):
    return [write_npy(folder / f"{a}-{b}.npy", flux[a:b], mjd_of(a)) for a, b in spans]


def arrivals(path, turns):
    path.write_text("mjd,residual_s\n" + "".join(f"{mjd_of(n)},{n}e-6\n" for n in turns))
    return path


@pytest.mark.parametrize(
    "spans",
    [
        [(0, 10), (10, 40)],
        [(30, 40), (0, 10), (15, 20)],
        [(0, 25), (20, 40)],
        [(0, 30), (5, 10), (0, 30), (29, 31)],
    ],
    ids=["abutting", "gaps, out of order", "overlapping", "contained and repeated"],
)
def test_each_rotation_comes_once_and_in_its_place(tmp_path, spans):
    recording = open_observation(pieces(tmp_path, spans), OPTIONS)
    rows = sorted({row for span in spans for row in range(*span)})
    assert offsets_of(recording) == rows
    assert np.array_equal(flux_of(recording), FLUX[rows])
    assert recording.duration_s == pytest.approx((rows[-1] + 1) * PERIOD_S, abs=2e-6)


def test_time_series_are_joined_to_the_sample(tmp_path):
    paths = [write_tim(tmp_path / f"{a}.tim", FLUX[a : a + 25], tstart=mjd_of(a)) for a in (15, 0)]
    recording = open_observation(paths, OPTIONS)
    assert offsets_of(recording) == list(range(FLUX.size))
    assert np.array_equal(flux_of(recording), FLUX.ravel())


@pytest.mark.parametrize("digits", [7, 8, 9])
def test_time_series_whose_start_times_were_rounded_still_abut(tmp_path, digits):
    paths = [
        write_tim(tmp_path / f"{a}.tim", FLUX[a : a + 10], tstart=round(mjd_of(a), digits))
        for a in range(0, 40, 10)
    ]
    assert offsets_of(open_observation(paths, OPTIONS)) == list(range(FLUX.size))


def test_tables_join_other_formats(tmp_path):
    flux_frame(FLUX[12:], start=mjd_of(12)).to_csv(tmp_path / "b.csv")
    recording = open_observation([tmp_path / "b.csv", *pieces(tmp_path, [(0, 10)])], OPTIONS)
    assert offsets_of(recording) == [*range(10), *range(12, 40)]


def test_a_file_off_the_grid_starts_a_new_stream_after_the_overlap(tmp_path):
    late = write_npy(tmp_path / "late.npy", FLUX[:10], mjd_of(7.5))
    _, second = open_observation([*pieces(tmp_path, [(0, 10)]), late], OPTIONS).chunks()
    assert (second.offset, len(second.flux)) == (0, 7)
    assert second.seconds == pytest.approx(43200 + 10.5 * PERIOD_S, abs=2e-6)


def test_files_without_times_follow_each_other_as_named(tmp_path):
    paths = [write_npy(tmp_path / n, flux, None) for n, flux in (("b.npy", FLUX), ("a.npy", -FLUX))]
    recording = open_observation(paths, OPTIONS)
    assert offsets_of(recording) == list(range(80))
    assert np.array_equal(flux_of(recording), [*FLUX, *-FLUX])


def test_a_given_start_moves_all_the_files_together(tmp_path):
    paths = pieces(tmp_path, [(20, 30), (0, 10)])
    _, second = open_observation(paths, replace(OPTIONS, start_mjd=60000.0)).chunks()
    assert (second.mjd, second.offset) == (60000, 20)
    assert second.seconds == pytest.approx(20 * PERIOD_S)


def test_a_large_offset_leaves_no_step_between_files(tmp_path):
    paths = pieces(tmp_path, [(0, 20), (20, 40)], FLUX + 1e12)
    assert np.ptp(flux_of(open_observation(paths, OPTIONS)) - FLUX) == 0


def test_overlapping_arrival_times_come_once(tmp_path):
    paths = [arrivals(tmp_path / "b.csv", range(5, 20)), arrivals(tmp_path / "a.csv", range(10))]
    chunks = open_observation(paths, OPTIONS).chunks()
    assert np.concatenate([c.residual_s for c in chunks]) == pytest.approx(np.arange(20) * 1e-6)


def test_files_that_cannot_be_joined_are_named(tmp_path):
    (timed,) = pieces(tmp_path, [(0, 10)])
    with pytest.raises(InputError, match=r"bare\.npy: it has no start time"):
        open_observation([timed, write_npy(tmp_path / "bare.npy", FLUX, None)], OPTIONS)
    with pytest.raises(InputError, match=r"a\.csv: arrival times cannot be joined"):
        open_observation([timed, arrivals(tmp_path / "a.csv", range(10))], OPTIONS)


def test_files_of_rotations_that_drift_slowly_stay_one_stream(tmp_path):
    starts_s = 6 * PERIOD_S * np.arange(20) + 2e-4 * np.arange(20)
    paths = [
        write_npy(tmp_path / f"{n}.npy", noise(), START_MJD + start_s / 86400)
        for n, start_s in enumerate(starts_s)
    ]
    recording = open_observation(paths, OPTIONS)
    assert offsets_of(recording) == list(range(120))
    assert list(recording.chunks())[-1].seconds == pytest.approx(43200 + starts_s[-1], abs=3e-4)


def test_barycentric_and_topocentric_files_are_not_joined(tmp_path):
    unsaid, there, here = (
        write_tim(tmp_path / f"{n}.tim", noise(), **fields)
        for n, fields in enumerate([{}, {"barycentric": 1}, {"barycentric": 0}])
    )
    assert open_observation([unsaid, there], OPTIONS).barycentric is True
    with pytest.raises(InputError, match="barycentric"):
        open_observation([here, there], OPTIONS)
