"""FITS, ECSV and Parquet, as astropy and pandas write them."""

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, QTable, Table
from astropy.time import Time

from monitor.errors import InputError
from tests.formats.writers import PERIOD_S, START_MJD, flux_frame, flux_of, noise, offsets_of, read

FLUX, OFFSETS = noise(), [0, 1, 2, 4, 5, 6]
FRAME = flux_frame(FLUX, OFFSETS, first_number=-3)
SECONDS = flux_frame(FLUX, OFFSETS, start=0, period=PERIOD_S).time.to_numpy()
TIMES = Time(START_MJD, SECONDS / 86400, format="mjd", precision=9)
STAMPS = pd.Timestamp("2016-12-12T12:00") + pd.to_timedelta(SECONDS, "s")
CONTAINERS = ["a.fits", "a.ecsv", "a.parquet"]


def table(**columns):
    return QTable({name: FRAME[name].to_numpy() for name in FRAME} | columns)


def by_rotation(**columns):
    return Table({"pulse_number": np.arange(-3, 3), "flux": FLUX} | columns)


def check(path, start_mjd=START_MJD):
    recording = read(path)
    assert np.array_equal(flux_of(recording), FLUX)
    assert (offsets_of(recording), recording.pulse_number(0)) == (OFFSETS, -3)
    assert recording.start_mjd == (start_mjd and pytest.approx(start_mjd, abs=1e-11))
    assert recording.period_s == pytest.approx(PERIOD_S, abs=1e-6)


DATED = {
    "plain": table(),
    "other columns": table(note=["fine, dry"] * 96, flux=FLUX.ravel() * u.Jy),
    "Time": table(time=TIMES),
    "Time as ISO": table(time=Time(TIMES, format="isot")),
    "Time in TAI": table(time=TIMES.tai),
    "ISO text": table(time=TIMES.isot),
    "a rotation to a row": by_rotation(mjd=FRAME.time[::16].to_numpy()),
    "with its Time": by_rotation(time=TIMES[::16]),
    "with the time of each bin": by_rotation(time=FRAME.time.to_numpy().reshape(6, 16)),
}


@pytest.mark.parametrize("name", CONTAINERS)
@pytest.mark.parametrize("form", DATED)
def test_a_table_from_astropy_gives_its_flux_and_its_times(tmp_path, caplog, name, form):
    DATED[form].write(tmp_path / name)
    check(tmp_path / name)
    assert not caplog.messages


@pytest.mark.parametrize("name", CONTAINERS)
@pytest.mark.parametrize("unit", ["s", "ms", "min", "ks"])
def test_the_unit_of_time_is_the_tables_own(tmp_path, caplog, name, unit):
    """A period that is not Vela's shows that it was not guessed."""
    table(time=(100 * SECONDS * u.s).to(unit)).write(tmp_path / name)
    assert read(tmp_path / name).period_s == pytest.approx(100 * PERIOD_S)
    assert not caplog.messages


@pytest.mark.parametrize("name", CONTAINERS)
def test_so_are_those_of_residuals_and_errors(tmp_path, caplog, name):
    mjd, residual = START_MJD + np.arange(5.0), np.array([1.0, 3, 2, 5, 4])
    QTable({"mjd": mjd, "residual": residual * u.ms, "error": residual * u.ns}).write(
        tmp_path / name
    )
    (chunk,) = read(tmp_path / name).chunks()
    assert chunk.residual_s == pytest.approx(1e-3 * residual)
    assert chunk.error_s == pytest.approx(1e-9 * residual)
    assert not caplog.messages


@pytest.mark.parametrize("name", CONTAINERS)
def test_a_masked_cell_is_nan(tmp_path, name):
    masked = MaskedColumn((8 * FLUX.ravel()).astype("i2"), mask=np.arange(96) == 20)
    Table(table(flux=masked)).write(tmp_path / name)
    assert np.flatnonzero(np.isnan(flux_of(read(tmp_path / name)))).tolist() == [20]


