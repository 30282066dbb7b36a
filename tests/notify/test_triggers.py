"""Events for a backend, and the channel that runs a program."""

import json
import os
import socket
import subprocess
import sys
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest

from monitor.errors import InputError
from monitor.notify.channels import open_channels
from monitor.notify.dispatch import attempt
from monitor.notify.notice import Origin, event_notice
from monitor.notify.outbox import dispatching
from monitor.notify.triggers import Allowance, Triggers
from monitor.records.chunks import Band
from monitor.records.dates import mjd_of_iso, unix_s
from monitor.records.findings import Findings, LateVeto
from monitor.records.rotations import Status
from monitor.settings.load import load
from monitor.settings.schema import VELA_PERIOD_S, Settings
from monitor.store.reader import open_results
from monitor.store.rows import Delivery
from monitor.vetoes.rules import Veto
from tests.notify.receivers import SECRET, Hook, channel, free_address, heard_by, subscriber
from tests.processes import frames_of, in_process, wait_for
from tests.streams import QUIET_WEEK, cut, findings_of, simulate

EXAMPLE = Path(__file__).parents[2] / "examples/trigger_dada_dbevent.py"
START_MJD = 57649.0
AS_IN_2016 = [
    {"rotation": 132, "kind": "quasi_null", "ln_bf": 0},
    {"rotation": 199, "kind": "broad"},
    {"rotation": 200, "kind": "full_null"},
]


def shell(script, *arguments):
    return ["sh", "-c", script, *map(str, arguments)]


def notices_in(path):
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def events_among(notices):
    return sorted((each["pulse"], each["event"]) for each in notices if "event" in each)


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


def run_program(command, notice=None, **keys):
    """Return what went wrong."""
    settings = load(Settings, None, [channel("x", kind="program", command=command, **keys)])
    with open_channels(settings.notify) as transports:
        return str(attempt(transports["x"], Delivery("x", notice or {})) or "")


@pytest.mark.slow
def test_events_reach_those_who_ask_whatever_other_programs_do(daemon, tmp_path, monkeypatch):
    endpoint = f"tcp://{free_address()}"
    got, pids = tmp_path / "got", tmp_path / "pids"
    expected = [(each["rotation"], each["kind"]) for each in AS_IN_2016]
    with (
        Hook() as asking,
        Hook() as plain,
        subscriber(endpoint, "current") as old,
        subscriber(endpoint, "event.current") as new,
    ):
        monkeypatch.setenv("ASKING", asking.url)
        monkeypatch.setenv("PLAIN", plain.url)
        hanging = shell("cat >> $0; sleep 200 & echo $! >> $1; wait", got, pids)
        live = daemon(
            QUIET_WEEK,
            channel("hanging", kind="program", command=hanging, events=True, timeout_s=200),
            channel("failing", kind="program", command=["false"], events=True),
            channel("asking", kind="webhook", url_env="ASKING", events=True),
            channel("plain", kind="webhook", url_env="PLAIN"),
            channel("pub", kind="pub", endpoint=endpoint, events=True),
        )
        assert live.metric("triggers_total") == 0
        wait_for(lambda: live.metric("subscriptions") == 2)
        live.push(simulate(events=AS_IN_2016, duration_s=25, snr=40))
        wait_for(lambda: live.metric("triggers_total", result="sent") == 6)
        wait_for(lambda: live.metric("triggers_total", channel="failing", result="failed") == 3)
        wait_for(lambda: events_among(notices_in(got)) == expected)
        wait_for(lambda: plain.taken and any("level" in each for each in notices_in(got)))
        assert events_among(asking.taken) == events_among(heard_by(new, 200)) == expected
        assert {each["level"] for each in plain.taken + heard_by(old, 200)} == {"warning"}
        with subscriber(endpoint, "event") as late:
            assert not heard_by(late, 600)
        live.stop()
    assert "channel failing: the program ended with status 1; the trigger for" in live.log
    wait_for(lambda: not any(map(is_running, pids.read_text().split())), 10)
    with open_results(live.out) as results:
        owed = [json.loads(row["notice"]) for row in results.rows("SELECT notice FROM outbox")]
    assert owed
    assert not events_among(owed)

    [null] = (each for each in asking.taken if each.get("event") == "full_null")
    assert (null["alert_tense"], null["dm"], null["period_s"]) == ("current", 67.97, VELA_PERIOD_S)
    assert "reference_mhz" not in null
    for key, turns, error_s in (
        ("start_time", 200, 2e-6),
        ("end_time", 201, 2e-6),
        ("trigger_time", 200.5, 2e-3),
    ):
        elapsed_s = datetime.fromisoformat(null[key]).timestamp() - unix_s(START_MJD)
        assert elapsed_s == pytest.approx(turns * VELA_PERIOD_S, abs=error_s)


