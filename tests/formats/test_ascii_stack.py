import numpy as np
import pytest

from monitor.errors import InputError
from tests.formats.writers import flux_of, noise, offsets_of, read, write_ascii


def test_rotations_are_placed_by_their_times(tmp_path):
    offsets = [0, 1, 2, 5, 6, 900]
    assert offsets_of(read(write_ascii(tmp_path / "a.asc", noise(), offsets))) == offsets


def test_a_title_decimal_commas_tabs_and_utf16_change_nothing(tmp_path):
    path = write_ascii(tmp_path / "a.asc", noise())
    text = "Vela\n\n" + path.read_text().replace(".", ",").replace(" ", "\t")
    path.write_text(text, "utf-16", newline="\r\n")
    assert np.array_equal(flux_of(read(path)), noise())


def test_a_cut_inside_the_last_header_loses_only_that_rotation(tmp_path):
    path = write_ascii(tmp_path / "a.asc", noise())
    path.write_text(path.read_text().rpartition("6 7 1 Vela")[0])
    assert np.array_equal(flux_of(read(path)), noise()[:5])


def test_a_rotation_that_lacks_a_bin_is_named_by_its_line(tmp_path):
    path = write_ascii(tmp_path / "a.asc", noise())
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(lines[:40] + lines[41:]))
    with pytest.raises(InputError, match="line 35 is not 16 lines"):
        flux_of(read(path))


@pytest.mark.parametrize(
    ("how", "cause"),
    [({"folded": 100}, "sums 100 rotations"), ({"offsets": [0, 1, 1, 2, 3, 4]}, "time order")],
)
def test_what_is_no_train_of_single_pulses_is_refused(tmp_path, how, cause):
    with pytest.raises(InputError, match=cause):
        read(write_ascii(tmp_path / "a.asc", noise(), **how))


@pytest.mark.parametrize("name", ["PT0272_1421", "PT0284_0611", "PT0284_1441"])
def test_real_stacks_are_read_whole_and_without_gaps(real_data, name):
    path = real_data / f"J1453-6413/{name}.asc"
    recording = read(path)
    expected = np.loadtxt(path, np.float32)[:, 1].reshape(-1, 512)
    assert np.array_equal(flux_of(recording), expected)
    assert offsets_of(recording) == list(range(len(expected)))
    assert recording.period_s == pytest.approx(0.17948, abs=2e-5)
    assert recording.source_name == "J1453-6413"
