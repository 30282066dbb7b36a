import io
import json
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

from tests.streams import QUIET_WEEK

FORMULA = '=HYPERLINK("x")'


@pytest.fixture(scope="module")
def folder(cli, tmp_path_factory):
    folder = tmp_path_factory.mktemp("exported")
    scenario = folder / "scenario.yaml"
    scenario.write_text("{nbin: 512, duration_s: 6500, events: [{rotation: 90, kind: full_null}]}")
    cli("replay", scenario, "--out", folder, "--set", QUIET_WEEK)
    with closing(sqlite3.connect(folder / "results.sqlite")) as store, store:
        store.execute("UPDATE alerts SET summary = ?", (FORMULA,))
    return folder


@pytest.mark.parametrize("table", ["pulses", "events", "follow_ups"])
@pytest.mark.slow
def test_every_format_holds_the_same_table(cli, folder, tmp_path, table):
    text = cli("export", folder, "--table", table).stdout
    expected = pd.read_csv(io.StringIO(text), low_memory=False)
    for text in {"veto", "file", "seen_by", "contradicted_by"} & set(expected):
        expected[text] = expected[text].astype(object).fillna("")
    cli("export", folder, "--table", table, "-o", tmp_path / "table.h5")
    lines = cli("export", folder, "--table", table, "--format", "jsonl").stdout.splitlines()
    as_json = pd.DataFrame(map(json.loads, lines), columns=expected.columns).fillna(np.nan)
    for frame in (pd.read_hdf(tmp_path / "table.h5"), as_json):
        pd.testing.assert_frame_equal(frame, expected, check_dtype=False, check_index_type=False)
    assert len(expected) >= {"pulses": 70_000, "events": 1, "follow_ups": 0}[table]


def test_text_that_looks_like_a_formula_stays_text(cli, exported, folder):
    assert exported(folder, "alerts")[0]["summary"] == f"'{FORMULA}"
    lines = cli("export", folder, "--table", "alerts", "--format", "jsonl").stdout.splitlines()
    assert json.loads(lines[0])["summary"] == FORMULA
    assert float(exported(folder, "events")[0]["ln_bf"]) < 0


def test_an_earlier_file_is_not_overwritten(cli, folder, tmp_path):
    (tmp_path / "old.h5").write_text("earlier")
    said = cli("export", folder, "--table", "events", "-o", tmp_path / "old.h5", fails=True).stderr
    assert "exists" in said
    assert (tmp_path / "old.h5").read_text() == "earlier"
