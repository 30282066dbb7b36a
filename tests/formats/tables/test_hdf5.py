import pickle

import h5py
import numpy as np
import pytest

from monitor.errors import InputError
from tests.formats.writers import Tripwire, cut, flux_frame, flux_of, noise, read, write_hdf5

pytestmark = pytest.mark.filterwarnings("ignore::pandas.errors.PerformanceWarning")


@pytest.mark.parametrize(
    "how",
    [
        {"complib": "zlib", "complevel": 5},
        {"format": "table"},
        {"format": "table", "data_columns": True},
        {"format": "table", "data_columns": ["pulse_number"]},
    ],
)
def test_each_layout_of_pandas_is_read_among_other_columns(tmp_path, how):
    frame = flux_frame(noise()).assign(note="dry", weight=0.5)
    frame[frame.columns[::-1]].to_hdf(tmp_path / "a.h5", key="night/df", **how)
    assert np.array_equal(flux_of(read(tmp_path / "a.h5")), noise())


@pytest.mark.parametrize("layout", ["fixed", "table"])
@pytest.mark.parametrize(
    ("index", "drop"), [("pulse_number", True), ("time", True), ("time", False)]
)
def test_the_index_may_be_one_of_the_columns(tmp_path, layout, index, drop):
    frame = flux_frame(noise()).set_index(index, drop=drop)
    frame.to_hdf(tmp_path / "a.h5", key="df", format=layout)
    assert np.array_equal(flux_of(read(tmp_path / "a.h5")), noise())


def test_pickled_columns_are_never_run(tmp_path):
    frame, wire = flux_frame(noise()), Tripwire(tmp_path / "ran")
    frame.assign(note=wire).to_hdf(tmp_path / "beside.h5", key="df")
    frame.assign(flux=wire).to_hdf(tmp_path / "flux.h5", key="df")
    assert np.array_equal(flux_of(read(tmp_path / "beside.h5")), noise())
    with pytest.raises(InputError, match="pickled"):
        read(tmp_path / "flux.h5")
    assert not wire.path.exists()


def test_pickled_titles_are_never_run(tmp_path):
    path, wire = write_hdf5(tmp_path / "a.h5", noise(), format="table"), Tripwire(tmp_path / "ran")
    with h5py.File(path, "r+") as file:
        file["df/table"].attrs["values_block_0_kind"] = np.bytes_(pickle.dumps(wire, 0))
    with pytest.raises(InputError, match="no pandas frame"):
        read(path)
    assert not wire.path.exists()


def test_an_absurd_number_of_rows_is_refused_at_once(tmp_path):
    path = write_hdf5(tmp_path / "a.h5", noise())
    with h5py.File(path, "r+") as file:
        del file["df/block0_values"]
        file.create_dataset("df/block0_values", (10**14, 2), "f8", chunks=(64, 2))
    with pytest.raises(InputError, match="absurd"):
        read(path)


def test_a_truncated_file_is_refused(tmp_path):
    with pytest.raises(InputError, match="cut short"):
        read(cut(write_hdf5(tmp_path / "a.h5", noise()), 500))


def test_a_compression_that_h5py_lacks_gets_the_command_that_converts_it(tmp_path):
    with pytest.raises(InputError, match="ptrepack"):
        read(write_hdf5(tmp_path / "a.h5", noise(), complib="blosc", complevel=5))


def test_two_frames_are_not_chosen_between(tmp_path):
    path = write_hdf5(tmp_path / "a.h5", noise())
    flux_frame(noise()).to_hdf(path, key="other")
    with pytest.raises(InputError, match="'df', 'other'"):
        read(path)
