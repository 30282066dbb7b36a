import json
import re
import signal
import subprocess
import urllib.request

import pytest
import yaml

from monitor.commands import demo as demo_command
from monitor.settings.load import load
from monitor.settings.schema import Settings
from tests.processes import COMMAND

DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@pytest.mark.slow
def test_the_demo_warns_finds_the_glitch_and_keeps_serving_its_page(tmp_path):
    command = [*COMMAND, "demo", "--speed", "5000", "--keep-serving", "--out", tmp_path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as demo:
        try:
            said = ""
            while "Still serving" not in said:
                said += (line := demo.stdout.readline())
                assert line, said
            url = re.search(r"Status page: (\S+)", said)[1]
            with DIRECT.open(f"{url}page/now.json", timeout=30) as response:
                now = json.load(response)
            demo.send_signal(signal.SIGINT)
            assert demo.wait(60) == 0
        finally:
            demo.kill()
    said, invented = said.split("In 2016 the flicker was weak")
    assert (now["level"], now["simulated"]) == ("glitch", True)
    assert re.search(r"(?m)^(.{19})  WARNING", said)[1] < "2016-12-12 11:38:23"
    assert said.rindex("GLITCH") < said.index("Simulated data, the 2016 glitch")
    assert "Alerts: 1 warning, 1 glitch" in said
    assert f"The report: {tmp_path / 'report.html'}" in said
    report = (tmp_path / "report.html").read_text()
    kinds = re.search(r"Events: (\d+) quasi_null, 1 full_null; also 1 broad", said)
    assert f"A glitch, and {int(kinds[1]) + 1} null or quasi-null events in 48 minutes" in report
    assert "log-normal" in said
    assert "A warning came" in report
    assert "invented, stronger flicker" in invented
    assert_warns_early(invented)


def assert_warns_early(said):
    warning, glitch = re.findall(r"(?m)^ *([\d.]+) s  (WARNING|GLITCH) ", said)
    assert (warning[1], glitch[1]) == ("WARNING", "GLITCH")
    lead_minutes = (1200 - float(warning[0])) / 60
    assert lead_minutes > 5
    assert float(glitch[0]) > 1200
    assert f"The warning came {lead_minutes:.0f} minutes before this simulated glitch." in said


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 3, 4])
def test_the_early_warning_is_not_the_luck_of_one_seed(seed, tmp_path, monkeypatch, capsys):
    scenario = yaml.safe_load(demo_command._STRONG_FLICKER.read_text()) | {"seed": seed}
    (path := tmp_path / "scenario.yaml").write_text(yaml.safe_dump(scenario))
    monkeypatch.setattr(demo_command, "_STRONG_FLICKER", path)
    demo_command._show_early_warning(load(Settings, None, demo_command._SETTINGS))
    assert_warns_early(capsys.readouterr().out)


@pytest.mark.slow
def test_the_demo_says_so_if_the_settings_allow_no_early_warning(capsys):
    demo_command._show_early_warning(load(Settings, None, ["alerts.warning_far_hz=1e-90"]))
    assert "no warning came before this simulated glitch" in capsys.readouterr().out


def test_there_is_nothing_to_keep_serving_without_an_address(cli):
    done = cli("demo", "--keep-serving", "--set", 'http.listen=""', fails=True)
    assert "http.listen" in done.stderr
