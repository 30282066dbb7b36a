import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from monitor.settings.load import load
from monitor.settings.schema import Settings
from tests.processes import wait_for
from tests.streams import REPLAY_DATA

CONFIGS = sorted((Path(__file__).parents[2] / "configs").glob("*.yaml"))
SCENARIO = """
nbin: 512
duration_s: 30
lost_fraction: 0.02
events: [{rotation: 100, kind: full_null}, {rotation: 200, kind: broad}]
"""
J1807_PERIOD_S = 0.16371


@pytest.fixture(scope="module")
def simulated(cli, tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulated")
    (folder / "small.yaml").write_text(SCENARIO)
    cli("simulate", folder / "small.yaml", "-o", folder / "small.npy")
    return folder / "small.npy"


def nulls(events):
    return [int(event["pulse"]) for event in events if event["kind"] in ("full_null", "quasi_null")]


def test_a_simulated_file_gives_its_events_an_alert_and_a_summary(
    cli, exported, simulated, tmp_path
):
    week = "alerts.background.live_seconds=604800"
    summary = cli("replay", simulated, "--out", tmp_path, "--set", week).stdout
    for words in ("Simulated", "336 rotations", "pulse 100", "1 broad", "WATCH"):
        assert words in summary
    events, [alert] = exported(tmp_path, "events"), exported(tmp_path, "alerts")
    assert (nulls(events), events[1]["kind"], {e["veto"] for e in events}) == ([100], "broad", {""})
    assert (alert["level"], alert["type"]) == ("watch", "initial")
    assert 0 < float(alert["far_hz"]) < 1 / 86400

    cli("export", tmp_path, "--table", "pulses", "-o", tmp_path / "pulses.csv")
    pulses = pd.read_csv(tmp_path / "pulses.csv")
    assert pulses["pulse"].tolist() == list(range(336))
    assert ((pulses["status"] == "missing") == np.isnan(np.load(simulated)[:, 0])).all()
    np.testing.assert_allclose(np.diff(pulses["mjd"]) * 86400, 0.08938955, atol=2e-6)


@pytest.mark.slow
def test_earlier_results_are_never_overwritten(cli, exported, simulated, tmp_path):
    cli("replay", simulated, "--out", tmp_path)
    for command in (["replay", simulated], ["run"]):
        assert "holds the results" in cli(*command, "--out", tmp_path, fails=True).stderr
    assert nulls(exported(tmp_path, "events")) == [100]


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["--set", "pulsar.peroid=1"], "pulsar.period"),
        (["--set", "ingest.socket=pul"], "pull"),
        (["--period", "-1"], "--period"),
        (["-c", "nowhere.yaml"], "nowhere.yaml"),
        (["nowhere.npy"], "nowhere.npy"),
    ],
)
def test_a_bad_argument_is_named_and_leaves_no_folder(cli, simulated, tmp_path, words, said):
    assert said in cli("replay", simulated, *words, "--out", tmp_path / "out", fails=True).stderr
    assert not (tmp_path / "out").exists()


def test_a_file_with_too_few_bins_leaves_the_folder_usable(cli, simulated, tmp_path):
    np.save(tmp_path / "coarse.npy", np.ones((100, 8)))
    assert "8 bins" in cli("replay", tmp_path / "coarse.npy", "--out", tmp_path, fails=True).stderr
    cli("replay", simulated, "--out", tmp_path)


@pytest.mark.slow
def test_a_wrong_period_is_suspected_and_no_search_is_claimed(cli, tmp_path):
    cli(
        "simulate",
        REPLAY_DATA / "vela-quiet.yaml",
        "-o",
        tmp_path / "a.tim",
        "--set",
        "duration_s=10",
    )
    summary = cli("replay", tmp_path / "a.tim", "--period", 0.07, "--out", tmp_path).stdout
    assert "Check the period (0.07 s" in summary
    assert "No pulse could be followed" in cli("report", tmp_path).stdout


def test_the_example_settings_are_valid_and_vela_s_are_the_defaults():
    loaded = {path.stem: load(Settings, path) for path in CONFIGS}
    assert loaded.pop("vela").model_dump() == Settings().model_dump()
    assert all(settings.pulsar.name == name for name, settings in loaded.items())


def test_the_nulls_of_real_j1453_data_are_exactly_found(cli, exported, real_data, tmp_path):
    cli("replay", real_data / "J1453-6413/PT0284_0611.asc", "--out", tmp_path)
    events = exported(tmp_path, "events")
    assert nulls(events) == [76, 77, *range(110, 122), 223]
    assert {event["veto"] for event in events} == {""}


def test_real_nulls_in_correlated_noise_are_events(cli, exported, real_data, tmp_path):
    cli("replay", real_data / "J1453-6413/PT0284_1441.asc", "--out", tmp_path)
    assert {*range(33, 39), 214, 265, 266} <= set(nulls(exported(tmp_path, "events")))


@pytest.mark.slow
@pytest.mark.parametrize("way", ["dat", "tim", "sent"])
def test_a_real_pulsar_without_nulls_gives_none(cli, exported, daemon, real_data, tmp_path, way):
    path = real_data / f"J1807-0847/GBT_J1807-0847.{way.replace('sent', 'tim')}"
    if way == "sent":
        live = daemon(f"pulsar.period={J1807_PERIOD_S}", "ingest.socket=sub", out=tmp_path / "out")
        cli("send", path, "--to", live.endpoint, "--speed", 50, "--set", "ingest.bind=true")
        wait_for(lambda: live.metric("rotations_total") > 100)
        live.stop()
    else:
        cli("replay", path, "--out", tmp_path / "out", "--period", J1807_PERIOD_S)
    assert exported(tmp_path / "out", "events") == []
    assert [row["status"] for row in exported(tmp_path / "out", "pulses")] == ["pulse"] * 131


def test_a_real_pulse_replaced_by_its_own_noise_is_the_one_event(
    cli, exported, real_data, tmp_path
):
    source = real_data / "J1807-0847/GBT_J1807-0847"
    flux, turn = np.fromfile(source.with_suffix(".dat"), "<f4"), J1807_PERIOD_S / 0.00016384
    starts = np.rint(np.arange(130) * turn).astype(int)
    peak = starts[57] + np.argmax(sum(flux[start : start + 999] for start in starts))
    flux[peak - 80 : peak + 80] = flux[peak + 250 : peak + 410]
    flux.tofile(tmp_path / "nulled.dat")
    shutil.copyfile(source.with_suffix(".inf"), tmp_path / "nulled.inf")
    cli("replay", tmp_path / "nulled.dat", "--out", tmp_path, "--period", J1807_PERIOD_S)
    assert [(e["pulse"], e["veto"]) for e in exported(tmp_path, "events")] == [("57", "")]


def test_the_real_2016_arrival_times_raise_glitch(cli, exported, real_data, tmp_path):
    cli("replay", real_data / "vela-2016/residuals.csv", "--residual-unit", "ns", "--out", tmp_path)
    alerts, glitch_mjd = exported(tmp_path, "alerts"), 57734.4849906
    assert {(alert["id"], alert["level"]) for alert in alerts} == {(alerts[0]["id"], "glitch")}
    assert 0 < (float(alerts[0]["mjd"]) - glitch_mjd) * 86400 < 120
    assert float(alerts[-1]["delta_nu_over_nu"]) == pytest.approx(1.43e-6, rel=0.05)
    assert abs(float(alerts[-1]["epoch_mjd"]) - glitch_mjd) * 86400 < 30
