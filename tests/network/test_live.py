"""Real daemons and a real network, on loopback. Run with -s for the figures."""

import itertools
import json
import re
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace

import pytest
import zmq.auth

from monitor.settings.schema import VELA_PERIOD_S
from monitor.store.export import COLUMNS
from tests.daemon.browser import chromium_page
from tests.deploy.test_files import tool
from tests.network.dishes import alerts, dishes, dropouts, events, network, rows
from tests.network.live import (
    free_endpoint,
    from_store,
    page_of,
    pretended,
    start_network,
    wait_for_state,
)
from tests.notify.receivers import channel, keys_of
from tests.processes import frames_of, in_process, wait_for
from tests.streams import LOGNORMAL_WEEK, REPLAY_DATA, cut, findings_of, simulate

WEBHOOK = channel("hook", kind="webhook", url_env="HOOK", level="watch")
GLITCH = {"epoch_s": 500, "delta_nu_over_nu": 3e-6}
NULLS = [*range(900, 8000, 700)]
slow = pytest.mark.slow


class Observatory:
    """Three members that are sent the same simulated pulses, and their network."""

    def __init__(self, daemon, folder, *overrides):
        self._daemon, self.folder, self._overrides = daemon, folder, overrides
        self.endpoints = {name: free_endpoint() for name in "abc"}
        own = [{"faults": [dropouts(650, 700)]}, {"snr": 13, "phase": 0.2}, {"nbin": 128}]
        keys = {"duration_s": 800, "nbin": 256, "glitch": GLITCH}
        self.chunks = {
            name: list(cut(simulate(NULLS, **keys | own[dish], dish=dish), [11]))
            for dish, name in enumerate(self.endpoints)
        }
        self.live = {}
        for name in (*self.endpoints, "net"):
            self.start(name)

    def start(self, name):
        out = self.folder / name
        if name == "net":
            settings = *LOGNORMAL_WEEK, *self._overrides
            self.live[name] = start_network(self._daemon, self.endpoints, *settings, out=out)
        else:
            settings = f"publish.endpoint={self.endpoints[name]}", "capture.enabled=false"
            self.live[name] = self._daemon(*settings, out=out)

    def send(self, start_s, end_s, names="abc", speed=200, until=lambda: False):
        """Send each member that is named its rotations, in step. Return the time reached."""
        with ExitStack() as stack:
            sockets = {name: stack.enter_context(self.live[name].pusher()) for name in names}
            began_s = time.monotonic()
            for second in range(start_s, end_s):
                for name, socket in sockets.items():
                    for chunk in self.chunks[name]:
                        if second <= chunk.offset * VELA_PERIOD_S < second + 1:
                            socket.send_multipart(frames_of(chunk))
                while time.monotonic() < began_s + (second + 1 - start_s) / speed:
                    if until():
                        return second + 1
                    time.sleep(0.02 / speed)
        return end_s

    def finish(self):
        net = self.live["net"]
        for name in self.endpoints:
            # A network that has just been restarted calls a member silent until it has answered.
            wait_for(lambda name=name: net.metric("member_rotations_total", member=name))
            wait_for_state(net, name, "silent")
        wait_for(lambda: net.metric("state", state="silent") and not net.metric("outbox_alerts"))
        for each in self.live.values():
            each.stop()


def assert_same_tables(exported, first, second):
    for table in COLUMNS:
        assert exported(first, table) == exported(second, table), table


@slow
def test_the_live_tables_are_those_of_the_stores_though_the_network_is_killed(
    daemon, exported, tmp_path, hook
):
    site = Observatory(daemon, tmp_path, WEBHOOK)
    site.send(0, 400)
    wait_for(lambda: site.live["net"].metric("alert_level") == 2)
    site.live["net"].kill()
    with ThreadPoolExecutor() as threads:
        restarted = threads.submit(site.start, "net")
        site.send(400, 800, speed=60)
        restarted.result()
    site.finish()

    out, _ = network([tmp_path / name for name in "abc"], *LOGNORMAL_WEEK)
    assert_same_tables(exported, tmp_path / "net", out)
    assert events(out) == NULLS
    assert len(events(tmp_path / "a")) > len(NULLS) + 10
    told = alerts(out)
    assert [alert.level.label for alert in told if alert.type == "initial"][1:] == ["glitch"]
    assert set(keys_of(hook.taken)) == {(alert.id, alert.record_number) for alert in told}


