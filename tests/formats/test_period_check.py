"""A period in the wrong unit is questioned. The data is simulated."""

import logging
from functools import cache

import numpy as np
import pytest

import monitor
from monitor.formats.period_check import PeriodCheck
from monitor.formats.settings import read_options
from monitor.settings.load import load
from monitor.settings.schema import Settings
from tests.ephemeris.sky import PAR, polyco
from tests.formats.backends import NBIN, NULLS, sky, write_fold
from tests.formats.writers import noise, write_npy, write_tim
from tests.processes import in_process


@cache
def stack():
    return sky(dm=0).mean(axis=1).reshape(-1, NBIN)


def doubt_of(*overrides, paths=()):
    settings = load(Settings, None, overrides)
    return PeriodCheck(settings.pulsar, paths, read_options(settings)).doubt


@pytest.mark.parametrize(
    ("period", "name", "why", "meant"),
    [
        (89.39, "Vela", "1000 times Vela's", "89.39ms"),
        (89.42, "B0833-45", "1000 times Vela's", "89.42ms"),
        (89, "Vela", "1000 times Vela's", "89.38955ms"),  # 89 ms would not fold it.
        (11.187, "Vela", "reciprocal of Vela's", "89.38947ms"),
        (11.2, "Vela", "reciprocal of Vela's", "89.38955ms"),
        (33.7, "Crab", "longer than almost any", "33.7ms"),
    ],
)
def test_a_slip_is_named_with_what_was_meant(period, name, why, meant):
    doubt = doubt_of(f"pulsar.period={period}", f"pulsar.name={name}")
    assert why in doubt
    assert doubt.endswith(f"you may mean pulsar.period: {meant}")


@pytest.mark.parametrize(
    "overrides",
    [
        [],
        ["pulsar.period=89.39ms"],
        ["pulsar.period=23.5"],
        ["pulsar.period=11.2", "pulsar.name=X"],
    ],
)
def test_a_likely_period_is_not(overrides):
    assert doubt_of(*overrides) == ""


@pytest.mark.parametrize("text", [PAR.replace("11.187", "173.69"), polyco(0, 60, 173.69)])
def test_an_ephemeris_is_the_best_witness(tmp_path, text):
    (path := tmp_path / "ephemeris").write_text(text)
    doubt = doubt_of("pulsar.period=5.7574", f"pulsar.ephemeris={path}")
    assert "1000 times that of the ephemeris; you may mean pulsar.period: 5.7574ms" in doubt


def test_a_header_is_one_too_and_can_vouch_for_a_long_period(tmp_path):
    path = write_npy(tmp_path / "a.npy", noise(), period_s=0.7145)
    assert "reciprocal of that in a.npy" in doubt_of("pulsar.period=1.4", paths=[path])
    (par := tmp_path / "slow.par").write_text(PAR.replace("11.187", "0.01318"))
    assert doubt_of("pulsar.period=75.9", f"pulsar.ephemeris={par}") == ""
    path = write_npy(path, noise(), period_s=714.5)
    assert doubt_of("pulsar.period=0.7145", paths=[path]) == ""


def test_a_header_that_names_another_pulsar_sets_vela_aside(tmp_path):
    path = write_tim(tmp_path / "a.tim", stack())
    assert "Vela's" in doubt_of("pulsar.period=11.2", paths=[path])
    path.write_bytes(path.read_bytes().replace(b"\4\0\0\0Vela", b"\x0a\0\0\0J1841-0456"))
    assert doubt_of("pulsar.period=11.2", paths=[path]) == ""


def test_one_that_is_out_of_bounds_is_refused_with_what_was_meant():
    for period, meant in ((714.52, "714.52ms"), (89390, "89390us")):
        with pytest.raises(monitor.InputError, match=f"did you mean {meant}"):
            load(Settings, None, [f"pulsar.period={period}"])


@pytest.mark.parametrize("source", ["flag", "set", "yaml", "sidecar"])
def test_a_replay_goes_on_and_its_summary_repeats_the_doubt(tmp_path, source):
    path = tmp_path / "a.npy"
    write_npy(path, stack(), period_s=89.39 if source == "sidecar" else None)
    (tmp_path / "a.yaml").write_text("pulsar: {period: 89.39}")
    flags = {
        "flag": ["--period", 89.39],
        "set": ["--set", "pulsar.period=89.39"],
        "yaml": ["-c", tmp_path / "a.yaml"],
    }
    status, summary, warned = in_process("replay", path, "--out", tmp_path, *flags.get(source, []))
    assert (status, warned.count("--period 89.39ms"), summary.count("--period 89.39ms")) == (
        0,
        1,
        1,
    )
    assert monitor.load_table(tmp_path, "events").pulse.tolist() == NULLS
    advised = (
        "--period",
        "89.39ms",
        "--overwrite",
        *flags.get(source, [])[:2] * (source != "flag"),
    )
    _, summary, warned = in_process("replay", path, "--out", tmp_path, *advised)
    assert ("190 rotations in 17 s" in summary, "period" in summary + warned) == (True, False)


@pytest.mark.parametrize("command", ["replay", "fit", "send", "survey"])
def test_an_error_that_follows_blames_the_period(tmp_path, command):
    path = write_fold(tmp_path / "a.ar", sky(20, [])[:, None])
    rest = {"fit": [], "send": ["--to", f"ipc://{tmp_path}/s"]}.get(
        command, ["--out", tmp_path / "o"]
    )
    status, said, warned = in_process(command, path, "--period", 89.39, *rest)
    *_, warning, error = warned.splitlines()
    assert (status, warning.startswith("warning: the period")) == (1, True)
    assert "--period 89.39ms" in error
    assert "time order" not in said + error


def test_an_error_that_has_another_cause_keeps_its_advice(tmp_path):
    warned = in_process("replay", tmp_path / "absent.npy", "--period", 89.39, "--out", tmp_path)[2]
    assert warned.endswith("check the path and its permissions\n")


@pytest.mark.parametrize("command", ["fit", "survey"])
def test_a_sidecar_is_questioned_by_the_other_commands(tmp_path, command):
    path = write_npy(tmp_path / "a.npy", stack(), period_s=89390)
    rest = ["-p", 3] if command == "fit" else ["--out", tmp_path / "out", "--workers", 1]
    assert f"{path} is a million times Vela's" in in_process(command, path, *rest)[2]


def test_the_python_api_warns_too(tmp_path, caplog):
    np.save(tmp_path / "a.npy", stack())
    with caplog.at_level(logging.WARNING):
        monitor.replay(tmp_path / "a.npy", tmp_path, settings={"pulsar.period": 89.39})
    assert "1000 times Vela's" in caplog.text


def test_so_do_check_and_the_daemon_which_have_no_flag_for_it(daemon, tmp_path):
    status, _, warned = in_process("check", "--seconds", 0, "--set", "pulsar.period=89.39")
    daemon("pulsar.period=89.39").stop()
    assert status == 0
    for text in (warned, (tmp_path / "daemon-0.log").read_text()):
        assert "1000 times Vela's; you may mean pulsar.period: 89.39ms" in text
