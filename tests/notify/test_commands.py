"""What `run`, `replay` and `demo` send."""

import json
import subprocess
import time
from contextlib import ExitStack

import pytest

from monitor.store.reader import open_results
from tests.notify.receivers import (
    SECRET,
    TRICKLE,
    Hook,
    Wire,
    channel,
    free_address,
    heard_by,
    keys_of,
    subscriber,
)
from tests.processes import COMMAND, wait_for
from tests.streams import QUIET_WEEK, simulate

WEBHOOK = channel("hook", kind="webhook", url_env="HOOK", level="watch")
GLITCH = {"epoch_s": 300, "delta_nu_over_nu": 1e-5}


def test_dead_receivers_show_hold_nothing_up_and_give_no_secret_away(daemon, monkeypatch):
    endpoint = f"tcp://{free_address()}"
    with Hook(500) as hook, Hook(None) as hanging, subscriber(endpoint) as sub:
        monkeypatch.setenv("HOOK", hook.url)
        monkeypatch.setenv("HANGING", hanging.url)
        monkeypatch.setenv("PAGER", f"json://me:{SECRET}@{free_address()}/{SECRET}")
        live = daemon(
            QUIET_WEEK,
            channel("hanging", kind="webhook", url_env="HANGING"),
            channel("pager", kind="apprise", url_env="PAGER"),
            WEBHOOK,
            channel("backend", kind="pub", endpoint=endpoint),
        )
        assert live.metric("deliveries_total", channel="pager", result="failed") == 0
        live.push(simulate([100, 230], duration_s=30))
        topic, body = sub.recv_multipart()
        told = json.loads(body)
        assert (topic, told["level"], told["pulses"]) == (b"current", "warning", [100, 230])
        assert told["status_page"] == live.url
        assert "years behind this host's clock" in told["caveats"][0]
        with open_results(live.out) as results:
            records = [(alert.id, alert.record_number) for alert in results.alerts()]
        assert keys_of([told]) == records[1:]

        wait_for(lambda: live.metric("delivery_failing") == 2)
        assert live.metric("outbox_alerts", channel="hook") == 2
        assert live.metric("deliveries_total", channel="hook", result="failed") >= 1
        hook.status = 200
        wait_for(lambda: live.metric("outbox_alerts", channel="hook") == 0)
        assert keys_of(hook.taken) == records
        assert live.metric("delivery_failing", channel="hook") == 0
        assert live.metric("deliveries_total", result="sent") == 3
        assert live.metric("delivery_seconds_count", channel="hook") == 2
        shown = "".join(live.get(path)[1] for path in ("/", "/status.json", "/metrics", "/readyz"))
        live.stop()
    assert "channel hook: the receiver answered HTTP 500" in live.log
    kept = b"".join(path.read_bytes() for path in live.out.rglob("*") if path.is_file())
    assert SECRET.encode() not in (shown + live.log).encode() + kept


