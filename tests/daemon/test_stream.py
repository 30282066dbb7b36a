"""The real daemon, on real sockets."""

import json
import signal
import socket
import subprocess
from dataclasses import replace
from itertools import compress

import numpy as np
import pytest
import zmq
import zmq.auth
from hypothesis import given, settings
from hypothesis import strategies as st

from monitor.records.chunks import Pulses
from monitor.settings.schema import VELA_PERIOD_S
from monitor.store.export import columns_of, rows_of
from monitor.store.reader import open_results
from tests.processes import COMMAND, frames_of, wait_for
from tests.streams import QUIET_WEEK, cut, simulate

CHUNKS = simulate([100, 230], duration_s=30, nbin=256, lost_fraction=0.02, start_mjd=57649.5)
ROTATIONS = 336


def tables(folder):
    """Without the events' places in a file, which a stream does not have."""
    with open_results(folder) as results:
        found = {name: list(rows_of(results, name)) for name in ("pulses", "events", "alerts")}
    kept = [not column.startswith("file") for column in columns_of("events")]
    return found | {"events": [tuple(compress(row, kept)) for row in found["events"]]}


def free_endpoint():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    path = tmp_path_factory.mktemp("recording") / "flux.npy"
    flux = np.full((ROTATIONS, 256), np.nan, np.float32)
    for chunk in CHUNKS:
        flux[chunk.offset : chunk.offset + len(chunk.flux)] = chunk.flux
    np.save(path, flux)
    return path, "--start-mjd", 57649.5


@pytest.fixture(scope="module")
def replayed(cli, recording):
    folder = recording[0].parent / "replayed"
    cli("replay", *recording, "--out", folder, "--set", QUIET_WEEK)
    assert [len(rows) for rows in tables(folder).values()] == [ROTATIONS, 2, 2]
    return tables(folder)


@pytest.mark.slow
@settings(max_examples=3)
@given(lengths=st.lists(st.integers(1, 60), min_size=1, max_size=6))
def test_live_gives_the_tables_of_replay_however_it_is_cut(
    daemon, replayed, tmp_path_factory, lengths
):
    live = daemon(QUIET_WEEK, out=tmp_path_factory.mktemp("live"))
    live.push(cut(CHUNKS, lengths))
    live.stop()
    assert tables(live.out) == replayed


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["sub", "pull"])
def test_a_late_sender_is_picked_up(cli, daemon, recording, replayed, kind):
    endpoint, choice = free_endpoint(), f"ingest.socket={kind}"
    live = daemon(QUIET_WEEK, choice, f"ingest.endpoint={endpoint}", "ingest.bind=false")
    assert (live.get("/healthz")[0], live.get("/readyz")[0]) == (200, 503)
    cli("send", *recording, "--to", endpoint, "--speed", 0, "--set", choice)
    wait_for(lambda: live.metric("rotations_total") > 300)
    live.stop()
    assert tables(live.out) == replayed


def test_a_restarted_sender_is_picked_up_and_the_metrics_tell_all(daemon):
    live = daemon(QUIET_WEEK, "ingest.idle_s=1")
    messages = list(cut(CHUNKS, [3]))
    restarted = [replace(m, offset=m.offset - messages[60].offset) for m in messages[60:]]
    live.push([*messages[:40], messages[10], *messages[41:55], messages[40], *restarted])
    wait_for(lambda: live.metric("rotations_total") == ROTATIONS)
    missing = ROTATIONS - sum(len(m.flux) for m in [*messages[:40], *messages[41:55], *restarted])
    assert live.metric("rotations_total", status="missing") == missing
    assert live.metric("lost_rotations_total", cause="upstream") == missing
    assert [live.metric("messages_dropped_total", reason=r) for r in ("repeat", "late")] == [1, 1]
    assert (live.metric("messages_rejected_total"), live.metric("events_total")) == (2, 2)
    assert live.metric("alert_level") == 2
    assert live.metric("live_seconds_total") == pytest.approx(
        (ROTATIONS - missing) * VELA_PERIOD_S, abs=0.5
    )
    assert "pulse 230" in live.log


