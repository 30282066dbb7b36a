import io

import numpy as np
import pandas as pd
import pytest

from monitor.errors import InputError
from tests.formats.writers import PERIOD_S, START_MJD, flux_of, noise, offsets_of, read

FLUX = noise(12, 64)
FRAME = pd.DataFrame(FLUX)
OFFSETS = np.array([0, 1, 2, 3, 5, 6, 7, 8, 9, 20, 21, 22])


def saved(values=FLUX, **how):
    text = io.StringIO()
    np.savetxt(text, values, **how)
    return text.getvalue()


FORMS = {
    "numpy.savetxt": saved(),
    "commas": saved(delimiter=","),
    "a comma closes each line": saved(delimiter=",", newline=",\n"),
    "tabs and CRLF": saved(delimiter="\t", newline="\r\n"),
    "semicolons and decimal commas": FRAME.to_csv(sep=";", decimal=",", header=False, index=False),
    "spaces and decimal commas": saved(fmt="%g").replace(".", ","),
    "Fortran's exponents": saved().replace("e", "D"),
    "an ephemeris in its comments": saved(header="PSRJ J0835-4510\nF0 11.19\nPEPOCH 57734"),
    "a title": "Vela, 12 December 2016\n\n" + saved(),
    "its size above it": "12 64\n" + saved(),
    "pandas": FRAME.to_csv(),
    "pandas with no index": FRAME.to_csv(index=False),
    "pandas with no header": FRAME.to_csv(header=False),
    "pandas with spaces": FRAME.to_csv(sep=" ", index_label=False),
    "pandas with empty rows": FRAME.to_csv().replace("\n", "\n" + 64 * "," + "\n"),
    "named bins": FRAME.add_prefix("bin").to_csv(index_label="pulse"),
    "phases above it": saved(np.vstack([np.arange(64) / 64, FLUX])),
    "empty lines": saved().replace("\n", "\n\n"),
    "UTF-16": saved().encode("utf-16"),
}


def write(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("form", FORMS)
def test_a_matrix_as_people_save_it_gives_its_rotations(tmp_path, caplog, form):
    recording = read(write(tmp_path / "saved", FORMS[form]))
    assert np.array_equal(flux_of(recording), FLUX)
    assert offsets_of(recording) == list(range(12))
    assert not caplog.messages


@pytest.mark.parametrize("shape", [(1, 64), (2, 64), (3, 8192), (40, 8192)])
def test_any_number_of_lines_of_any_length_will_do(tmp_path, shape):
    flux = noise(*shape)
    assert np.array_equal(flux_of(read(write(tmp_path / "a.dat", saved(flux)))), flux)


@pytest.mark.parametrize("flux", [FLUX + 57734, FLUX + 1e3 * np.arange(12)[:, None], FLUX > 0])
def test_flux_is_not_taken_for_the_time_or_the_number_of_a_row(tmp_path, flux):
    assert np.array_equal(flux_of(read(write(tmp_path / "a.txt", saved(flux)))), flux)


def test_columns_before_the_flux_give_the_numbers_the_date_and_the_gaps(tmp_path):
    mjd = START_MJD + OFFSETS * PERIOD_S / 86400
    iso = pd.Timestamp("2016-12-12T12:00") + pd.to_timedelta(OFFSETS * PERIOD_S, "s")
    for times in (mjd, iso):
        frame = FRAME.set_index([500 + np.arange(12), times])
        recording = read(write(tmp_path / "a.csv", frame.to_csv(header=False)))
        assert np.array_equal(flux_of(recording), FLUX)
        assert offsets_of(recording) == OFFSETS.tolist()
        assert (recording.start_mjd, recording.pulse_number(5)) == (START_MJD, 504)
        assert recording.period_s == pytest.approx(PERIOD_S, abs=1e-7)


def test_numbers_alone_give_the_gaps(tmp_path):
    recording = read(write(tmp_path / "a.csv", FRAME.set_index(OFFSETS).to_csv()))
    assert offsets_of(recording) == OFFSETS.tolist()


def test_a_row_of_empty_cells_is_a_lost_rotation(tmp_path, caplog):
    flux = FLUX.copy()
    flux[4], flux[7, 3] = np.nan, np.nan
    path = write(tmp_path / "a.csv", pd.DataFrame(flux).to_csv(header=False, index=False))
    assert np.array_equal(flux_of(read(path)), flux, equal_nan=True)
    assert "such as line 5, as lost data" in caplog.text


@pytest.mark.parametrize("line", [0, 5])
@pytest.mark.parametrize(
    ("end", "cause"), [("", "has 63 cells where most lines have 64"), (" high", "has 'high'")]
)
def test_a_bad_line_is_named(tmp_path, line, end, cause):
    lines = saved().splitlines()
    lines[line] = lines[line].rpartition(" ")[0] + end
    with pytest.raises(InputError, match=f"line {line + 1} {cause}"):
        read(write(tmp_path / "a.txt", "\n".join(lines)))
