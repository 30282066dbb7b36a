"""A simulated archive that also holds a diode, another pulsar and a misdated night."""

import numpy as np
import pytest

from monitor.records.sources import Source, names_same_pulsar
from tests.formats.backends import write_dada
from tests.formats.writers import read, write_npy
from tests.processes import in_process
from tests.timing.nights import DAY_S, SITE
from tests.timing.week import SIZE, Week


def record(folder, name, chunks):
    chunks = [*chunks]
    first, flux = chunks[0], np.concatenate([chunk.flux for chunk in chunks])
    return write_npy(folder / name, flux, first.mjd + first.seconds / DAY_S, first.period_s)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, week = tmp_path_factory.mktemp("mixed"), Week(glitch_gap=1, night_s=480)
    return [
        record(folder, "other.npy", week.pulsar(week.dusk_s(0) - 400, 300)),
        record(folder, "diode.npy", week.diode(week.dusk_s(0) - 65)),
        record(folder, "1970.npy", week.vela(week.dusk_s(1) - 200, 120, days=-17_113)),
        *(record(folder, f"{night}.npy", week.vela(week.dusk_s(night))) for night in range(3)),
        record(folder, "gap.npy", week.pulsar(week.dusk_s(1) + 500, 300)),
    ]


def test_a_replay_tells_of_velas_glitch_and_of_nothing_else(files, tmp_path, exported):
    status, said, _ = in_process("replay", *files, "--out", tmp_path, "--set", SITE)
    assert status == 0
    alerts = exported(tmp_path, "alerts")
    assert {(alert["id"], alert["level"]) for alert in alerts} == {(alerts[0]["id"], "glitch")}
    assert float(alerts[-1]["delta_nu_over_nu"]) == pytest.approx(SIZE, rel=0.1)
    assert "set aside: another source (4,009)" in said
    assert "set aside: wrong date (1,342)" in said
    assert "years" not in said


@pytest.mark.slow
def test_a_survey_ends_the_same_though_vela_comes_only_in_its_second_run(files, tmp_path, exported):
    in_process("replay", *files, "--out", tmp_path / "replay", "--set", SITE)
    survey = "survey", "--out", tmp_path / "survey", "--set", SITE, "--workers", 1
    assert in_process(*survey, files[0])[0] == 0
    assert "warning" in {alert["level"] for alert in exported(tmp_path / "survey", "alerts")}
    assert in_process(*survey, *files)[0] == 0
    for table in ("alerts", "faults", "toas", "pulses"):
        assert exported(tmp_path / "survey", table) == exported(tmp_path / "replay", table)


def test_a_period_that_is_set_does_not_make_another_pulsar_vela(files, tmp_path, exported):
    words = "--out", tmp_path, "--period", "0.089388"
    assert in_process("replay", files[0], files[3], *words)[0] == 0
    assert exported(tmp_path, "events") == []


def test_a_calibration_mode_makes_a_diode_of_any_name(tmp_path):
    flux = np.random.default_rng(0).normal(size=(4096, 1))
    path = write_dada(tmp_path / "a.dada", flux, SOURCE="J0835-4510", MODE="CAL")
    assert Source(read(path).source_name).is_diode


@pytest.mark.parametrize(
    ("label", "name", "same"),
    [
        *((each, "Vela", True) for each in ("vela", "J0835-4510", "B0833-45", "PSR_0833-45")),
        ("J1644-4559", "Vela", False),
        ("Vela", "J1453-6413", False),
        ("J1644-4559", "J1453-6413", False),
        ("PSR 1453-6413", "J1453-6413", True),
        ("B1451-68", "J1453-6413", None),
        ("beam1", "Vela", None),
    ],
)
def test_names_tell_pulsars_apart_only_where_they_can(label, name, same):
    assert names_same_pulsar(label, name) is same