@slow
@pytest.mark.parametrize("order", ["a b c net", pytest.param("net c a b", marks=pytest.mark.long)])
def test_each_is_killed_in_turn_and_no_alert_is_lost_or_sent_twice_as_new(
    daemon, tmp_path, hook, order
):
    site = Observatory(daemon, tmp_path, WEBHOOK, "network.wait_s=2")
    reached_s = site.send(0, 150)
    # The third dies about the time of the glitch's alert, and the fourth among its updates.
    for name, until_s in zip(order.split(), (200, 300, 580, 680), strict=True):
        reached_s = site.send(reached_s, until_s)
        time.sleep(0.3)
        site.live[name].kill()
        reached_s = site.send(reached_s, reached_s + 40, "abc".replace(name, ""))
        site.start(name)
    site.send(reached_s, 800)
    site.finish()

    told = alerts(tmp_path / "net")
    # At this speed a restarted member may still be behind when the next dies, and leave `a` alone.
    query = "SELECT pulse FROM events WHERE seen_by = 'a' AND pulse % 700 = 650"
    unchecked = {row["pulse"] for row in rows(tmp_path / "net", query)}
    assert [pulse for pulse in events(tmp_path / "net") if pulse not in unchecked] == NULLS
    initials = [(n["id"], n["level"]) for n in hook.taken if n["alert_type"] == "initial"]
    assert [name.partition("-")[0] for name, _ in dict(initials).items()] == ["flicker", "glitch"]
    firsts = {json.dumps(notice): notice for notice in hook.taken}.values()
    assert sorted(keys_of(firsts)) == sorted((alert.id, alert.record_number) for alert in told)
    assert alerts(tmp_path / "net", "glitch")[-1].state == "open"


@pytest.mark.long
@pytest.mark.parametrize("fate", ["sound", "stalled", "killed"])
def test_the_delay_of_a_glitch_in_real_time(daemon, tmp_path, hook, fate):
    """It prints the delays, which the manual quotes."""
    site = Observatory(daemon, tmp_path, WEBHOOK)
    found = [findings_of(site.chunks[name]).alerts for name in "ab"]
    first_mjd = min(each.mjd for own in found for each in own if each.spin_up)
    first_s = int((first_mjd - 57649) * 86400)
    site.send(0, first_s - 12)
    site.send(first_s - 12, first_s - 2, speed=1)
    if fate == "killed":
        site.live["c"].kill()
    seen_s = {}

    def note():
        for name in ("a", "b", "net"):
            if name not in seen_s and alerts(site.live[name].out, "glitch"):
                seen_s[name] = time.monotonic()
        return "net" in seen_s

    site.send(first_s - 2, first_s + 30, "abc" if fate == "sound" else "ab", speed=1, until=note)
    print(f"\nWith the third member {fate}: {seen_s['net'] - min(seen_s.values()):.1f} s")
    assert len({alert.id for alert in alerts(tmp_path / "net", "glitch")}) == 1


def test_a_members_drill_is_never_published(daemon, tmp_path, hook):
    endpoint = free_endpoint()
    member = daemon(*LOGNORMAL_WEEK, f"publish.endpoint={endpoint}", out=tmp_path / "a")
    net = start_network(daemon, {"a": endpoint}, *LOGNORMAL_WEEK, WEBHOOK, out=tmp_path / "net")
    member.push(replace(chunk, simulated=True) for chunk in simulate([100, 200, 300]))
    wait_for(lambda: member.metric("drill_alert_level") == 2)
    member.push(simulate(duration_s=20, lost_fraction=0))
    wait_for(lambda: net.metric("rotations_total") > 200)
    assert net.metric("member_rotations_total", fate="received") <= 224
    assert (net.metric("events_total"), net.metric("alert_level"), hook.taken) == (0, 0, [])


@slow
def test_the_warning_of_a_member_that_comes_too_late_is_passed_on(daemon, tmp_path, hook):
    endpoints = {name: free_endpoint() for name in ("bright", "faint")}
    bright, faint = (
        daemon(*LOGNORMAL_WEEK, f"publish.endpoint={endpoint}", out=tmp_path / name)
        for name, endpoint in endpoints.items()
    )
    settings = *LOGNORMAL_WEEK, WEBHOOK, "network.wait_s=1"
    net = start_network(daemon, endpoints, *settings, out=tmp_path / "net")
    faint.push(simulate([300, 310], snr=4, dish=1, duration_s=60))
    wait_for(lambda: net.metric("rotations_total") > 600)
    bright.push(simulate([300, 310], duration_s=40))
    wait_for(lambda: hook.taken and net.metric("alert_level") == 2)
    assert "bright warns of flicker" in page_of(net)["open_alerts"][0]["summary"]
    net.kill()
    net = start_network(daemon, endpoints, *settings, out=tmp_path / "net")
    assert net.metric("alert_level") == 2
    span = "--from", 57649, "--to", 57650, "--reason", "A loose cable"
    assert in_process("exclude", bright.out, *span)[0] == 0
    wait_for(lambda: hook.taken[-1]["alert_type"] == "retraction")
    assert len(set(keys_of(hook.taken))) == 2