@pytest.mark.parametrize("name", CONTAINERS)
def test_its_own_keys_date_a_table_of_rotations(tmp_path, name):
    Table({"profile": FLUX}, meta={"PERIOD": 0.5, "MJD": 60000.25}).write(tmp_path / name)
    recording = read(tmp_path / name)
    assert np.array_equal(flux_of(recording), FLUX)
    assert (recording.period_s, recording.start_mjd) == (0.5, 60000.25)


@pytest.mark.parametrize("name", CONTAINERS)
def test_columns_that_we_do_not_know_are_listed(tmp_path, name):
    Table({"t": SECONDS, "power": FLUX.ravel()}).write(tmp_path / name)
    with pytest.raises(InputError, match="its columns are t, power; name them time, flux"):
        read(tmp_path / name)


def test_a_time_keeps_to_the_clock_on_the_day_of_a_leap_second(tmp_path):
    table(time=Time("2016-12-31T18:00:00", precision=9) + SECONDS * u.s).write(tmp_path / "a.ecsv")
    check(tmp_path / "a.ecsv", 57753.75)


@pytest.mark.parametrize("kind", [fits.BinTableHDU, fits.TableHDU])
def test_fits_counts_time_from_its_reference(tmp_path, kind):
    form = "D" if kind is fits.BinTableHDU else "D25.17"
    values = {"TIME": SECONDS + 21600, "FLUX": FRAME.flux, "PULSE_NUMBER": FRAME.pulse_number}
    hdu = kind.from_columns([fits.Column(k, form, array=v) for k, v in values.items()])
    hdu.header.update(MJDREFI=57734, MJDREFF=0.25)
    other = fits.table_to_hdu(Table({"start": [0.0], "stop": [1.0]}))
    fits.HDUList([fits.PrimaryHDU(), other, hdu]).writeto(tmp_path / "a.fits")
    check(tmp_path / "a.fits")


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_a_fits_image_may_be_unsigned_or_tiled(tmp_path, kind):
    flux = (8 * FLUX + 40_000).astype("u2")
    fits.HDUList([fits.PrimaryHDU(), kind(flux)]).writeto(tmp_path / "a.fits")
    assert np.array_equal(flux_of(read(tmp_path / "a.fits")), flux)


FRAMES = {
    "timestamps": FRAME.assign(time=STAMPS),
    "with a zone": FRAME.assign(time=STAMPS.tz_localize("UTC").tz_convert("Australia/Hobart")),
    "as the index": FRAME.assign(time=STAMPS).set_index("time"),
}


@pytest.mark.parametrize("form", FRAMES)
@pytest.mark.parametrize("writer", ["to_parquet", "to_csv", "fixed", "table"])
def test_pandas_may_keep_its_own_times(tmp_path, form, writer):
    if writer.startswith("to_"):
        getattr(FRAMES[form], writer)(tmp_path / "a")
    else:
        FRAMES[form].to_hdf(tmp_path / "a", key="df", format=writer)
    check(tmp_path / "a")


@pytest.mark.parametrize(
    "frame", [pd.DataFrame(FLUX).rename(columns=str), pd.DataFrame({"flux": list(FLUX)})]
)
def test_parquet_may_have_a_row_for_each_rotation(tmp_path, frame):
    frame.to_parquet(tmp_path / "a")
    assert np.array_equal(flux_of(read(tmp_path / "a")), FLUX)


def test_the_times_of_rotations_give_the_period_in_their_own_unit(tmp_path):
    by_rotation(time=1e3 * np.array(OFFSETS) * u.ms + 5e4 * u.ms).write(tmp_path / "a.fits")
    recording = read(tmp_path / "a.fits")
    assert (recording.period_s, recording.start_mjd, offsets_of(recording)) == (1, None, OFFSETS)


def test_a_card_that_cannot_be_read_is_passed_over_with_a_warning(tmp_path, caplog):
    cards = {"PERIOD": "*", "DATE-OBS": "2016-12-12", "TIME-OBS": "12:00:00"}
    fits.writeto(tmp_path / "a.fits", FLUX, fits.Header(cards))
    recording = read(tmp_path / "a.fits")
    assert (recording.period_s, recording.start_mjd) == (None, START_MJD)
    assert "its period, '*', cannot be read; going on without it" in caplog.text
