import os
import re
from pathlib import Path

import pytest

from monitor.errors import InputError
from monitor.settings.load import load
from monitor.settings.schema import Settings

CLEAN = """\
pulsar:
  name: J1453-6413
  period: 0.1795
ingest:
  socket: pull
  bind: true
alerts:
  background:
    live_seconds: 604800
  warning_far_hz: 0.0000001
"""
EXPECTED = Settings(
    pulsar={"name": "J1453-6413", "period": 0.1795},
    ingest={"socket": "pull", "bind": True},
    alerts={"background": {"live_seconds": 604800.0}, "warning_far_hz": 1e-7},
)
FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-le"),
    "a comment in a legacy code page": ("# Réglages\n" + CLEAN).encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "tabs": CLEAN.replace("  ", "\t").replace(": ", ":\t"),
    "a tab among spaces": CLEAN.replace("  ", "\t", 1),
    "no-break spaces": CLEAN.replace(" ", "\xa0"),
    "an exponent": CLEAN.replace("0.0000001", "1e-7"),
    "a quoted number": CLEAN.replace("0.1795", '"0.1795"'),
    "letter case": CLEAN.upper(),
    "yes for true": CLEAN.replace("true", "yes"),
    "an empty section": CLEAN + "http:\n",
}


@pytest.fixture
def loaded(tmp_path):
    def save_and_load(content, *overrides):
        path = tmp_path / "site.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load(Settings, path, overrides)

    return save_and_load


@pytest.mark.parametrize("form", FORMS)
def test_yaml_as_people_save_it_gives_the_same_settings(loaded, form):
    assert loaded(FORMS[form]) == EXPECTED


def test_settings_may_come_through_a_pipe():
    reader, writer = os.pipe()
    os.write(writer, CLEAN.encode())
    os.close(writer)
    assert load(Settings, Path(f"/dev/fd/{reader}")) == EXPECTED
    os.close(reader)


def test_yamls_own_surprises_do_not_reach_the_settings(loaded):
    settings = loaded("pulsar: {name: No}\nconfirm: {lost_rotations: 010}")
    assert (settings.pulsar.name, settings.confirm.lost_rotations) == ("No", 10)


def test_an_override_changes_one_key_and_the_last_one_wins(loaded):
    settings = loaded(CLEAN, "pulsar.period=1", "Pulsar.Period=5e-1", "http.listen=")
    assert (settings.pulsar.name, settings.pulsar.period) == ("J1453-6413", 0.5)
    assert settings.http.listen == ""


def test_a_path_is_relative_to_where_it_was_written(loaded, tmp_path):
    text = "prefilter: {template: a.npy}"
    assert loaded(text).prefilter.template == tmp_path / "a.npy"
    assert loaded(text, "prefilter.template=b.npy").prefilter.template == Path.cwd() / "b.npy"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("pulsar: {perod: 1}", "unknown setting pulsar.perod; did you mean pulsar.period?"),
        ("period: 1", "unknown setting period; did you mean pulsar.period?"),
        ("injest: {socket: sub}", "injest.socket; did you mean ingest.socket?"),
        ("ingest: {socket: pul}", "'pul': it should be 'sub' or 'pull'; did you mean pull?"),
        ("ingest: {endpoint: here}", "ingest.endpoint: 'here' should be like tcp://"),
        ("pulsar: {period: -1}", "pulsar.period cannot be -1"),
        ("pulsar: {period: .nan}", "pulsar.period cannot be"),
        ("pulsar: {period: yes}", "pulsar.period cannot be 'yes'"),
        ("pulsar:\n  period: 0,089", "pulsar.period cannot be '0,089'"),
        ("pulsar: 3", "pulsar is a section, not a value; try pulsar.name"),
        ("prefilter: {template: ~no-such-user/a}", "no home folder ~no-such-user"),
        ("pulsar:\n  dm: 1\n  dm: 2", "line 3: bad YAML: dm is set twice"),
        ("pulsar:\n  dm: 1\n  DM: 2", "line 3: bad YAML: dm is set twice"),
        ("pulsar:\n  name: Véla".encode("cp1252"), "save the file as UTF-8"),
        ("pulsar:\n  dm: 1\n name: a", "line 3: bad YAML"),
        ("pulsar: !!python/name:os.getcwd", "line 1: bad YAML"),
        ("- period", "'key: value'"),
        (b"\x93NUMPY\x01\x00", "not a YAML text file"),
    ],
)
def test_a_mistake_is_named_in_one_line(loaded, content, message):
    with pytest.raises(InputError, match=r"site\.yaml.*" + re.escape(message)) as caught:
        loaded(content)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("override", "message"),
    [("pulsar.period", "expected key.path=value"), ("pulsar.perod=1", "mean pulsar.period")],
)
def test_a_wrong_override_is_named(override, message):
    with pytest.raises(InputError, match=message):
        load(Settings, None, [override])


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"gone\.yaml: No such file"):
        load(Settings, tmp_path / "gone.yaml")
