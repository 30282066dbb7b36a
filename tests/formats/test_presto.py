import numpy as np
import pytest

from monitor.errors import InputError
from tests.formats.writers import flux_of, noise, offsets_of, read, write_presto


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_the_inf_may_be_named_and_saved_on_windows(tmp_path, encoding):
    info = write_presto(tmp_path / "a.dat", noise()).with_suffix(".inf")
    info.write_text(info.read_text(), encoding, newline="\r\n")
    recording = read(info)
    assert np.array_equal(flux_of(recording), noise().ravel())
    assert recording.source_name == "Vela"


def test_padding_becomes_a_gap(tmp_path):
    recording = read(write_presto(tmp_path / "a.dat", noise(), pairs=[(0, 9), (40, 59), (95, 95)]))
    observed = [*range(10), *range(40, 60)]
    assert offsets_of(recording) == observed
    assert np.array_equal(flux_of(recording), noise().ravel()[observed])


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ({"count": 10**15}, "absurd"),
        ({"count": "many"}, "no number for 'Number of bins"),
        ({"pairs": [(40, 59), (0, 9)]}, "rising order"),
    ],
)
def test_a_wrong_inf_is_refused(tmp_path, header, cause):
    with pytest.raises(InputError, match=cause):
        read(write_presto(tmp_path / "a.dat", noise(), **header))


@pytest.mark.parametrize("count", [10, "0", " "])
def test_a_stale_or_blank_count_loses_no_samples(tmp_path, count):
    assert flux_of(read(write_presto(tmp_path / "a.dat", noise(), count))).size == noise().size


def test_a_missing_inf_is_named(tmp_path):
    write_presto(tmp_path / "a.dat", noise()).with_suffix(".inf").unlink()
    with pytest.raises(InputError, match=r"needs a\.inf"):
        read(tmp_path / "a.dat")


def test_the_real_time_series_agrees_with_its_sigproc_copy(real_data):
    path = real_data / "J1807-0847/GBT_J1807-0847.dat"
    presto, sigproc = (next(read(each).chunks()) for each in (path, path.with_suffix(".tim")))
    assert np.array_equal(presto.flux, np.fromfile(path, "<f4"))
    assert (presto.mjd, presto.tsamp_s) == (sigproc.mjd, sigproc.tsamp_s)
    assert presto.seconds == pytest.approx(sigproc.seconds, abs=1e-6)
