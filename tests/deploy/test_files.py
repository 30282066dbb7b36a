"""The shipped files, before the tools that will read them."""

import configparser
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from monitor.commands import parser_for
from monitor.settings.load import load
from monitor.settings.schema import Settings

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
OFFERED = ("optional/once-a-day.yml", "optional/whenever-up.yml")
RULES = [
    rule
    for name in ("rules.yml", *OFFERED)
    for group in yaml.safe_load((DEPLOY / "prometheus" / name).read_text())["groups"]
    for rule in group["rules"]
]
MANUAL = "".join((ROOT / f"docs/{page}.md").read_text() for page in ("operating", "metrics"))


def tool(name, *words, **options):
    if not shutil.which(name):
        pytest.skip(f"{name} is not installed")
    done = subprocess.run([name, *words], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


@pytest.mark.parametrize(
    "words",
    [
        "promtool check config --lint-fatal prometheus.yml",
        "promtool check rules --lint-fatal rules.yml",
        "promtool test rules rules.test.yml",
        "promtool test rules optional/rules.test.yml",
        "amtool check-config alertmanager.yml",
    ],
)
def test_prometheus_accepts_the_files(words):
    assert "SUCCESS" in tool(*words.split(), cwd=DEPLOY / "prometheus")


def test_the_offered_rules_are_off_until_they_are_uncommented(tmp_path):
    config = shutil.copytree(DEPLOY / "prometheus", tmp_path / "prometheus") / "prometheus.yml"
    assert yaml.safe_load(config.read_text())["rule_files"] == ["rules.yml"]
    config.write_text(config.read_text().replace("# - optional", "- optional"))
    said = tool("promtool", "check", "config", "--lint-fatal", config)
    assert all(name in said for name in OFFERED)


def test_every_rule_says_what_to_do_is_unit_tested_and_is_in_the_manual():
    unit_tests = "".join(path.read_text() for path in DEPLOY.rglob("rules.test.yml"))
    for rule in RULES:
        assert rule["annotations"].keys() == {"summary", "action"}
        assert f'alertname="{rule["alert"]}"' in unit_tests
    listed = re.findall(r"(?m)^\| `([A-Z]\w+)` \| (page|ticket) \|", MANUAL)
    assert listed == [(rule["alert"], rule["labels"]["severity"]) for rule in RULES]


def test_the_metrics_are_those_of_the_manual_and_pass_promtool(daemon, tmp_path):
    channel = ("notify.channels.dump.kind=pub", "notify.channels.dump.endpoint=ipc://alerts")
    _, text = daemon(*channel, cwd=tmp_path).get("/metrics")
    served = set(re.findall(r"(?m)^# TYPE glitch_monitor_(\w+) (\w+)", text))
    listed = re.findall(r"(?m)^\| `(\w+)[^`]*` \| (counter|gauge|histogram) \|", MANUAL)
    assert {each for each in listed if not each[0].startswith("member_")} == served
    assert tool("promtool", "check", "metrics", input=text) == ""


def test_systemd_accepts_the_unit(tmp_path):
    unit = tmp_path / "glitch-monitor.service"
    shipped = (DEPLOY / unit.name).read_text()
    unit.write_text(shipped.replace("/opt/glitch-monitor/bin", str(Path(sys.executable).parent)))
    assert unit.name not in tool("systemd-analyze", "verify", unit)


def test_the_unit_and_the_container_run_the_same_command_with_valid_settings():
    unit = configparser.ConfigParser(interpolation=None)
    unit.read(DEPLOY / "glitch-monitor.service")
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    assert unit["Service"]["ExecStart"].split()[1:] == services["monitor"]["command"]
    assert parser_for("run").parse_args(services["monitor"]["command"]).set_aside_damaged
    assert '"--set-aside-damaged"]' in (DEPLOY / "Dockerfile").read_text()
    scraped = yaml.safe_load((DEPLOY / "prometheus/prometheus.yml").read_text())["scrape_configs"]
    settings = load(Settings, DEPLOY / "config.yaml", [])
    assert scraped[0]["static_configs"] == [{"targets": [settings.http.listen]}]


def test_both_have_one_memory_limit_and_the_unit_outlives_a_child_that_meets_it():
    unit = configparser.ConfigParser(interpolation=None)
    unit.read(DEPLOY / "glitch-monitor.service")
    monitor = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]["monitor"]
    assert unit["Service"]["MemoryMax"] == monitor["mem_limit"].upper() == "2G"
    assert unit["Service"]["OOMPolicy"] == "continue"


def test_compose_mounts_what_exists_and_listens_on_loopback():
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    mounts = [mount.split(":")[0] for each in services.values() for mount in each["volumes"]]
    assert all((DEPLOY / mount).exists() for mount in mounts if mount.startswith("."))
    for name in ("prometheus", "alertmanager"):
        assert "--web.listen-address=127.0.0.1:" in " ".join(services[name]["command"])
    assert "--cluster.listen-address=" in services["alertmanager"]["command"]
    assert services["grafana"]["environment"]["GF_SERVER_HTTP_ADDR"] == "127.0.0.1"


def test_both_install_pint_and_only_the_stage_that_builds_has_a_compiler():
    _, build, final = re.split(r"(?m)^FROM ", (DEPLOY / "Dockerfile").read_text())
    install = "--constraint requirements.lock '.[kafka,pint]'"
    assert install in build
    assert install in MANUAL
    assert "gcc" in build
    assert "apt-get" not in final


def test_the_manual_answers_alerts_in_the_folder_of_each_deployment():
    ways = r"(?m)^    (?:sudo /opt/\S+|docker compose run --rm monitor) (.*)$"
    commands = [shlex.split(line) for line in re.findall(ways, MANUAL.replace("\\\n", ""))]
    assert [words[0] for words in commands] == ["ack", "exclude"] * 2
    for words in commands:
        folder = parser_for(words[0]).parse_args(words).folder
        assert f"--out {folder} " in (DEPLOY / "glitch-monitor.service").read_text()
