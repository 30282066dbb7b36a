"""`check`, against real senders and receivers."""

import json
import subprocess
from dataclasses import replace

import zmq

from monitor.records.chunks import Samples
from monitor.zeromq.wire import encode
from tests.notify.receivers import SECRET, Hook, channel, free_address, subscriber
from tests.processes import COMMAND, frames_of, in_process
from tests.streams import cut, simulate

CHUNKS = list(cut(simulate(duration_s=10, lost_fraction=0), [16]))


def check_stream(messages):
    """The exit status, what it says and what it complains of."""
    with zmq.Context() as context, context.socket(zmq.PUSH) as socket:
        socket.linger, socket.sndtimeo = 0, 120_000
        port = socket.bind_to_random_port("tcp://127.0.0.1")
        words = ["--set", f"ingest.endpoint=tcp://127.0.0.1:{port}", "--set", "ingest.socket=pull"]
        with subprocess.Popen(
            [*COMMAND, "check", "--seconds", "1", *words],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        ) as process:
            for message in messages:
                socket.send_multipart(message if isinstance(message, list) else frames_of(message))
            said, complaint = process.communicate()
    return process.returncode, said, complaint


def test_a_sound_stream_is_described_and_passes():
    status, said, complaint = check_stream(CHUNKS[:3] + CHUNKS[4:])
    assert status == 0, complaint
    assert "a running daemon loses what is taken" in said
    assert "Messages: 6 (6 a second" in said
    assert "pulses of 512 bins, with a period of 0.08938955 s" in said
    assert "Rotations: 112, of which 16 missing" in said
    assert 20 < float(said.split("S/N ")[1].split()[0]) < 30
    assert "State: learning: the background" in said


def test_a_polarised_stream_is_given_its_linear_fraction():
    chunks = simulate(duration_s=10, snr=500, polarisation={"linear_fraction": 0.6, "scatter": 0})
    _, said, _ = check_stream(encode(chunk, "") for chunk in chunks)
    assert "in 4 polarisations" in said
    assert "a usual pulse is 60% linear" in said


def test_rejected_messages_and_a_missing_pulse_are_explained_and_fail():
    noise = simulate(duration_s=10, lost_fraction=0, snr=0)[0]
    samples = Samples(noise.mjd, noise.seconds, 0, noise.period_s / 512, noise.flux.ravel())
    bad = frames_of(replace(samples, tsamp_s=-1))
    status, said, complaint = check_stream([bad, bad, samples, samples])
    assert status == 1
    assert "Rejected: 2, as its tsamp is -1" in said
    assert "Rejected: 1, as its data had come before" in said
    assert "512 to the period of 0.08938955 s" in said
    assert "3 of 4 messages were rejected; no null could have been seen" in complaint


def test_times_that_do_not_keep_to_the_offsets_are_named():
    stamped = [replace(chunk, seconds=chunk.seconds + 0.4 * i) for i, chunk in enumerate(CHUNKS)]
    status, _, complaint = check_stream(stamped)
    assert status == 1
    assert "`seconds` must agree with its `offset`" in complaint


def test_a_silent_stream_fails(cli):
    endpoint = "ingest.endpoint=tcp://127.0.0.1:*"
    done = cli("check", "--seconds=0.1", "--set", endpoint, "--set=ingest.bind=true", fails=True)
    assert "no message came" in done.stderr


def test_a_test_alert_goes_by_every_channel_and_each_is_reported(cli, monkeypatch):
    endpoint = f"tcp://{free_address()}"
    with Hook() as hook, Hook(404) as gone, subscriber(endpoint) as sub:
        monkeypatch.setenv("GONE", gone.url)
        monkeypatch.setenv("PAGER", f"json://{hook.host}/{SECRET}")
        monkeypatch.delenv("UNSET", raising=False)
        channels = [
            channel("gone", kind="webhook", url_env="GONE"),
            channel("unset", kind="webhook", url_env="UNSET"),
            channel("pager", kind="apprise", url_env="PAGER", level="glitch"),
            channel("backend", kind="pub", endpoint=endpoint),
        ]
        words = ["check", "--seconds", "0", *(f"--set={setting}" for setting in channels)]
        assert "channel unset" in cli(*words, fails=True).stderr
        assert not hook.requests + gone.requests
        done = cli(*words, "--test-alert", fails=True)
        topic, body = sub.recv_multipart()
    assert "cannot compare nights" in done.stdout.splitlines()[1]
    assert done.stdout.splitlines()[2:] == [
        "Channel gone (webhook, from warning): the receiver answered HTTP 404",
        "Channel unset (webhook, from warning): the environment variable UNSET holds no URL",
        "Channel pager (apprise, from glitch): a test alert was sent",
        "Channel backend (pub, from warning): a test alert was sent",
    ]
    assert (topic, json.loads(body)["alert_tense"]) == (b"test", "test")
    assert hook.taken[0]["title"].startswith("[TEST] ")
    assert SECRET not in done.stdout + done.stderr


def test_a_topic_that_filters_nothing_is_mentioned_and_drops_nothing(daemon):
    note = "ingest.topic (other) filters nothing"
    for socket in ("pull", "sub"):
        words = ["--set", "ingest.topic=other", "--set", f"ingest.socket={socket}"]
        status, said, _ = in_process("check", "--seconds", "0", *words)
        assert (status, note in said) == (0, socket == "pull")
    live = daemon("ingest.topic=other")
    live.push(CHUNKS)
    assert live.metric("messages_rejected_total") == 0
    live.stop()
    assert note in live.log
