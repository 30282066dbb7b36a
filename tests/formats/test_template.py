import numpy as np
import pytest

from monitor.errors import InputError
from monitor.formats.template import read_template
from tests.formats.writers import noise

PROFILE = noise()[0]


def lines(pattern, title=""):
    rows = (pattern.format(bin=n, flux=flux, phase=n / 16) for n, flux in enumerate(PROFILE))
    return title + "".join(row + "\n" for row in rows)


FORMS = {
    "one column": lines("{flux}"),
    "one column with decimal commas": lines("{flux}").replace(".", ","),
    "bins": lines("{bin} {flux}", "# bin flux\n"),
    "phases": lines("{phase:.3f},{flux}", "phase,intensity\n"),
    "flux first": lines("{flux}\t{bin}"),
    "semicolons": lines("{bin};{flux}", "Bin;Flux\n").replace(".", ","),
    "a title": lines("{bin} {flux}", "2016 profile of Vela\n\n"),
    "other columns": lines("good,{flux},{bin},0.1", "note,Flux (Jy),bin,error\n"),
    "unsorted": "\n".join(lines("{bin},{flux}").split()[::-1]),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_profile_is_read_however_it_was_saved(tmp_path, form, encoding):
    (tmp_path / "a.txt").write_text(FORMS[form], encoding)
    assert np.array_equal(read_template(tmp_path / "a.txt"), PROFILE)


def test_a_stack_is_averaged_without_its_lost_rotations(tmp_path):
    np.save(tmp_path / "a.npy", [PROFILE - 1, PROFILE * np.nan, PROFILE + 1])
    assert np.array_equal(read_template(tmp_path / "a.npy"), PROFILE)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1\n1\n1\n", "flat"),
        ("1\nnan\n3\n", "not finite"),
        ("just words\n", "no numbers"),
        (lines("{bin}"), "only the numbers of the bins"),
        (lines("{bin},", "bin,flux\n"), "empty"),
        ("0,about 3.5\n1,2.5\n2,7.5\n", "line 1 "),
        ("0 1.5\n1 2.5\n2\n", "line 3 "),
        ("0 1.5\n1 2.5\n1 9.5\n", "repeat"),
    ],
)
def test_what_is_no_profile_is_refused_with_the_cause(tmp_path, text, cause):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_template(tmp_path / "a.txt")
