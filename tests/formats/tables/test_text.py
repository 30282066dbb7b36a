import csv

import numpy as np
import pandas as pd
import pytest

from monitor.errors import InputError
from tests.formats.writers import PERIOD_S, flux_frame, flux_of, noise, offsets_of, read

FLUX = noise()
OFFSETS = [0, 1, 2, 4, 5, 6]
FRAME = flux_frame(FLUX, OFFSETS, first_number=-3)
CLEAN = FRAME.to_csv(index=False)
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
SPACED, HALVES = "".join(ROWS).replace(",", " "), (ROWS[:32], ROWS[32:])
SECONDS = flux_frame(FLUX, OFFSETS, first_number=-3, start=0, period=PERIOD_S)
STAMPS = pd.Timestamp("2016-12-12T12:00") + pd.to_timedelta(SECONDS.time, "s")

FORMS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "legacy code page": ("Données\n" + CLEAN).encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line ending": CLEAN.rstrip(),
    "semicolons and decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "spaces after commas": CLEAN.replace(",", ", "),
    "all quoted": FRAME.to_csv(index=False, quoting=csv.QUOTE_ALL),
    "letter case": "Time,FLUX,Pulse Number\n" + "".join(ROWS),
    "units in the titles": "time (MJD),flux [Jy],pulse_number\n" + "".join(ROWS),
    "column order": FRAME[["flux", "pulse_number", "time"]].to_csv(index=False),
    "extra columns": FRAME.assign(note="fine, dry", beam=1).to_csv(),
    "an index with no title": FRAME.to_csv(sep=" ", index_label=False),
    "a title": "Time and flux of Vela\n\n" + CLEAN,
    "a commented header": "# " + HEADER + "".join(ROWS).replace(",", " "),
    "empty rows": HEADER + "\n" + ",,\n".join(ROWS) + "\n\n",
    "comments": HEADER + "# dry\n".join(ROWS),
    "unsorted rows": FRAME.sample(frac=1, random_state=0).to_csv(index=False),
    "exponents": FRAME.to_csv(index=False, float_format="%.17e"),
    "a row of units": HEADER + "d,Jy,\n" + "".join(ROWS),
    "a title and a row of units": "Time and flux\n" + HEADER + "(MJD),(Jy),1\n" + "".join(ROWS),
    "units and a rule": "time flux pulse_number\n d  Jy\n--- --- ---\n" + SPACED,
    "units where files were joined": (HEADER + "d,Jy,-\n").join(["", *map("".join, HALVES)]),
    "joined by cat": "".join([HEADER, *ROWS[:32], HEADER, *ROWS[32:]]),
}


def summary(path):
    recording = read(path)
    return recording.start_mjd, recording.period_s, recording.pulse_number(0), offsets_of(recording)


@pytest.mark.parametrize("form", FORMS)
def test_a_table_as_people_save_it_is_read_as_a_clean_one(tmp_path, caplog, form):
    content = FORMS[form]
    (tmp_path / "saved").write_bytes(content if isinstance(content, bytes) else content.encode())
    (tmp_path / "clean").write_text(CLEAN)
    assert np.array_equal(flux_of(read(tmp_path / "saved")), FLUX)
    assert summary(tmp_path / "saved") == summary(tmp_path / "clean")
    assert not caplog.messages


@pytest.mark.parametrize(
    ("title", "pattern", "how"),
    [
        ("time", "%Y-%m-%dT%H:%M:%S.%f", {}),
        ("UTC", "%Y-%m-%dT%H:%M:%S.%fZ", {"sep": "\t"}),
        ("timestamp", "%Y-%m-%d %H:%M:%S.%f", {"sep": " "}),
        ("Time (UTC)", "%Y-%m-%d %H:%M:%S,%f UTC", {"sep": ";", "decimal": ","}),
        ("mjd", "%Y-%m-%dT23:%M:%S.%f+11:00", {}),
    ],
)
def test_times_may_be_iso(tmp_path, caplog, title, pattern, how):
    frame = FRAME.assign(time=STAMPS.dt.strftime(pattern)).rename(columns={"time": title})
    text = frame.to_csv(index=False, **how)
    (tmp_path / "a").write_text(text.replace('"', ""))
    assert np.array_equal(flux_of(read(tmp_path / "a")), FLUX)
    assert summary(tmp_path / "a") == (57734.5, pytest.approx(PERIOD_S, abs=1e-6), -3, OFFSETS)
    assert not caplog.messages


@pytest.mark.parametrize("units", ["ms,Jy,", "[ms],[Jy],[]", "# ms,Jy,-", "msec Jy"])
def test_a_row_of_units_gives_the_unit_of_time(tmp_path, caplog, units):
    header, *rows = SECONDS.assign(time=1e5 * SECONDS.time).to_csv(index=False).splitlines()
    text = "\n".join([header, units, *rows])
    (tmp_path / "a").write_text(text if "," in units else text.replace(",", " "))
    assert read(tmp_path / "a").period_s == pytest.approx(100 * PERIOD_S)
    assert not caplog.messages


def test_residuals_may_have_iso_times_and_a_row_of_units(tmp_path, caplog):
    rows = "".join(f"2016-12-{day}T12:00:00,{day},3\n" for day in (12, 13, 14))
    (tmp_path / "a").write_text("time,residual,error\nUTC,ms,us\n" + rows)
    (chunk,) = read(tmp_path / "a").chunks()
    assert chunk.mjd.tolist() == [57734.5, 57735.5, 57736.5]
    assert (chunk.residual_s[0], chunk.error_s[0]) == pytest.approx((12e-3, 3e-6))
    assert not caplog.messages


def test_the_times_of_residuals_must_be_dates(tmp_path):
    (tmp_path / "a").write_text("time,residual\n0,1e-3\n60,2e-3\n")
    with pytest.raises(InputError, match="not an MJD"):
        read(tmp_path / "a")


def test_a_cut_at_any_byte_keeps_the_rotations_before_it(tmp_path):
    end = len("".join([HEADER, *ROWS[:80]]))
    for length in range(end, end + len(ROWS[80] + ROWS[81])):
        (tmp_path / "a.csv").write_text(CLEAN[:length])
        assert np.array_equal(flux_of(read(tmp_path / "a.csv")), FLUX[:5])


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (f"{FRAME.time[10]},high,-3\n", "line 12 has 'high' for flux"),
        ("#DIV/0!,1.5,0\n", "line 12 has '#DIV/0!' for time"),
        ("57734.5,1.5\n", "line 12 has 2 cells"),
        (",1.5,0\n", "row 11 of the data has no usable time"),
    ],
)
def test_a_bad_row_is_named(tmp_path, row, cause):
    (tmp_path / "a.csv").write_text("".join([HEADER, *ROWS[:10], row, *ROWS[11:]]))
    with pytest.raises(InputError, match=cause):
        flux_of(read(tmp_path / "a.csv"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [(HEADER, "no rows"), ("".join(ROWS), "no header"), ("time,flux,Flux\n1,2,3\n", "2 columns")],
)
def test_a_table_without_a_usable_header_or_rows_is_refused(tmp_path, text, cause):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "a.csv")