def with_two_channels(chunk):
    """Return a message whose two channels hold the same flux, as they would at a DM of 0."""
    topic, header, _ = frames_of(chunk)
    band = {"nchan": 2, "fch1": 1300.0, "foff": 100.0}
    flux = np.repeat(chunk.flux, 2, axis=1).astype("<f4")
    return [topic, json.dumps(json.loads(header) | band).encode(), flux.tobytes()]


@pytest.mark.slow
def test_drills_other_sources_and_excluded_data_leave_the_real_allowance(daemon, tmp_path):
    def program(name, **keys):
        command = shell("cat >> $0", tmp_path / name)
        return channel(name, kind="program", command=command, events=True, level="glitch", **keys)

    def visit(number, nulls, **changes):
        chunks = simulate(nulls, start_mjd=START_MJD + number / 24, duration_s=45, lost_fraction=0)
        return [replace(chunk, **changes) for chunk in cut(chunks, [20])]

    live = daemon(
        "pulsar.name=Vela",
        "pulsar.dm=0",
        "ingest.idle_s=0.3",
        program("real", events_per_hour=1),
        program("drilled", events_per_hour=1, drills=True),
    )
    nulls = range(100, 500, 50)
    live.push(visit(0, nulls, simulated=True))
    wait_for(lambda: live.metric("triggers_total", channel="drilled") == 8)
    live.push(visit(1, [], source="Vela") + visit(2, nulls, source="J1644-4559"))
    excluded = visit(3, nulls, source="Vela")
    live.push(excluded[:4])
    wait_for(lambda: live.metric("state", state="silent"))
    span = "--from", START_MJD + 2.9 / 24, "--to", START_MJD + 3.5 / 24
    status, _, warned = in_process("exclude", live.out, *span, "--reason", "RFI")
    assert status == 0, warned
    live.push(excluded[4:])
    live.push(map(with_two_channels, visit(4, nulls, source="Vela")))
    wait_for(lambda: live.metric("triggers_total") >= 24)
    assert live.metric("triggers_total", channel="real", result="skipped") == 2
    live.stop()

    real = notices_in(tmp_path / "real")
    hours = [int(24 * (mjd_of_iso(each["start_time"]) - START_MJD)) for each in real]
    assert hours == [4] * 6
    assert {each["reference_mhz"] for each in real} == {1400}
    marks = [
        (each["alert_tense"], each["simulated"], each["id"][:5])
        for each in notices_in(tmp_path / "drilled")
    ]
    assert marks == [("test", True, "drill")] * 6 + [("current", False, "event")] * 6
    assert live.log.count("channel real: skipping events") == 1


