"""What a message tells the user to do is what would help. The data is simulated."""

import sqlite3
from contextlib import closing

import pytest

from monitor.errors import InputError
from monitor.settings.schema import Settings
from monitor.simulator.scenario import Scenario
from monitor.simulator.write import write_simulation
from monitor.store.writer import Run, open_store
from tests.formats.writers import noise, write_npy
from tests.processes import in_process


@pytest.fixture
def data(tmp_path):
    return write_npy(tmp_path / "a.npy", noise(100, 64))


@pytest.mark.parametrize("text", ["", "# pulsar:\n#   dm: 3\n", "---\n", "pulsar:\n  # dm: 3\n"])
def test_an_empty_settings_file_is_named_and_the_command_goes_on(tmp_path, text):
    (path := tmp_path / "site.yaml").write_text(text)
    status, _, warned = in_process("check", "--seconds", 0, "-c", path)
    assert status == 0
    assert warned.startswith(f"warning: {path}: it sets nothing, so Vela's defaults apply")


def test_so_is_an_empty_scenario(tmp_path):
    (path := tmp_path / "sky.yaml").touch()
    short = ("--set", "duration_s=1", "--set", "nbin=64")
    status, _, warned = in_process("simulate", path, "-o", tmp_path / "a.npy", *short)
    assert (status, f"{path}: it sets nothing" in warned) == (0, True)


@pytest.mark.parametrize(
    ("setting", "advice"),
    [
        ("pulsar.f0=11", "pulsar has name, period, dm, rm, ephemeris, site, ra, dec"),
        ("pulsar.telescope=parkes", "notify.telescope? Otherwise, pulsar has name,"),
        ("nbin=512", "the top level has pulsar, ingest,"),
    ],
)
def test_a_key_that_is_like_no_other_gets_the_choices_and_no_guess(setting, advice):
    assert advice in in_process("check", "--set", setting)[2]


def test_a_mistake_is_laid_at_the_file_only_if_it_is_there(tmp_path):
    (path := tmp_path / "site.yaml").write_text("pulsar: {dm: -1}")
    assert f"{path}: pulsar.dm" in in_process("check", "-c", path, "--set", "pulsar.name=X")[2]
    assert str(path) not in in_process("check", "-c", path, "--set", "pulsar.dm=-2")[2]


def test_files_in_the_wrong_place_are_sent_to_the_right_one(tmp_path, data):
    (settings := tmp_path / "site.yaml").write_text("pulsar: {dm: 3}")
    assert "give it after -c" in in_process("replay", settings, "--out", tmp_path)[2]
    (par := tmp_path / "vela.par").write_text("F0 11.2\n")
    assert "goes in pulsar.ephemeris" in in_process("check", "-c", par)[2]
    for command in ("replay", "survey"):
        assert "it is a file; name a folder" in in_process(command, data, "--out", data)[2]


def test_a_survey_names_the_flag_that_differs_and_how_to_match_it(tmp_path, data):
    def survey(out, *flags):
        return in_process("survey", data, "--out", tmp_path / out, "--workers", 1, *flags)

    assert (survey("plain")[0], survey("given", "--period", 0.5)[0]) == (0, 0)
    assert "has no --period; leave it out" in survey("plain", "--period", 0.5)[2]
    assert "has --period = 0.5; give the same" in survey("given")[2]

    (tmp_path / "plain/results.sqlite").unlink()
    said = in_process("export", tmp_path / "plain", "--table", "events")[2]
    assert "its survey has not finished" in said
    (tmp_path / "plain/survey.sqlite").write_text("notes " * 99)
    assert "survey.sqlite: cannot be read: file is not a database; restore" in survey("plain")[2]


def test_a_daemon_is_told_what_would_let_it_go_on(tmp_path, data):
    def refusal(**pulsar):
        run = Run("run", "", Settings(pulsar=pulsar))
        with pytest.raises(InputError) as caught, open_store(tmp_path / "out", run, resume=True):
            pass
        return str(caught.value)

    write_simulation(Scenario(duration_s=10, nbin=256), data, overwrite=True)
    in_process("replay", data, "--out", tmp_path / "out")
    with closing(sqlite3.connect(tmp_path / "out/results.sqlite")) as connection, connection:
        connection.execute("UPDATE runs SET command = 'run'")
    assert refusal(period=0.5).endswith("or correct pulsar.period")
    assert refusal(name="Ours").endswith("set pulsar.ra=128.8359 and pulsar.dec=-45.1763")
    renamed = Settings(pulsar={"name": "Ours", "ra": 128.8359, "dec": -45.1763})
    with open_store(tmp_path / "out", Run("run", "", renamed), resume=True) as store:
        assert store.next_pulse > 100