def malformed(rng, good):
    topic, text, values = good
    header = json.loads(text)
    wild = [None, "1", [], -(10**6), 1e300, float("nan"), True, 10**30]
    key = rng.choice(["version", "kind", "mjd", "seconds", "offset", "period", "nbin"])
    return [
        [topic, text],
        [*good, b""],
        [topic, rng.bytes(rng.integers(40)), values],
        [topic, text[: rng.integers(len(text))], values],
        [topic, text, values[: 1 + rng.integers(1000)]],
        [topic, json.dumps({k: v for k, v in header.items() if k != key}).encode(), values],
        [topic, json.dumps(header | {key: wild[rng.integers(len(wild))]}).encode(), values],
    ][rng.integers(7)]


@pytest.mark.slow
def test_100_000_malformed_messages_change_nothing(daemon, replayed):
    rng, good = np.random.default_rng(0), [frames_of(chunk) for chunk in cut(CHUNKS, [1])]
    bad = [malformed(rng, good[0]) for _ in range(2000)]
    bad.append(frames_of(Pulses(99_000, 0.0, 5, VELA_PERIOD_S, CHUNKS[0].flux)))
    after_each = np.bincount(rng.integers(len(good) - 1, size=100_000), minlength=len(good))
    live = daemon(QUIET_WEEK)
    live.push(
        frames
        for message, count in zip(good, after_each, strict=True)
        for frames in (message, *(bad[i] for i in rng.integers(len(bad), size=count)))
    )
    assert wait_for(lambda: live.metric("messages_rejected_total") == 100_000)
    live.stop()
    assert tables(live.out) == replayed
    assert live.log.count("dropped") < 20


def test_what_an_overloaded_monitor_misses_is_counted_and_missing(daemon):
    live = daemon("ingest.socket=sub", "ingest.idle_s=1")
    [row] = list(cut(simulate(duration_s=1, nbin=8192), [1]))[:1]

    def send(socket, offsets):
        for offset in offsets:
            socket.send_multipart(
                frames_of(replace(row, offset=offset, seconds=offset * VELA_PERIOD_S))
            )

    with zmq.Context() as context, context.socket(zmq.XPUB) as publisher:
        publisher.linger, publisher.sndhwm = 0, 600
        publisher.connect(live.endpoint)
        publisher.recv()
        live.process.send_signal(signal.SIGSTOP)
        send(publisher, range(3000))
        live.process.send_signal(signal.SIGCONT)
        later = iter(range(3000, 10**6))
        wait_for(lambda: send(publisher, [next(later)]) or live.metric("lost_rotations_total"))
    wait_for(lambda: live.metric("rotations_total", status="missing") > 1000)
    assert live.metric("lost_rotations_total", cause="overload") > 1000


@pytest.mark.parametrize("bind", [True, False])
@pytest.mark.slow
def test_only_a_sender_with_a_listed_key_gets_anything_in(
    cli, daemon, recording, replayed, tmp_path, bind
):
    for name in ("monitor", "backend", "stranger"):
        zmq.auth.create_certificates(tmp_path, name)

    def keys(own, peer):
        return (
            f"ingest.secret_key_file={tmp_path}/{own}.key_secret",
            f"ingest.peer_key_files=[{tmp_path}/{peer}.key]",
        )

    def send(*own):
        words = [
            w
            for each in ("ingest.socket=pull", f"ingest.bind={bind}", *own)
            for w in ("--set", each)
        ]
        return ["send", *map(str, recording), "--to", endpoint, "--speed", "0", *words]

    endpoint = free_endpoint()
    live = daemon(
        QUIET_WEEK,
        f"ingest.endpoint={endpoint}",
        f"ingest.bind={bind}",
        *keys("monitor", "backend"),
    )
    for wrong in ((), keys("stranger", "monitor")):
        refused = live.metric("connections_refused_total")
        with subprocess.Popen([*COMMAND, *send(*wrong)]) as sender:
            try:
                wait_for(lambda before=refused: live.metric("connections_refused_total") > before)
            finally:
                sender.kill()
    assert live.metric("messages_total") == 0
    cli(*send(*keys("backend", "monitor")))
    wait_for(lambda: live.metric("rotations_total") > 300)
    live.stop()
    assert tables(live.out) == replayed
    secret = zmq.auth.load_certificate(tmp_path / "monitor.key_secret")[1]
    assert secret not in live.log.encode() + (live.out / "results.sqlite").read_bytes()


def test_an_endpoint_that_is_taken_is_named(cli, daemon, tmp_path):
    taken = daemon().endpoint
    words = [
        "--set",
        f"ingest.endpoint={taken}",
        "--set",
        "ingest.bind=true",
        "--set",
        "http.listen=",
    ]
    assert taken in cli("run", "--out", tmp_path / "second", *words, fails=True).stderr
