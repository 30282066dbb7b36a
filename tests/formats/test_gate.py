import numpy as np
import pytest

from monitor.errors import InputError
from monitor.formats import ReadOptions
from monitor.formats.joining import open_observation
from tests.formats import backends
from tests.formats.writers import (
    PERIOD_S,
    START_MJD,
    flux_frame,
    noise,
    offsets_of,
    read,
    with_sidecar,
    write_npy,
)

TSAMP_S = PERIOD_S / 64


def tsamps_of(recording):
    return [chunk.tsamp_s for chunk in recording.chunks()]


def test_the_flag_makes_rows_gated_and_wins_over_the_file(tmp_path):
    path = write_npy(tmp_path / "a.npy", noise())
    assert tsamps_of(read(path)) == [None]
    with_sidecar(path, tsamp=TSAMP_S)
    assert tsamps_of(read(path)) == [TSAMP_S]
    assert tsamps_of(read(path, tsamp_s=1e-3)) == [1e-3]
    assert read(path).duration_s == 6 * PERIOD_S


@pytest.mark.parametrize("tsamp_s", [PERIOD_S / 1024, 8.7e-5, 8.75e-5])
def test_a_tsamp_that_makes_whole_rotations_changes_nothing(tmp_path, tsamp_s):
    path = write_npy(tmp_path / "a.npy", noise(nbin=1024))
    assert tsamps_of(read(path, tsamp_s=tsamp_s)) == [None]


@pytest.mark.parametrize(("tsamp_s", "cause"), [(0.01, "longer than"), (1e-6, "under 0.3% of")])
def test_a_tsamp_that_does_not_fit_the_period_is_refused(tmp_path, tsamp_s, cause):
    with pytest.raises(InputError, match=f"{cause} the period .* --period"):
        read(write_npy(tmp_path / "a.npy", noise()), tsamp_s=tsamp_s)


def test_gated_files_join_as_whole_rotations(tmp_path):
    paths = [
        write_npy(tmp_path / f"{first}.npy", noise(), START_MJD + first * PERIOD_S / 86400)
        for first in (0, 8)
    ]
    recording = open_observation(paths, ReadOptions(PERIOD_S, tsamp_s=TSAMP_S))
    assert offsets_of(recording) == [*range(6), *range(8, 14)]
    assert tsamps_of(recording) == [TSAMP_S] * 2


def test_a_table_whose_times_cover_part_of_each_rotation_is_gated(tmp_path, caplog):
    offsets = [0, 1, 2, 5, 6, 7]
    frame = flux_frame(noise(nbin=64), offsets)
    frame[frame.index % 64 < 16].to_csv(tmp_path / "a.csv", index=False)
    recording = read(tmp_path / "a.csv")
    assert offsets_of(recording) == offsets
    assert recording.period_s == pytest.approx(PERIOD_S, rel=1e-5)
    assert tsamps_of(recording) == pytest.approx([TSAMP_S] * 2, rel=1e-4)
    assert not caplog.text


def test_a_table_whose_times_restart_is_gated_by_the_given_period(tmp_path, caplog):
    flux_frame(noise(), [0] * 6, start=0, period=0.1).to_csv(tmp_path / "a.csv", index=False)
    recording = read(tmp_path / "a.csv", period_s=1.3373, time_unit="s")
    assert tsamps_of(recording) == pytest.approx([0.1 / 16])
    assert not caplog.text


def test_psrfits_says_that_it_is_gated(tmp_path):
    flux, cards = (
        backends.sky(6, nulls=[])[:, None],
        {"NBIN_PRD": 4 * backends.NBIN, "PHS_OFFS": 0.25},
    )
    one = {"flux": flux[..., :1], "mhz": backends.MHZ[:1]}
    whole = read(backends.write_fold(tmp_path / "a.ar", **one))
    part = read(backends.write_fold(tmp_path / "b.ar", **one, cards=cards))
    assert tsamps_of(part) == pytest.approx([backends.TSAMP_S / 4])
    lag_s = np.subtract(*(next(each.chunks()).seconds for each in (part, whole)))
    assert lag_s == pytest.approx(PERIOD_S / 4)
    with pytest.raises(InputError, match="sum the channels first"):
        read(backends.write_fold(tmp_path / "c.ar", flux, cards=cards))
