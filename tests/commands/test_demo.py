import json
import re
import signal
import subprocess
import urllib.request

import pytest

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


def test_there_is_nothing_to_keep_serving_without_an_address(cli):
    done = cli("demo", "--keep-serving", "--set", 'http.listen=""', fails=True)
    assert "http.listen" in done.stderr
