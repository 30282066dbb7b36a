"""The fixtures are what a real flowgraph made of a simulated ramp; see flowgraph.py."""

import json
import struct
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from monitor.errors import Rejected
from monitor.records.epoch import Epoch
from monitor.zeromq.gnuradio import Flowgraph

SINKS = {
    name: [[bytes.fromhex(frame) for frame in message] for message in messages]
    for name, messages in json.loads((Path(__file__).parent / "data/gnuradio.json").read_text())[
        "sinks"
    ].items()
}
BARE, TAGGED = SINKS["push"], SINKS["push with tags"]
NOW, RX_TIME = Epoch(60000, 100.0), Epoch(57734, 41880.25)


def placed(messages, since, at_s=None, silent_s=None):
    """The offset of each chunk, and its time in ms."""
    flowgraph, zeros = Flowgraph(1e-3), [0] * len(messages)
    return [
        (chunk.offset, round(1e3 * chunk.start.seconds_since(since), 3))
        for frames, at, silent in zip(messages, at_s or zeros, silent_s or zeros, strict=True)
        for chunk in flowgraph.decode(frames, NOW.after(at), silent)
    ]


def at_offset(offset):
    return [struct.pack("<HBQQ", 0x5FF0, 1, offset, 0) + BARE[0][0]]


@pytest.mark.parametrize("sink", SINKS)
def test_every_kind_of_sink_gives_its_samples(sink):
    flowgraph = Flowgraph(1e-3)
    chunks = [chunk for frames in SINKS[sink] for chunk in flowgraph.decode(frames, NOW, 0)]
    assert np.array_equal(np.concatenate([chunk.flux for chunk in chunks]), np.arange(48))


def test_without_a_time_tag_the_first_message_ends_now_and_the_rest_are_counted():
    assert placed(BARE, NOW, at_s=[0, 0.3, 9]) == [(0, -16), (16, 0), (32, 16)]


def test_rx_time_gives_the_start_and_shows_an_overflow_in_the_middle_of_a_message():
    assert placed(TAGGED, RX_TIME) == [(0, 0), (16, 16), (32, 32), (50, 50)]
    assert placed(TAGGED[2:], RX_TIME) == [(32, 42), (40, 50)]


def test_a_radio_whose_clock_was_never_set_still_shows_its_overflows():
    unset = [[frames[0].replace(struct.pack(">Q", 1_481_542_680), bytes(8))] for frames in TAGGED]
    assert placed(unset, NOW) == [(0, -16), (16, 0), (32, 16), (50, 34)]


def test_a_jump_in_the_offset_is_a_loss_as_long_as_the_clock_allows_it():
    messages, at_s = [at_offset(0), at_offset(5000), at_offset(6000)], [0, 5, 50]
    assert placed(messages, NOW, at_s, [0, 5, 45]) == [(0, -16), (5000, 4984), (6000, 49984)]


@pytest.mark.parametrize("frames", [BARE[0], at_offset(0)])
def test_a_restarted_flowgraph_is_timed_afresh_and_never_before_the_last(frames):
    assert placed([frames, frames], NOW, [0, 30], [0, 30]) == [(0, -16), (0, 29984)]
    assert placed([at_offset(0)] * 2, NOW)[1][1] >= 0


def test_bare_samples_that_begin_like_a_header_are_samples():
    flowgraph = Flowgraph(1e-3)
    assert len(flowgraph.decode([b"\xf0\x5f\x01" + bytes(61)], NOW, 0)[0].flux) == 16


@pytest.mark.parametrize("frames", [[b""], [b"abcde"], [b"", b"{}", b"abcd"], [TAGGED[0][0][:41]]])
def test_other_messages_are_rejected(frames):
    with pytest.raises(Rejected):
        Flowgraph(1e-3).decode(frames, NOW, 0)


@given(st.integers(0, 2), st.integers(0, 400), st.binary(max_size=8), st.integers(0, 8))
def test_damage_raises_nothing_but_rejected_and_the_stream_goes_on(index, place, put, taken):
    flowgraph, frame = Flowgraph(1e-3), TAGGED[index][0]
    flowgraph.decode(TAGGED[0], NOW, 0)
    with suppress(Rejected):
        flowgraph.decode([frame[:place] + put + frame[place + taken :]], NOW, 0)
    assert flowgraph.decode(TAGGED[0], NOW, 0)[0].seconds == pytest.approx(RX_TIME.seconds)
