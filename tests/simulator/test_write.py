import errno
import json
from types import SimpleNamespace

import numpy as np
import pytest

from monitor.errors import InputError
from monitor.formats import ReadOptions, open_recording
from monitor.simulator.scenario import Scenario
from monitor.simulator.truth import truth_of
from monitor.simulator.write import write_simulation

KEYS = {"nbin": 8192, "duration_s": 10, "jitter_s": 0, "modulation": 0, "lost_fraction": 0.1}
SCENARIO = Scenario(**KEYS)


def test_an_npy_file_holds_the_stream_with_its_header_and_truth_beside_it(tmp_path, flux_of):
    shares = []
    write_simulation(SCENARIO, tmp_path / "x.npy", shares.append)
    np.testing.assert_array_equal(np.load(tmp_path / "x.npy"), flux_of(**KEYS))
    header = {"period_s": SCENARIO.period_s, "start_mjd": SCENARIO.start_mjd, "simulated": True}
    assert json.loads((tmp_path / "x.npy.json").read_text()) == header
    assert json.loads((tmp_path / "x.truth.json").read_text()) == truth_of(SCENARIO)
    assert len(list(tmp_path.iterdir())) == 3
    assert 0 < shares[0] < shares[-1] == 1


def test_a_tim_file_reads_back_as_the_same_time_series(tmp_path, flux_of):
    write_simulation(SCENARIO, tmp_path / "x.tim")
    recording = open_recording(tmp_path / "x.tim", ReadOptions(1.0))
    assert (recording.start_mjd, recording.period_s) == (SCENARIO.start_mjd, SCENARIO.period_s)
    assert recording.source_name == "simulated"
    series = np.concatenate([chunk.flux for chunk in recording.chunks()])
    np.testing.assert_array_equal(series, flux_of(**KEYS).ravel())


@pytest.mark.parametrize(
    ("name", "message"), [("x.csv", r"\.npy or \.tim"), ("nowhere/x.npy", "no folder")]
)
def test_a_bad_name_is_refused(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        write_simulation(SCENARIO, tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["x.npy", "x.npy.json", "x.truth.json"])
def test_an_earlier_file_is_replaced_only_on_request(tmp_path, name):
    (tmp_path / name).write_bytes(b"earlier")
    with pytest.raises(InputError, match="already exists"):
        write_simulation(SCENARIO, tmp_path / "x.npy")
    assert (tmp_path / name).read_bytes() == b"earlier"
    write_simulation(SCENARIO, tmp_path / "x.npy", overwrite=True)
    assert (tmp_path / name).read_bytes() != b"earlier"


def test_a_file_too_big_for_the_disk_is_not_begun(tmp_path, monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=1_000_000))
    with pytest.raises(InputError, match="GB is free"):
        write_simulation(SCENARIO, tmp_path / "x.npy")


@pytest.mark.parametrize(
    ("failure", "seen"),
    [
        (OSError(errno.ENOSPC, "No space left"), InputError),
        (KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
def test_a_failed_write_leaves_things_as_they_were(tmp_path, failure, seen):
    def fail(_):
        raise failure

    (tmp_path / "x.npy").write_bytes(b"earlier")
    with pytest.raises(seen):
        write_simulation(SCENARIO, tmp_path / "x.npy", fail, overwrite=True)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"earlier"]
