"""The real daemon: stopped, killed, doubled, and out of disk."""

import json
import random
import resource
import subprocess
import threading
import time
from contextlib import nullcontext, suppress
from functools import partial
from http.client import HTTPException

import pytest

from monitor.errors import InputError
from monitor.settings.load import load
from monitor.settings.schema import VELA_PERIOD_S, Settings
from monitor.store.export import rows_of
from monitor.store.reader import open_results
from monitor.store.writer import Run, open_store
from tests.notify.receivers import channel, keys_of
from tests.processes import COMMAND, frames_of, wait_for
from tests.streams import QUIET_WEEK, REPLAY_DATA, cut, findings_of, simulate

WEBHOOK = channel("hook", kind="webhook", url_env="HOOK", level="watch")
ROTATIONS_A_MESSAGE = 4


def stream(rotations, nulls):
    duration_s = rotations * VELA_PERIOD_S
    chunks = simulate(nulls, duration_s=duration_s, nbin=256, lost_fraction=0)
    return list(cut(chunks, [ROTATIONS_A_MESSAGE]))


def between(chunks, first, stop):
    return [chunk for chunk in chunks if first <= chunk.offset < stop]


def stored(folder):
    """Each rotation's status, and the alerts."""
    with open_results(folder) as results:
        assert list(results.rows("PRAGMA integrity_check")) == [{"integrity_check": "ok"}]
        return {row[0]: row[2] for row in rows_of(results, "pulses")}, results.alerts()


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_a_restart_goes_on_with_the_background_the_alert_the_template_and_the_outbox(
    daemon, hook, ending
):
    chunks, hook.status = stream(600, [100, 160, 425]), 503
    settings = (QUIET_WEEK, WEBHOOK, "alerts.background.delay_s=10", "ingest.idle_s=600")
    first = daemon(*settings)
    first.push(between(chunks, 0, 300))
    wait_for(lambda: first.metric("background_events") == 2 and hook.requests)
    getattr(first, ending)()
    _, before = stored(first.out)

    hook.status = 200
    second = daemon(*settings)
    assert second.metric("background_events") == 2
    assert second.metric("alert_level") == before[-1].level > 0
    wait_for(lambda: len(hook.taken) == len(before))
    # Too few rotations to learn a template from.
    second.push(between(chunks, 400, 444))
    wait_for(lambda: second.metric("rotations_total", status="pulse"))
    assert second.metric("lost_rotations_total", cause="down") >= 100
    second.push(between(chunks, 444, 600))
    second.stop()

    status, after = stored(first.out)
    assert {status[pulse] for pulse in range(300, 400)} == {"missing"}
    assert status[425].endswith("_null")
    assert ending == "kill" or sum(s == "missing" for s in status.values()) == 100
    assert {alert.id for alert in after} == {before[0].id}
    assert keys_of(hook.taken) == [(alert.id, alert.record_number) for alert in after]


