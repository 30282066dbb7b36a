"""VOEvents through a real Comet broker, which holds each against the VOEvent 2.0 schema."""

import socket
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import pytest

from monitor.notify.channels.vtp import Broker
from monitor.notify.dispatch import attempt
from monitor.notify.notice import Origin, notice_of
from monitor.notify.voevent import voevent_of
from monitor.settings.load import load
from monitor.settings.schema import Settings
from monitor.store.rows import Delivery
from tests.notify.receivers import channel, free_address
from tests.notify.test_notice import GLITCH, RETRACTION, WARNING
from tests.processes import wait_for
from tests.streams import QUIET_WEEK, simulate

pytest.importorskip("comet")


@contextmanager
def comet(folder, *options):
    folder.mkdir()
    command = [sys.executable, Path(__file__).with_name("comet_broker.py"), "--eventdb", folder]
    with subprocess.Popen([*command, *map(str, options)], stdout=subprocess.PIPE) as process:
        try:
            yield [int(port) for port in process.stdout.readline().split()]
        finally:
            process.kill()


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    """Its endpoint for authors, and the packets that a second Comet has as its subscriber."""
    top = tmp_path_factory.mktemp("comet")
    tests = "--broadcast-test-interval", 1
    with comet(top / "broker", "--receive", "--broadcast", *tests) as (authors, subscribers):
        saving = "--save-event", "--save-event-directory", top / "saved"
        with comet(top / "subscriber", "--remote", f"127.0.0.1:{subscribers}", *saving):

            def packets(word="TestEvent"):
                texts = [path.read_text() for path in sorted(top.glob(f"saved/*{word}*"))]
                return [ElementTree.fromstring(text) for text in texts if "VOEvent>" in text]

            wait_for(packets)
            yield f"tcp://127.0.0.1:{authors}", packets


def test_a_subscriber_of_the_broker_gets_the_daemons_alerts(broker, daemon):
    endpoint, packets = broker
    author = "notify.author={ivorn: 'ivo://hobart.example/vela', name: On call}"
    live = daemon(QUIET_WEEK, author, channel("voe", kind="vtp", endpoint=endpoint, level="watch"))
    live.push(simulate([100, 230], duration_s=30))
    wait_for(lambda: len(packets("hobart")) == live.metric("deliveries_total", result="sent") == 2)
    watch, warning = packets("hobart")
    assert warning.find("What/Param[@name='level']").get("value") == "warning"
    assert (warning.get("role"), warning.findtext(".//contactName")) == ("observation", "On call")
    assert warning.findtext(".//EventIVORN") == watch.get("ivorn")


def delivery_of(alert, *overrides):
    settings = load(Settings, None, overrides)
    return Delivery("x", notice_of(alert, Origin(settings, "current", False, "http://127.0.0.1:1")))


def encode(notice):
    return voevent_of(notice, Settings().notify.author)


@pytest.mark.parametrize("pulsar", ["Vela", "J0534+2200", "é <&> #1", "."])
def test_every_kind_of_record_is_accepted_and_a_repeat_counts_as_delivered(broker, pulsar):
    gap = replace(GLITCH.spin_up, gap_start_mjd=5e4, gap_end_mjd=6e4, clock_step_ruled_out=True)
    undated = replace(WARNING, trigger_mjd=0.1)
    for alert in (WARNING, GLITCH, replace(GLITCH, spin_up=gap), RETRACTION, undated):
        delivery = delivery_of(alert, f"pulsar.name='{pulsar}'")
        for _ in range(2):
            assert attempt(Broker(broker[0], encode, 30), delivery) is None


def test_what_the_broker_has_refused_does_not_pass_for_delivered_the_second_time(broker):
    author = Broker(broker[0], lambda notice: encode(notice).replace(b"Why>", b"Wherefore>"), 30)
    delivery = delivery_of(WARNING)
    for _ in range(3):
        assert "the broker refused it" in str(attempt(author, delivery))


def test_a_broker_that_is_down_silent_or_not_named_is_told_of(send):
    assert send("vtp", endpoint=f"tcp://{free_address()}") == "connection refused"
    with socket.create_server(("127.0.0.1", 0)) as silent:
        endpoint = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        assert send("vtp", endpoint=endpoint, timeout_s=0.3) == "no whole answer came in 0.3 s"
    assert "give the broker's endpoint" in send("vtp", endpoint="ipc://broker")
