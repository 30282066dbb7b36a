"""Gated rows through the front doors."""

import json

import numpy as np
import pytest

import monitor
from tests.formats.writers import PERIOD_S, START_MJD, write_npy
from tests.processes import wait_for
from tests.streams import simulate

NBIN, NULLS = 1220, [100, 300]
TSAMP_S, FIRST, STOP = PERIOD_S / NBIN, 540, 740


def rotations(**keys):
    return np.concatenate([c.flux for c in simulate(NULLS, nbin=NBIN, lost_fraction=0, **keys)])


@pytest.fixture
def gate(tmp_path):
    return write_npy(tmp_path / "gate.npy", rotations()[:, FIRST:STOP])


@pytest.mark.slow
def test_a_survey_of_gated_files_finds_their_nulls_and_has_a_report(cli, exported, tmp_path):
    (folder := tmp_path / "in").mkdir()
    for first in (0, 230):
        rows = rotations()[first : first + 230, FIRST:STOP]
        write_npy(folder / f"{first}.npy", rows, START_MJD + first * PERIOD_S / 86400)
    done = cli("survey", folder, "--tsamp", TSAMP_S, "--out", tmp_path / "out")
    assert "447 rotations in 40" in done.stdout
    assert [int(event["pulse"]) for event in exported(tmp_path / "out", "events")] == NULLS
    cli("report", tmp_path / "out", "-o", tmp_path / "report.html")
    assert "<svg" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_a_daemon_is_sent_gated_rows(cli, daemon, exported, gate):
    running = daemon("ingest.idle_s=0.2")
    where = "--to", running.endpoint, "--set", "ingest.socket=pull", "--set", "ingest.bind=true"
    cli("send", gate, "--tsamp", TSAMP_S, "--speed", 0, *where)
    wait_for(lambda: len(monitor.load_table(running.out, "events")) == 2)
    assert monitor.load_table(running.out, "events")["pulse"].tolist() == NULLS


def test_fit_gives_true_times_and_widths(cli, gate, tmp_path):
    whole = write_npy(tmp_path / "whole.npy", rotations())
    expected = json.loads(cli("fit", whole, "-p", 7, "--json").stdout)
    found = json.loads(cli("fit", gate, "-p", 7, "--json", "--tsamp", TSAMP_S).stdout)
    assert found["beta_s"] == pytest.approx(expected["beta_s"], abs=expected["beta_error_s"])
    toa_s = found["toa_s"] + FIRST * TSAMP_S
    assert toa_s == pytest.approx(expected["toa_s"], abs=expected["toa_error_s"])


def test_the_api_reads_and_fits_gated_rows(gate):
    stack = monitor.read_pulses(gate, pulses=[99, 100], tsamp_s=TSAMP_S)
    assert (stack.period_s, stack.tsamp_s) == (PERIOD_S, TSAMP_S)
    pulse, null = (monitor.bayes_factor(row, phase=0.35, tsamp_s=TSAMP_S) for row in stack.flux)
    assert null.ln_bf < 0 < 30 < pulse.ln_bf
    assert pulse.toa_s == pytest.approx((NBIN / 2 - FIRST) * TSAMP_S, abs=1e-3)


def test_b1919_without_tsamp_is_told_that_it_looks_gated(cli, real_data, tmp_path):
    path = real_data / "archives/B1919+21-gated.npy"
    for done in cli("replay", path, "--out", tmp_path / "out"), cli("fit", path, "-p", 3):
        assert "signal lost" not in done.stdout + done.stderr
        assert "fills too much of the row" in done.stderr
        assert "look gated" in done.stderr
        assert "--tsamp" in done.stderr


@pytest.mark.parametrize(
    ("bins", "tsamp_s", "advice"),
    [
        (slice(560, 680), None, "look gated"),
        (slice(598, 640), TSAMP_S, "no noise beside the pulse"),
        (slice(606, 900), TSAMP_S, "edge of the gate"),
        (slice(FIRST, STOP), TSAMP_S, None),
    ],
)
def test_a_gate_that_cannot_be_judged_gets_its_cause(tmp_path, caplog, bins, tsamp_s, advice):
    path = write_npy(tmp_path / "a.npy", rotations()[:, bins])
    monitor.replay(path, tmp_path / "out", tsamp_s=tsamp_s)
    assert advice in caplog.text if advice else not caplog.text


@pytest.mark.parametrize(
    ("width_turns", "form"), [(0.1, "rows"), (0.15, "series"), (0.15, "rows with tsamp")]
)
def test_a_wide_pulsar_is_not_told_that_it_is_gated(tmp_path, caplog, width_turns, form):
    flux = rotations(profile=[{"width_turns": width_turns}], snr=60)
    path = write_npy(tmp_path / "a.npy", flux.ravel() if form == "series" else flux)
    monitor.replay(path, tmp_path / "out", tsamp_s=None if form == "rows" else TSAMP_S)
    assert "gate" not in caplog.text.replace(str(path), "")
    assert ("fills too much" in caplog.text) == (form == "rows with tsamp")