def test_a_second_daemon_on_the_folder_is_refused_and_the_first_goes_on(daemon, cli):
    first = daemon()
    settings = ("--set", "http.listen=127.0.0.1:0", "--set", f"ingest.endpoint={first.endpoint}")
    refusal = cli("run", "--out", first.out, *settings, fails=True)
    assert "another glitch-monitor writes there" in refusal.stderr
    assert first.get("/healthz")[0] == 200
    first.stop()


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
def test_a_full_disk_shows_stops_nothing_and_the_store_catches_up(daemon, hook):
    chunks, live = stream(500, [200, 260]), daemon(QUIET_WEEK, WEBHOOK)
    live.push(between(chunks, 0, 120))
    usual = resource.prlimit(live.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(live.process.pid, resource.RLIMIT_FSIZE, (4096, usual[1]))
    live.push(between(chunks, 120, 400))
    wait_for(lambda: hook.taken and hook.taken[-1]["level"] == "warning")
    assert live.metric("store_failing") == 1
    assert live.metric("store_errors_total") > 0
    assert live.get("/healthz")[0] == 200
    assert live.get("/readyz")[0] == 503
    assert stored(live.out)[1] == []

    resource.prlimit(live.process.pid, resource.RLIMIT_FSIZE, usual)
    wait_for(lambda: live.metric("store_failing") == 0)
    live.push(between(chunks, 400, 500))
    live.stop()
    status, alerts = stored(live.out)
    assert len(status) == 500
    assert "missing" not in status.values()
    assert keys_of(hook.taken) == [(alert.id, alert.record_number) for alert in alerts]
    with open_results(live.out) as results:
        assert not list(results.rows("SELECT * FROM outbox WHERE sent_utc IS NULL"))
    assert live.log.count("the store cannot be written") == 1


@pytest.mark.long
def test_a_daemon_that_comes_back_to_a_full_disk_still_sends_its_alerts(daemon, hook):
    chunks, first = stream(800, [700]), daemon(QUIET_WEEK, WEBHOOK)
    first.push(between(chunks, 0, 600))
    first.kill()
    # The journal is far longer than this, and its index is not.
    limit = partial(resource.setrlimit, resource.RLIMIT_FSIZE, (1 << 16, resource.RLIM_INFINITY))
    second = daemon(QUIET_WEEK, WEBHOOK, preexec_fn=limit)
    second.push(between(chunks, 600, 800))
    assert wait_for(lambda: hook.taken)[0]["pulses"] == [700]
    assert second.metric("store_failing") == 1


@pytest.mark.parametrize(
    ("before", "now", "is_same"),
    [
        ({}, {"name": "J1453-6413", "period": 0.1795}, False),
        ({}, {"name": "J1453-6413"}, False),
        ({}, {"period": 0.1795}, False),
        ({}, {"name": "Other", "ra": 10, "dec": 10}, False),
        ({}, {"name": "PSR B0833-45", "period": 0.08943}, True),
        ({}, {"name": "Vela, east dish", "ra": 128.836, "dec": -45.176}, True),
        ({"name": "X", "period": 0.0894}, {"name": "PSR Y", "period": 0.0894}, True),
        ({"name": "X", "period": 0.5}, {}, True),  # It is put right.
    ],
)
def test_a_folder_goes_on_only_with_its_own_pulsar(tmp_path, before, now, is_same):
    def run_of(pulsar):
        return Run("run", "", load(Settings, None, [f"pulsar={json.dumps(pulsar)}"]))

    with open_store(tmp_path, run_of(before), resume=True) as store:
        store.add(findings_of(stream(200, [])))
        store.commit()
    refusal = nullcontext() if is_same else pytest.raises(InputError, match="results of Vela")
    with refusal, open_store(tmp_path, run_of(now), resume=True) as store:
        assert store.next_pulse == 200


@pytest.mark.slow
def test_a_restart_as_another_pulsar_is_refused_and_velas_alert_stays_velas(daemon, cli):
    first = daemon(QUIET_WEEK)
    first.push(stream(300, [100, 160]))
    first.stop()
    other = ("--config", REPLAY_DATA.parent / "configs/J1453-6413.yaml", "--set", "http.listen=")
    refusal = cli("run", "--out", first.out, *other, "--set", "ingest.endpoint=ipc://x", fails=True)
    assert "it holds the results of Vela (0.08939 s), and the settings are for" in refusal.stderr
    assert daemon(QUIET_WEEK).metric("alert_level") == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        "run --set http.listen= --set ingest.endpoint=ipc://stream",
        "replay ../nulls.yaml",
    ],
)
@pytest.mark.parametrize("free_kb", [0, 24])
def test_a_disk_that_is_really_full_is_called_that(tmp_path, words, free_kb):
    (tmp_path / "nulls.yaml").write_text("{nbin: 256, duration_s: 20}")
    (disk := tmp_path / "disk").mkdir()
    if subprocess.run(["unshare", "-rm", "mount", "-t", "tmpfs", "none", disk]).returncode:
        pytest.skip("no file system can be mounted here")
    fill = f"head -c {1024 - free_kb}k /dev/zero > filler"
    script = f'mount -t tmpfs -o size=1m none {disk} && cd {disk} && {fill} && exec "$@"'
    command = ["unshare", "-rm", "sh", "-c", script, "sh", *COMMAND, *words.split(), "--out", "out"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.stderr.endswith("cannot be written: the disk is full; make room on it\n")


def feed_until_killed(live, chunks, after_s):
    """One message at a time, so that what was sent is what it had received, and one more."""
    killer = threading.Timer(after_s, live.process.kill)
    with live.pusher() as socket, suppress(OSError, HTTPException):
        socket.linger, sent = 0, 0
        killer.start()
        for sent, chunk in enumerate(chunks, 1):
            socket.send_multipart(frames_of(chunk))
            while messages_received(live) < sent:
                pass
    killer.join()
    live.kill()
    return chunks[sent - 1].offset + len(chunks[sent - 1].flux)


def messages_received(live):
    _, found, rest = live.get("/metrics")[1].partition("\nglitch_monitor_messages_total ")
    return float(rest.split()[0]) if found else 0


def kill_while_starting(folder, settings, after_s):
    own = ("ingest.endpoint=tcp://127.0.0.1:*", "ingest.bind=true", "http.listen=127.0.0.1:0")
    words = [word for setting in (*own, *settings) for word in ("--set", setting)]
    with subprocess.Popen([*COMMAND, "run", "--out", folder, *words]) as process:
        time.sleep(after_s)
        process.kill()


@pytest.mark.parametrize("kills", [3, pytest.param(200, marks=pytest.mark.long)])
@pytest.mark.slow
def test_kills_at_random_moments_lose_no_alert_and_at_most_5_s_each(daemon, hook, tmp_path, kills):
    chance, rotations, folder = random.Random(kills), 600 * (kills + 2), tmp_path / "live"
    chunks = stream(rotations, range(70, rotations, 45))
    # Each null then opens an alert of its own, and ends it.
    settings = (QUIET_WEEK, WEBHOOK, "alerts.quiet_s=2")
    known, gone, losses_s, start_s, position = [], set(), [], 0, 0
    for life in range(kills):
        hook.status = chance.choice([200, 200, 503, None])
        if life % 5 == 2:
            kill_while_starting(folder, settings, chance.uniform(0, start_s))
        began_s = time.monotonic()
        live = daemon(*settings, out=folder)
        start_s = time.monotonic() - began_s
        if life == 0:
            live.push(between(chunks, 0, position := 200))
        to_send = between(chunks, position, position + 400)
        received = feed_until_killed(live, to_send, chance.uniform(0, 0.4))

        status, alerts = stored(live.out)
        assert alerts[: len(known)] == known
        sent = [json.loads(request.body) for request in hook.requests if request.body]
        assert set(keys_of(sent)) <= {(alert.id, alert.record_number) for alert in alerts}
        known, first_lost = alerts, max(max(status) + 1, to_send[0].offset)
        losses_s.append((received - first_lost) * VELA_PERIOD_S)
        # The sender either goes on while the daemon is down, or repeats what it last sent.
        if chance.random() < 0.7:
            position = max(received, max(status) + 1) + chance.randrange(100)
            gone |= set(range(first_lost, position))
        else:
            position = max(received - 100, max(gone, default=0) + 1)

    hook.status = 200
    live = daemon(*settings, out=folder)
    live.push(between(chunks, position, position + 200))
    wait_for(lambda: live.metric("outbox_alerts") == 0)
    live.stop()
    status, alerts = stored(live.out)
    print(f"{len(alerts)} records, {len(hook.taken)} taken; most lost: {max(losses_s):.2f} s")
    assert max(losses_s) <= 5
    assert list(status) == list(range(len(status)))
    assert {status[pulse] for pulse in gone} == {"missing"}
    assert alerts[: len(known)] == known
    assert len(alerts) >= kills
    firsts = {json.dumps(notice): notice for notice in hook.taken}.values()
    assert sorted(keys_of(firsts)) == sorted((alert.id, alert.record_number) for alert in alerts)
    deciding = [alert.pulses[-1] for alert in alerts if alert.type == "initial" and alert.pulses]
    assert len(set(deciding)) == len(deciding)
