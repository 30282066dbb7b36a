import json

import numpy as np
import pandas as pd
import pytest

from monitor.commands import main
from tests.shapelet.windows import DATA

COLUMNS = """filename data_file pulse_number n_shapelets base_flux_n_polynomial log_evidence
    maxl_normaltest_pvalue log_evidence_err log_noise_evidence log_bayes_factor"""
PARAMETERS = "toa_S0 beta_S0 C0_S0 C5_S0 B0 B1 sigma log_likelihood log_prior"


@pytest.fixture
def folder(tmp_path, capsys):
    """The results of two pulses, in a folder of their own under it."""
    np.save(tmp_path / "two.npy", np.load(DATA / "pulses.npy")[[4, 12]])
    words = ["--outdir", str(tmp_path / "day"), "--start-mjd", "57734.5"]
    assert main(["fit", str(tmp_path / "two.npy"), *words]) == 0
    capsys.readouterr()
    return tmp_path


def test_a_folder_becomes_a_table_with_kookaburras_columns_and_units(folder, capsys):
    assert main(["gather", str(folder)]) == 0
    table = pd.read_hdf(folder / "kb_database.h5")
    summaries = [f"{name}_{of}" for name in PARAMETERS.split() for of in ("median", "std")]
    assert {*COLUMNS.split(), *summaries} <= set(table)
    assert list(table.index) == ["pulse_0_S0-6_BP2", "pulse_1_S0-6_BP2"]
    assert list(table.log_bayes_factor) == pytest.approx([8.40, 196.75], abs=0.1)
    bright = table.iloc[1]
    assert (bright.toa_S0_median - 57734.5) * 86400 == pytest.approx(1.5 * 0.08939, abs=5e-4)
    assert bright.toa_S0_std * 86400 == pytest.approx(1.1e-4, rel=0.2)
    assert (bright.B0_median, bright.sigma_median) == pytest.approx((3, 1), abs=0.1)

    assert main(["gather", str(folder)]) == 1
    assert "give -c" in capsys.readouterr().err
    assert main(["gather", str(folder), "-c"]) == 0


def test_a_damaged_result_is_left_out_and_nothing_in_one_is_called(folder, capsys):
    first, second = sorted(folder.rglob("*result.json"))
    first.write_text(first.read_text()[:5000])
    call = {"__prior__": True, "__module__": "os", "__name__": "mkdir"}
    stored = json.loads(second.read_text())
    stored["meta_data"]["extra"] = call | {"kwargs": {"path": str(folder / "made")}}
    second.write_text(json.dumps(stored))
    assert main(["gather", str(folder)]) == 0
    assert f"{first.name}: it is not a whole bilby result" in capsys.readouterr().err
    assert list(pd.read_hdf(folder / "kb_database.h5").pulse_number) == [1]
    assert not (folder / "made").exists()


@pytest.mark.parametrize(("name", "cause"), [(".", "holds no"), ("absent", "no such folder")])
def test_no_results_make_no_table(tmp_path, capsys, name, cause):
    assert main(["gather", str(tmp_path / name)]) == 1
    assert cause in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []
