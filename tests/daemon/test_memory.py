"""The real daemon's peak of resident memory, under the largest messages."""

import pytest
import zmq

from monitor.zeromq.recv import QUEUE_BYTES
from monitor.zeromq.sockets import MAX_FRAME_BYTES
from tests.daemon.floods import MIB, SHAPES, flux, peak_mib, pulses
from tests.processes import frames_of, wait_for
from tests.streams import simulate

LIMIT_MIB = 1024
HANG_S = 900


def flood(live, messages):
    """Returns how many were sent, once all have been worked through."""
    count = 0
    with live.pusher() as socket:
        socket.linger, socket.sndtimeo = 0, 1000 * HANG_S
        for frames in messages:
            socket.send_multipart(frames, copy=False)
            count += 1
        socket.send(b"the end")
        wait_for(lambda: live.metric("messages_dropped_total", reason="frames"), HANG_S)
    return count


@pytest.mark.slow
def test_42_of_the_largest_messages_are_all_judged_within_a_gibibyte(daemon):
    live = daemon()
    before_mib = peak_mib(live)
    flood(live, pulses(42, 8192, 1))
    wait_for(lambda: live.metric("rotations_total") > 42 * 2048 - 30)
    assert live.metric("rotations_total", status="missing") == live.metric("queued_bytes") == 0
    assert peak_mib(live) < min(before_mib + 450, LIMIT_MIB)
    wait_for(lambda: live.metric("process_resident_memory_bytes") < (before_mib + 50) * MIB)


@pytest.mark.long
@pytest.mark.parametrize("shape", SHAPES)
def test_a_flood_of_any_shape_is_counted_and_survived_within_a_gibibyte(daemon, shape):
    live = daemon()
    assert flood(live, SHAPES[shape]()) + 1 == live.metric("messages_total")
    assert peak_mib(live) < LIMIT_MIB
    live.stop()


@pytest.mark.long
def test_a_flood_from_gnu_radio_is_counted_and_survived_within_a_gibibyte(daemon):
    live, values = daemon("ingest.gnuradio_tsamp_s=1e-5"), flux(8939, 1)
    live.push([values] for _ in range(16))
    assert peak_mib(live) < LIMIT_MIB
    live.stop()


@pytest.mark.slow
def test_senders_that_each_leave_one_large_message_wait_their_turn(daemon):
    live = daemon()
    before_mib = peak_mib(live)
    with zmq.Context() as context:
        for frames in pulses(16, 8192, 1, stride=0):
            with context.socket(zmq.PUSH) as socket:
                socket.linger = 120_000
                socket.connect(live.endpoint)
                socket.send_multipart(frames, copy=False)
    wait_for(lambda: live.metric("messages_total") == 16)
    assert peak_mib(live) < before_mib + 450


@pytest.mark.slow
def test_a_message_of_60_frames_is_counted_and_costs_its_own_size_only_once(daemon):
    live = daemon()
    before_mib = peak_mib(live)
    live.push([[bytes(4 * MIB)] * 60])
    wait_for(lambda: live.metric("messages_dropped_total", reason="frames") == 1)
    assert peak_mib(live) < before_mib + 240 + 30
    wait_for(lambda: live.metric("process_resident_memory_bytes") < (before_mib + 30) * MIB)
    assert "it has 60 frames" in wait_for(lambda: "dropped" in live.log and live.log)


@pytest.mark.slow
def test_a_frame_over_its_limit_is_counted_or_if_far_over_never_read(daemon):
    live, good = daemon(), frames_of(simulate(duration_s=1)[0])
    before_mib = peak_mib(live)
    with live.pusher() as socket, socket.get_monitor_socket(zmq.EVENT_DISCONNECTED) as link:
        socket.send_multipart([*good[:2], bytes(MAX_FRAME_BYTES + 4)])
        assert link.poll(60_000)
        socket.disable_monitor()
    assert peak_mib(live) < before_mib + 30
    large = bytes(MAX_FRAME_BYTES)
    live.push([[*good[:2], large], [large, *good[1:]], [bytes(20_000), *good[1:]], good])
    wait_for(lambda: live.metric("last_data_timestamp_seconds"))
    assert live.metric("messages_dropped_total", reason="size") == 3
    assert live.metric("messages_total") == 4


@pytest.mark.slow
def test_what_a_full_queue_costs_a_publisher_is_put_down_to_overload(daemon):
    live = daemon("ingest.socket=sub")
    rows = flux(64, 20)[: 2 * MIB]
    messages = pulses(10**5, 64, stride=len(rows) // 64)
    with zmq.Context() as context, context.socket(zmq.XPUB) as publisher:
        publisher.linger, publisher.sndhwm = 0, 2
        publisher.connect(live.endpoint)
        publisher.recv()

        def publish():
            publisher.send_multipart([*next(messages)[:2], rows], copy=False)

        wait_for(lambda: publish() or live.metric("lost_rotations_total", cause="overload"))
        assert live.metric("queued_bytes") < QUEUE_BYTES + 2 * rows.nbytes