def test_a_vetoed_or_excluded_event_triggers_nothing(tmp_path):
    [null] = findings_of(simulate([100], duration_s=12)).events
    events = [replace(null, pulse=pulse) for pulse in (1, 2, 3)]
    events.append(replace(null, pulse=4, veto=Veto.FADE))
    late = (LateVeto(3, Veto.FADE, 9),)
    mine = channel("x", kind="program", command=shell("cat >> $0", tmp_path / "got"), events=True)
    settings = load(Settings, None, [mine])
    with dispatching(settings.notify) as dispatchers:
        triggers = Triggers(Origin(settings, "current"), dispatchers, lambda *_: None)
        findings = Findings(events=tuple(events), late_vetoes=late, excluded_to=(1, null.mjd))
        triggers.send(findings, None)
        triggers.drain(60)
    assert events_among(notices_in(tmp_path / "got")) == [(2, "full_null")]


def test_a_storm_of_quasi_nulls_keeps_to_the_rate_and_leaves_room_for_the_pair_of_2016():
    allowance = Allowance(per_hour=60, now_s=0)
    sent = sum(allowance.admits(Status.QUASI_NULL, now_s) for now_s in range(3631))
    assert sent == 4 + 60
    assert allowance.admits(Status.BROAD, 3631)
    assert not allowance.admits(Status.BROAD, 3631)
    assert allowance.admits(Status.FULL_NULL, 3631)
    assert not allowance.admits(Status.FULL_NULL, 3631)
    assert sum(allowance.admits(Status.FULL_NULL, 1e6) for _ in range(99)) == 6


def test_an_events_times_are_utc_at_the_earth_or_left_out():
    [event] = findings_of(simulate([100], duration_s=12)).events
    origin = Origin(Settings(), "current")
    at_site, at_barycentre = (
        mjd_of_iso(event_notice(event, origin, scale, None)["start_time"])
        for scale in ("UTC", "TDB")
    )
    assert at_site == pytest.approx(event.mjd, abs=2e-11)
    # TDB is 68 s ahead of UTC, and in September the pulse reaches the Earth minutes after the Sun.
    assert 60 < (at_barycentre - at_site) * 86400 < 200
    undated = event_notice(replace(event, mjd=1e-4), origin, "UTC", Band(2, 1400, -1, True))
    assert not undated.keys() & {"start_time", "reference_mhz"}


def test_a_program_gets_its_words_as_they_are_and_no_secret(tmp_path, monkeypatch):
    monkeypatch.setenv("UNUSED_PAGER", f"pover://{SECRET}@token")
    monkeypatch.setenv("PSRHOME", "/opt/psr")
    command = shell('{ cat; echo "$1"; env; } > $0', tmp_path / "got", "$HOME; *")
    assert not run_program(command, {"id": "a"})
    notice, word, *environment = (tmp_path / "got").read_text().splitlines()
    assert (json.loads(notice), word) == ({"id": "a"}, "$HOME; *")
    assert "PSRHOME=/opt/psr" in environment
    assert SECRET not in "".join(environment)


@pytest.mark.parametrize("script", ["wait", "yes >&2", "yes"])
def test_a_program_that_hangs_or_floods_and_reads_nothing_is_ended_with_its_child(tmp_path, script):
    command = shell(f"sleep 200 & echo $$ $! > $0; {script}", tmp_path / "pids")
    more_than_a_pipe_holds = {"pulses": list(range(50_000))}
    trouble = run_program(command, more_than_a_pipe_holds, timeout_s=0.5)
    assert trouble == "the program was ended after 0.5 s"
    program, child = (tmp_path / "pids").read_text().split()
    assert not Path(f"/proc/{program}").exists()
    wait_for(lambda: not is_running(child), 10)


def test_a_program_that_fails_is_quoted_only_in_the_log(tmp_path, caplog):
    script = tmp_path / "script"
    script.write_text(f"echo early >&2; echo no answer from http://host/{SECRET} >&2; exit 3\n")
    assert run_program(["sh", str(script)]) == "the program ended with status 3"
    assert caplog.messages == ["sh said: 'no answer from URL'"]
    script.chmod(0o755)
    assert run_program([str(script)]) == "the program could not be started: Exec format error"
    assert not run_program(["true"], {"pulses": list(range(50_000))})