def test_junk_is_counted_and_dropped_and_the_others_go_on(daemon, tmp_path):
    a, b = dishes(tmp_path, {}, {}, nulls=[400], duration_s=60)
    junk = itertools.cycle(
        [
            [b"\xff\x00"],
            [b"[" * 100_000, b""],
            [b'{"version": 2}', b""],
            [b'{"version": 1, "next": {}, "state": "<b>"}', b""],
            [b'{"version": 1, "next": {}, "alerts": [{"id": 3}]}', bytes(68)],
        ]
    )
    answers = {
        "a": from_store(a),
        "b": from_store(b),
        "junk": lambda request: next(junk),
        "crab": from_store(a, pulsar="J0534+2200"),
        "demo": from_store(a, simulated=True),
    }
    with ExitStack() as stack:
        endpoints = {name: stack.enter_context(pretended(each)) for name, each in answers.items()}
        endpoints["gone"] = free_endpoint()
        net = start_network(daemon, endpoints, "network.wait_s=2", out=tmp_path / "net")
        expected = [("junk", why) for why in ("frames", "header", "version", "item")]
        for name, reason in (*expected, ("crab", "pulsar"), ("demo", "drill")):
            wait_for(lambda n=name, r=reason: net.metric("member_junk_total", member=n, reason=r))
        wait_for(lambda: net.metric("events_total") == 1)
        wait_for_state(net, "gone", "unreachable")
        troubles = " ".join(page_of(net)["mismatches"])
        assert "What demo sends is being dropped: its data is simulated." in troubles
        assert "gone does not answer" in troubles
        assert net.metric("member_junk_total", member="a") == 0
        assert net.metric("member_rotations_total", member="b", fate="combined") > 450

        text = net.get("/metrics")[1]
        manual = (REPLAY_DATA.parent / "docs/metrics.md").read_text()
        served = set(re.findall(r"(?m)^# TYPE glitch_monitor_(member_\w+) (\w+)", text))
        assert set(re.findall(r"(?m)^\| `(member_\w+)[^`]*` \| (\w+) \|", manual)) == served
        net.stop()
    assert tool("promtool", "check", "metrics", input=text) == ""


@slow
def test_only_a_network_with_a_listed_key_is_answered(daemon, tmp_path):
    for name in ("dish", "net", "stranger"):
        zmq.auth.create_certificates(tmp_path, name)
    endpoint = free_endpoint()
    keys = f"secret_key_file={tmp_path}/dish.key_secret", f"peer_key_files=[{tmp_path}/net.key]"
    daemon(f"publish.endpoint={endpoint}", *(f"ingest.{key}" for key in keys), out=tmp_path / "a")

    def network_of(name):
        own = f"network.secret_key_file={tmp_path}/{name}.key_secret"
        settings = (own, f"network.members.a.key_file={tmp_path}/dish.key") * (name != "plain")
        return start_network(daemon, {"a": endpoint}, *settings, out=tmp_path / name)

    known, *others = map(network_of, ("net", "stranger", "plain"))
    for other in others:
        wait_for_state(other, "a", "unreachable")
        assert other.metric("messages_total") == 0
    assert known.metric("messages_total") > 0


@slow
def test_the_page_shows_the_members_and_who_saw_each_event_and_takes_an_ack(daemon, tmp_path):
    own = {"faults": [dropouts(500, 9000)], "start_mjd": 57649 + 3 * VELA_PERIOD_S / 86400}
    a, b = dishes(tmp_path, {}, own, nulls=[400, 600], duration_s=60)
    with (
        pretended(from_store(a, state="watching")) as first,
        pretended(from_store(b, state="watching", level="watch")) as second,
        chromium_page() as page,
    ):
        endpoints = {"east": first, "west": second, "far": free_endpoint()}
        net = start_network(daemon, endpoints, *LOGNORMAL_WEEK, out=tmp_path / "net")
        page.open(net)
        page.shows("#watching", "watching now: east, west")
        page.shows("#members li", "matched, 268 ms late")
        page.shows("#members li", "Unreachable")
        page.shows("#members li", "its own watch")
        page.shows("#counted", "Seen by east, west.")
        page.shows("#vetoed", "Seen by west, but not by east.")
        page.shows("#level", "Warning")
        assert page.box("#members li .day span:last-child i")["height"] > 0
        assert in_process("ack", net.out, "--by", "Ana")[0] == 0
        page.shows("#ack", "Acknowledged by Ana")
        assert page.complaints() == []
        page.resize(390)
        assert page.run("return document.documentElement.scrollWidth") <= 390
