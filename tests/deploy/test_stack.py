"""The daemon, Prometheus and Alertmanager together, from the shipped files."""

import json
import re
import shutil
import socket
import subprocess
import threading
import urllib.parse
import urllib.request
from collections import defaultdict
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from monitor.simulator.telescope import observe
from tests.network.dishes import dishes
from tests.network.live import free_endpoint, from_store, pretended, start_network
from tests.processes import wait_for
from tests.streams import QUIET_WEEK, scenario, simulate

DEPLOY = Path(__file__).parents[2] / "deploy"
PROMETHEUS = shutil.which("prometheus")
ALERTMANAGER = shutil.which("prometheus-alertmanager") or shutil.which("alertmanager")
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))

pytestmark = pytest.mark.skipif(
    not (PROMETHEUS and ALERTMANAGER), reason="Prometheus or Alertmanager is not installed"
)


@pytest.fixture
def receiver():
    """Its address, and the notices of each alert that it was sent, by path and name."""
    heard = defaultdict(list)

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            for alert in body["alerts"]:
                heard[self.path, alert["labels"]["alertname"]].append(alert)
            self.send_response(200)
            self.end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        yield f"127.0.0.1:{server.server_port}", heard
        server.shutdown()


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        return f"127.0.0.1:{taken.getsockname()[1]}"


def copy_hastened(folder, addresses):
    """The shipped files, with other addresses and with durations of seconds."""
    for name in ("prometheus.yml", "rules.yml", "alertmanager.yml"):
        text = (DEPLOY / "prometheus" / name).read_text()
        text = re.sub(r"127\.0\.0\.1:(\d+)", lambda match: addresses[match[1]], text)
        text = re.sub(r"((?:scrape|evaluation)_interval): \w+", r"\1: 500ms", text)
        text = re.sub(r"(for|group_wait|group_interval): [1-9]\w+", r"\1: 1s", text)
        (folder / name).write_text(re.sub(r"\[\d+[mh]\]", "[3s]", text))


@contextmanager
def serving(program, address, config, *flags):
    command = [program, f"--web.listen-address={address}", f"--config.file={config}", *flags]
    with subprocess.Popen(command, cwd=config.parent) as process:
        try:
            yield
        finally:
            process.kill()


def ask(prometheus, what, **query):
    url = f"http://{prometheus}/api/v1/{what}?{urllib.parse.urlencode(query)}"
    with DIRECT.open(url, timeout=30) as response:
        return json.load(response)["data"]


def is_ready(prometheus):
    with suppress(OSError):
        return ask(prometheus, "query", query="1")


def values_at(prometheus, query):
    return [series["value"][1] for series in ask(prometheus, "query", query=query)["result"]]


def dashboard_queries(instance):
    dashboard = json.loads((DEPLOY / "grafana/dashboards/glitch-monitor.json").read_text())
    queries = [each["expr"] for panel in dashboard["panels"] for each in panel.get("targets", ())]
    [variable] = dashboard["templating"]["list"]
    queries.append(re.fullmatch(r"label_values\((.*), instance\)", variable["query"])[1])
    return [q.replace("$instance", instance).replace("$__rate_interval", "5m") for q in queries]


@pytest.mark.slow
def test_a_drill_pages_nobody_the_2016_stream_does_its_end_is_noticed_and_the_dashboard_has_data(
    daemon, receiver, tmp_path
):
    channel = ("notify.channels.dump.kind=pub", "notify.channels.dump.endpoint=ipc://alerts")
    channel += ("notify.channels.dump.events=true",)
    monitor = daemon(QUIET_WEEK, "pulsar.site=parkes", *channel, cwd=tmp_path)
    instance, (hook, heard) = monitor.url.removeprefix("http://"), receiver
    prometheus, alertmanager = free_address(), free_address()
    copy_hastened(tmp_path, {"9464": instance, "9093": alertmanager, "5001": hook})
    silence = heard["/staff", "GlitchMonitorStreamSilent"]
    values = partial(values_at, prometheus)

    with (
        serving(
            ALERTMANAGER,
            alertmanager,
            tmp_path / "alertmanager.yml",
            "--storage.path=silences",
            "--cluster.listen-address=",
        ),
        serving(
            PROMETHEUS,
            prometheus,
            tmp_path / "prometheus.yml",
            "--storage.tsdb.path=series",
            "--rules.alert.resend-delay=1s",
        ),
    ):
        # A monitor that has never had data is silent too. This also shows that all are up.
        wait_for(lambda: silence)
        assert not [name for _, name in heard if name.startswith("Pulsar")]

        monitor.push(replace(each, simulated=True) for each in simulate([100, 230], duration_s=30))
        wait_for(lambda: values("glitch_monitor_drill_alert_level") == ["2"])
        wait_for(lambda: heard["/staff", "PulsarDrill"])
        assert not [name for path, name in heard if path == "/on-call" and "Pulsar" in name]

        monitor.push(observe(scenario("vela-2016")))  # Not marked as simulated.
        warning = wait_for(lambda: heard["/on-call", "PulsarFlickerWarning"])[0]
        assert (warning["status"], warning["labels"]["instance"]) == ("firing", instance)
        assert "Stay on source" in warning["annotations"]["action"]
        wait_for(lambda: heard["/on-call", "PulsarGlitch"])
        wait_for(lambda: [notice["status"] for notice in silence[-2:]] == ["resolved", "firing"])

        queries = [query for query in dashboard_queries(instance) if "_member_" not in query]
        assert [q for q in queries if not set(values(q)) - {"NaN"}] == []
        rules = [rule for group in ask(prometheus, "rules")["groups"] for rule in group["rules"]]
        assert {rule["health"] for rule in rules} == {"ok"}
        used = set(re.findall(r"glitch_monitor_\w+", " ".join(rule["query"] for rule in rules)))
        absent = {name for name in used if "_member_" not in name and not values(name)}
        assert absent <= {"glitch_monitor_ephemeris_expiry_timestamp_seconds"}


@pytest.mark.slow
def test_a_networks_rules_fire_and_its_row_of_the_dashboard_has_data(daemon, tmp_path):
    a, b = dishes(tmp_path, {}, {})
    prometheus = free_address()
    with (
        pretended(from_store(a, state="watching")) as first,
        pretended(from_store(b, state="watching")) as second,
        pretended(from_store(b, state="silent")) as silent,
        pretended(lambda request: [b"junk"]) as junk,
    ):
        endpoints = {"a": first, "b": second, "set": silent, "junk": junk, "gone": free_endpoint()}
        instance = start_network(daemon, endpoints).url.removeprefix("http://")
        copy_hastened(tmp_path, {"9464": instance, "9093": free_address(), "5001": free_address()})
        with serving(PROMETHEUS, prometheus, tmp_path / "prometheus.yml", "--storage.tsdb.path=db"):
            wait_for(partial(is_ready, prometheus))
            for rule, member in ("Unreachable", "gone"), ("Silent", "set"), ("LeftOut", "junk"):
                labels = f'alertname="GlitchMonitorMember{rule}", member="{member}"'
                wait_for(partial(values_at, prometheus, f'ALERTS{{{labels}, alertstate="firing"}}'))
            assert not values_at(prometheus, 'ALERTS{member=~"a|b"}')
            for query in filter(lambda query: "_member_" in query, dashboard_queries(instance)):
                wait_for(lambda query=query: set(values_at(prometheus, query)) - {"NaN"}, 30)
