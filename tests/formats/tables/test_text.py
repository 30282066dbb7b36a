import csv

import numpy as np
import pytest

from monitor.errors import InputError
from tests.formats.writers import flux_frame, flux_of, noise, offsets_of, read

FLUX = noise()
OFFSETS = [0, 1, 2, 4, 5, 6]
FRAME = flux_frame(FLUX, OFFSETS, first_number=-3)
CLEAN = FRAME.to_csv(index=False)
HEADER, *ROWS = CLEAN.splitlines(keepends=True)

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