def test_check_finds_a_program_beside_its_settings_and_refuses_one_that_cannot_run(tmp_path):
    config, program = tmp_path / "site.yaml", tmp_path / "mine"
    config.write_text("notify: {channels: {mine: {kind: program, command: [./mine, 30000]}}}")
    check = "check", "-c", config, "--seconds", 0, "--test-alert"
    assert f"the program {program} was not found" in in_process(*check)[2]
    program.write_text('#!/bin/sh\ncat > "$0.$1"\n')
    assert f"the program {program} is not executable" in in_process(*check)[2]
    program.chmod(0o755)
    assert in_process(*check)[0] == 0
    assert [each["alert_tense"] for each in notices_in(tmp_path / "mine.30000")] == ["test"]


def test_a_replay_gives_a_program_its_alerts_and_no_events(tmp_path):
    scenario, got = tmp_path / "null.yaml", tmp_path / "got"
    scenario.write_text("{nbin: 256, duration_s: 20, events: [{rotation: 99, kind: full_null}]}")
    mine = channel("x", kind="program", command=shell("cat >> $0", got), events=True, level="watch")
    words = "--out", tmp_path / "out", "--notify", "--set", QUIET_WEEK, "--set", mine
    assert in_process("replay", scenario, *words)[0] == 0
    assert [(n["alert_tense"], n["level"]) for n in notices_in(got)] == [("archival", "watch")]
    assert in_process("report", tmp_path / "out")[0] == 0


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"kind": "apprise", "url_env": "URL", "events": True}, "events go only to"),
        ({"kind": "kafka", "url_env": "URL", "events": True}, "events go only to"),
        ({"kind": "webhook", "url_env": "U", "events": True, "every_record": False}, "go only to"),
        ({"kind": "pub", "events": True, "format": "voevent"}, "only as json"),
        ({"kind": "pub", "command": ["true"]}, "has no command"),
        ({"kind": "program"}, "give the program's command"),
        ({"kind": "program", "command": "dump --now"}, "should be a list"),
        ({"kind": "program", "command": ["curl", f"https://host/{SECRET}"]}, "a URL is a secret"),
    ],
)
def test_settings_that_cannot_work_are_refused(keys, said):
    with pytest.raises(InputError, match=said) as refusal:
        load(Settings, None, [channel("x", **keys)])
    assert SECRET not in str(refusal.value)


def test_the_example_asks_dada_dbevent_for_the_whole_sweep_and_only_of_real_events(tmp_path):
    [event] = findings_of(simulate([100], duration_s=12)).events
    notice = event_notice(event, Origin(Settings(), "current"), "UTC", Band(2, 400, -100))
    header = tmp_path / "obs.header"
    header.write_text("UTC_START  2016-09-17-23:59:00  # of the buffer\nFREQ 350\nBW -100\n")
    with socket.create_server(("127.0.0.1", 0)) as server:
        command = [sys.executable, EXAMPLE, *map(str, server.getsockname()), header]
        for each in ({"level": "glitch"}, notice | {"alert_tense": "test"}, notice):
            options = {"text": True, "check": True, "env": os.environ | {"TZ": "AEST-10"}}
            subprocess.run(command, input=json.dumps(each), **options)
        server.settimeout(0)
        with server.accept()[0] as connection, connection.makefile() as stream:
            count, utc_start, *spans = stream.read().splitlines()
        with pytest.raises(BlockingIOError):
            server.accept()
    # The rotation lasts from 8.94 to 9.03 s, and reaches 300 MHz 1.37 s later.
    assert (count, utc_start) == ("N_EVENTS 5", "2016-09-17-23:59:00")
    details = f"67.97 {event.snr:.2f} 0.089390 0"
    assert spans == [
        f"2016-09-18-00:00:{second:02}.0 2016-09-18-00:00:{second + 1:02}.0 {details}"
        for second in range(7, 12)
    ]