@pytest.mark.slow
def test_with_every_fault_at_once_each_sound_receiver_gets_all_and_each_fault_shows(
    daemon, monkeypatch
):
    def is_absent(body):
        return json.loads(body)["channel"] == "absent"

    def at_most_every_2_s(body):
        taken_s = [request.time_s for request in limited.requests if request.status == 200]
        return 429 if time.monotonic() < max(taken_s, default=0) + 2 else 200

    shared, lone = (f"tcp://{free_address()}" for _ in range(2))
    with ExitStack() as stack:
        hooks = {
            "sound": Hook(),
            "refusing": Hook(lambda body: 500 if json.loads(body)["level"] == "watch" else 200),
            "trickling": Hook(TRICKLE, byte_interval_s=5),
            "limited": (limited := Hook(at_most_every_2_s, headers={"Retry-After": "2"})),
        }
        chat = stack.enter_context(Hook(lambda body: 404 if is_absent(body) else 200))
        monkeypatch.setenv("chat", f"mmost://{chat.host}/token?channel=oncall,absent")
        for name, hook in hooks.items():
            monkeypatch.setenv(name, stack.enter_context(hook).url)
        live = daemon(
            QUIET_WEEK,
            *(channel(name, kind="webhook", url_env=name, level="watch") for name in hooks),
            channel("chat", kind="apprise", url_env="chat", level="watch", every_record=True),
            channel("shared", kind="pub", endpoint=shared, level="watch"),
            channel("lone", kind="pub", endpoint=lone, level="watch"),
        )
        sub, wires = stack.enter_context(subscriber(shared, "current")), [Wire(shared), Wire(lone)]
        for wire in wires:
            stack.enter_context(subscriber(stack.enter_context(wire).endpoint, "current"))
        wait_for(lambda: live.metric("subscriptions") == 3)
        for wire in wires:
            wire.is_cut = True
        faults = {
            "a dead recipient": ("delivery_failing", {"channel": "chat"}),
            "a refusing receiver": ("delivery_failing", {"channel": "refusing"}),
            "a trickling one": ("delivery_failing", {"channel": "trickling"}),
            "a rate limit": ("deliveries_total", {"channel": "limited", "result": "failed"}),
            "a vanished subscriber": ("subscriptions_lost_total", {"channel": "lone"}),
            "one of two": ("subscriptions_lost_total", {"channel": "shared"}),
        }
        began_s, shown_s = time.monotonic(), {}
        live.push(simulate([3000, 3200], duration_s=480, snr=60, glitch=GLITCH))

        def all_show():
            for fault, (name, labels) in faults.items():
                if live.metric(name, **labels):
                    shown_s.setdefault(fault, round(time.monotonic() - began_s, 1))
            return shown_s.keys() == faults.keys()

        wait_for(all_show, 60)
        print("Seconds until each showed:", shown_s)
        wait_for(lambda: live.metric("outbox_alerts", channel="limited") == 0)
        with open_results(live.out) as results:
            records = sorted((alert.id, alert.record_number) for alert in results.alerts())
        for notices in (hooks["sound"].taken, limited.taken, heard_by(sub)):
            assert {notice["level"] for notice in notices} == {"watch", "warning", "glitch"}
            assert sorted(keys_of(notices)) == records
        assert {notice["level"] for notice in hooks["refusing"].taken} == {"warning", "glitch"}
        texts = [post["text"] for post in chat.taken]
        assert len(texts) == len(set(texts)) == len(records)
        assert live.metric("outbox_age_seconds", channel="trickling") > 10
        assert live.metric("outbox_age_seconds", channel="sound") == 0
        assert live.metric("subscriptions", channel="lone") == 0
        with subscriber(lone, "current") as back:
            assert back.poll(60_000)
            assert {notice["level"] for notice in heard_by(back, 500)} >= {"warning", "glitch"}
        live.stop()


@pytest.fixture
def replay(tmp_path):
    scenario = tmp_path / "nulls.yaml"
    scenario.write_text("{nbin: 256, duration_s: 20, events: [{rotation: 99, kind: full_null}]}")
    words = ("replay", scenario, "--out", tmp_path / "out", "--set", QUIET_WEEK, "--set", WEBHOOK)
    return lambda *more: subprocess.run([*COMMAND, *words, *more], capture_output=True, text=True)


def test_a_replay_needs_no_secret_and_sends_nothing_unless_asked(replay, tmp_path):
    assert "Alerts: 1 watch" in replay().stdout
    with open_results(tmp_path / "out") as results:
        assert not list(results.rows("SELECT * FROM outbox"))


def test_a_replay_that_is_asked_sends_archival_notices(replay, monkeypatch):
    with Hook() as hook:
        monkeypatch.setenv("HOOK", hook.url)
        assert replay("--notify").returncode == 0
    [told] = hook.taken
    assert (told["alert_tense"], told["simulated"]) == ("archival", True)
    assert "status_page" not in told


@pytest.mark.long
def test_a_replay_whose_alerts_do_not_arrive_fails_and_keeps_its_results(replay, monkeypatch):
    monkeypatch.setenv("HOOK", f"http://{free_address()}/{SECRET}")
    done = replay("--notify")
    assert (done.returncode, "Alerts: 1 watch" in done.stdout) == (1, True)
    assert "channel hook: connection refused" in done.stderr
    assert done.stderr.endswith("alerts did not reach hook\n")


@pytest.mark.long
def test_the_demo_calls_its_alerts_simulated_tests(monkeypatch, tmp_path):
    with Hook() as hook:
        monkeypatch.setenv("HOOK", hook.url)
        with subprocess.Popen([*COMMAND, "demo", "--out", tmp_path, "--set", WEBHOOK]) as demo:
            try:
                told = wait_for(lambda: hook.taken)[0]
            finally:
                demo.terminate()
    assert (told["alert_tense"], told["simulated"]) == ("test", True)
