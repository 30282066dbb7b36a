import numpy as np
import pandas as pd
import pytest

from monitor.errors import InputError
from tests.formats.writers import PERIOD_S, START_MJD, read

TURNS = np.array([*range(30), *range(33, 60), 5000])
MJD = START_MJD + TURNS * PERIOD_S / 86400
RESIDUAL_S = np.random.default_rng(0).normal(0, 2.5e-4, len(TURNS))


def arrivals(folder, columns, **options):
    pd.DataFrame(columns).to_csv(folder / "a.csv", index=False)
    (chunk,) = read(folder / "a.csv", **options).chunks()
    return chunk


@pytest.mark.parametrize("unit_s", [1, 1e-3, 1e-6, 1e-9])
def test_an_evident_unit_is_taken_with_a_warning(tmp_path, caplog, unit_s):
    chunk = arrivals(tmp_path, {"mjd": MJD, "residual": RESIDUAL_S / unit_s})
    assert chunk.residual_s == pytest.approx(RESIDUAL_S)
    assert chunk.period_s == pytest.approx(PERIOD_S, abs=1e-9)
    assert "--residual-unit" in caplog.text


def test_the_option_wins_over_the_title_and_the_title_over_a_guess(tmp_path):
    columns = {"MJD": MJD, "Residual (µs)": RESIDUAL_S}
    assert arrivals(tmp_path, columns).residual_s == pytest.approx(RESIDUAL_S * 1e-6)
    chunk = arrivals(tmp_path, columns, residual_unit="ms")
    assert chunk.residual_s == pytest.approx(RESIDUAL_S * 1e-3)


def test_unsorted_repeated_and_unmeasured_rows_change_nothing(tmp_path):
    rows = np.r_[len(MJD) - 1 : -1 : -1, 3, 4]
    columns = {"mjd": [*MJD[rows], START_MJD + 1], "residual_s": [*RESIDUAL_S[rows], np.nan]}
    chunk = arrivals(tmp_path, columns)
    assert np.array_equal(chunk.mjd, MJD)
    assert np.array_equal(chunk.residual_s, RESIDUAL_S)


@pytest.mark.parametrize(
    ("mjd", "residual", "cause"),
    [
        (MJD, RESIDUAL_S * 20, r"--residual-unit \(s or ms\)"),
        (MJD.round(5), RESIDUAL_S, "ten decimals"),
        (MJD + 2400000.5, RESIDUAL_S, "not an MJD"),
        (START_MJD + TURNS * 1e-9, RESIDUAL_S, "no pulsar's period"),
    ],
)
def test_what_is_ambiguous_or_no_train_of_pulses_is_refused(tmp_path, mjd, residual, cause):
    with pytest.raises(InputError, match=cause):
        arrivals(tmp_path, {"mjd": mjd, "residual": residual})


@pytest.mark.parametrize("interval_s", [10, 86400, 7 * 86400])
def test_rows_far_apart_are_means_and_may_have_errors(tmp_path, interval_s):
    columns = {"mjd": START_MJD + TURNS * interval_s / 86400, "residual_ms": RESIDUAL_S * 1e3}
    chunk = arrivals(tmp_path, columns | {"error (us)": 30.0})
    assert chunk.period_s is None
    assert chunk.error_s == pytest.approx(np.full(len(TURNS), 30e-6))


def test_the_real_2016_residuals_are_found_to_be_nanoseconds(real_data):
    path = real_data / "vela-2016/residuals.csv"
    (chunk,) = read(path).chunks()
    assert len(chunk.mjd) == 46661
    assert chunk.residual_s == pytest.approx(pd.read_csv(path).residual.to_numpy() * 1e-9)
    assert chunk.period_s == pytest.approx(PERIOD_S, rel=1e-4)
