"""The receiver alone, with nobody taking its messages."""

import os
import time
from contextlib import closing, contextmanager

import pytest
import zmq

from monitor.daemon.metrics import Metrics
from monitor.daemon.receiver import Receiver
from monitor.errors import InputError
from monitor.records.epoch import UNIX_EPOCH
from monitor.settings.schema import IngestSettings
from monitor.zeromq import recv
from monitor.zeromq.recv import QUEUE_BYTES
from monitor.zeromq.sockets import MAX_FRAME_BYTES
from tests.processes import wait_for


@contextmanager
def receiving(**keys):
    """The receiver, and a function that gives its `queued_bytes`."""
    settings = IngestSettings(
        **{"endpoint": "tcp://127.0.0.1:*", "socket": "pull", "bind": True} | keys
    )
    metrics = Metrics("")
    with zmq.Context() as context, closing(Receiver(context, settings, metrics)) as receiver:
        yield receiver, lambda: metrics.registry.get_sample_value("glitch_monitor_queued_bytes")


def send_and_leave(endpoint, messages, bind=False):
    with zmq.Context() as context, context.socket(zmq.PUSH) as socket:
        socket.linger = socket.sndtimeo = 60_000
        (socket.bind if bind else socket.connect)(endpoint)
        for message in messages:
            socket.send(message)


def taken(receiver, count):
    return [bytes(receiver.receive(30).frames[0]) for _ in range(count)]


@pytest.mark.parametrize(("count", "size_bytes"), [(1024, 100), (256, 256 << 10)])
def test_at_least_256_ordinary_messages_can_wait(count, size_bytes):
    messages = [number.to_bytes(size_bytes) for number in range(count)]
    with receiving() as (receiver, queued_bytes):
        send_and_leave(receiver.endpoint, messages)
        wait_for(lambda: queued_bytes() == QUEUE_BYTES)
        assert taken(receiver, count) == messages


@pytest.mark.parametrize("bind", [True, False])
@pytest.mark.parametrize("name", ["{folder}/stream", "@glitch-monitor-test-{pid}"])
def test_ipc_senders_that_leave_during_a_backlog_lose_nothing(tmp_path, name, bind):
    endpoint = "ipc://" + name.format(folder=tmp_path, pid=os.getpid())
    messages = [number.to_bytes(1000) for number in range(1024 + 50)]
    for _ in range(2):  # The monitor starts again on what the first left behind.
        with receiving(endpoint=endpoint, bind=bind) as (receiver, _):
            for _ in range(2):
                send_and_leave(receiver.endpoint, messages, bind=not bind)
                assert taken(receiver, len(messages)) == messages


def test_an_ipc_path_that_is_unfit_gets_one_clear_line(tmp_path):
    with receiving(endpoint=f"ipc://{tmp_path}/taken"):
        for name in ("taken", "no/folder", "x" * 200):
            with (
                pytest.raises(InputError, match="cannot listen at"),
                receiving(endpoint=f"ipc://{tmp_path}/{name}"),
            ):
                pass


def test_gnu_radios_samples_are_dated_by_their_arrival_and_not_by_their_turn():
    with receiving(gnuradio_tsamp_s=1e-4) as (receiver, queued_bytes):
        send_and_leave(receiver.endpoint, [bytes(4)])
        wait_for(queued_bytes)
        queued = UNIX_EPOCH.after(time.time())
        time.sleep(0.05)
        [chunk] = receiver.decode(receiver.receive(30))
    assert chunk.start.seconds_since(queued) < 0


def test_a_sender_that_fails_the_handshake_is_among_the_rejections():
    with receiving() as (receiver, _), zmq.Context() as context, context.socket(zmq.PUB) as wrong:
        wrong.linger = 0
        wrong.curve_publickey, wrong.curve_secretkey = zmq.curve_keypair()
        wrong.curve_serverkey = zmq.curve_keypair()[0]
        wrong.connect(receiver.endpoint)
        rejections = wait_for(lambda: receiver.rejections, 30)
    assert (rejections.what, rejections.why[:9]) == ("connection", "wrong key")


def test_a_failure_of_the_reading_thread_is_no_silence(monkeypatch):
    monkeypatch.setattr(recv, "_receive", lambda *_: 1 / 0)
    with receiving() as (receiver, _):
        send_and_leave(receiver.endpoint, [b"x"])
        with pytest.raises(ZeroDivisionError):
            receiver.receive(30)


@pytest.mark.slow
@pytest.mark.parametrize("endpoint", ["tcp://127.0.0.1:*", "ipc://{folder}/stream"])
def test_it_connects_again_after_hanging_up_on_a_frame_that_is_far_too_large(tmp_path, endpoint):
    with zmq.Context() as context, context.socket(zmq.XPUB) as publisher:
        publisher.linger, publisher.rcvtimeo = 0, 30_000
        publisher.bind(endpoint.format(folder=tmp_path))
        where = publisher.last_endpoint.decode()
        with receiving(endpoint=where, socket="sub", bind=False) as (receiver, _):
            publisher.recv()
            publisher.send(bytes(MAX_FRAME_BYTES + 1))
            message = wait_for(lambda: publisher.send(b"again") or receiver.receive(0.05), 30)
            assert message.frames == [b"again"]
