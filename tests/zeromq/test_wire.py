import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from monitor.errors import Rejected
from monitor.records.chunks import Band, Pulses, Samples
from monitor.zeromq.wire import MAX_MESSAGE_BYTES, decode, encode

PULSES = {"version": 1, "kind": "pulses", "mjd": 57734, "seconds": 39743.0, "offset": 0}
PULSES |= {"period": 0.08939, "nbin": 64}
SAMPLES = PULSES | {"kind": "samples", "tsamp": 4e-05}
CHANNELS = SAMPLES | {"nchan": 2, "fch1": 1400, "foff": -0.5}
VALUES = np.arange(128, dtype="<f4")


def message(header, payload=None):
    return [b"", json.dumps(header).encode(), VALUES.tobytes() if payload is None else payload]


def test_both_kinds_decode_and_unknown_keys_are_ignored():
    pulses, samples = decode(message(PULSES | {"dish": [1]})), decode(message(SAMPLES))
    assert (pulses.mjd, pulses.seconds, pulses.period_s, samples.tsamp_s) == (
        57734,
        39743,
        0.08939,
        4e-5,
    )
    np.testing.assert_array_equal(pulses.flux, VALUES.reshape(2, 64))
    np.testing.assert_array_equal(samples.flux, VALUES)


@given(
    st.integers(0, 99_000),
    st.floats(0, 86400),
    st.integers(0, 2**53),
    st.floats(1e-3, 100),
    st.booleans(),
)
def test_a_chunk_survives_the_wire_exactly(mjd, seconds, offset, step_s, folded):
    kind, flux = (Pulses, VALUES.reshape(2, 64)) if folded else (Samples, VALUES)
    back = decode(encode(kind(mjd, seconds, offset, step_s, flux), "vela"))
    assert (type(back), back.mjd, back.seconds, back.offset, back.step_s) == (
        kind,
        mjd,
        seconds,
        offset,
        step_s,
    )
    np.testing.assert_array_equal(back.flux, flux)


def test_the_channel_varies_fastest_and_bytes_go_as_floats():
    chunk = decode(message(CHANNELS))
    assert (chunk.band, chunk.flux[1].tolist()) == (Band(2, 1400, -0.5), [2, 3])
    flux, band = VALUES.astype(np.uint8).reshape(1, 64, 2), Band(2, 700, 8, dedispersed=True)
    back = decode(encode(Pulses(57734, 0.0, 0, 0.09, flux, band), "vela"))
    assert (back.band, back.flux.tolist()) == (band, flux.tolist())


@pytest.mark.parametrize(
    ("frames", "reason", "words"),
    [
        (message(PULSES)[1:], "frames", "2 frames"),
        ([b"", b"[" * 10_000, b""], "header", "JSON"),
        ([b"", b" " * 20_000, b""], "size", "header"),
        ([b" " * 20_000, *message(PULSES)[1:]], "size", "topic"),
        (message(PULSES | {"version": 2}), "header", "version is 2"),
        (message(PULSES | {"kind": "pulse"}), "header", "kind is 'pulse'"),
        (message(PULSES | {"mjd": 57734.5}), "header", "whole"),
        (message(PULSES | {"offset": True}), "header", "offset"),
        (message(PULSES | {"period": float("nan")}), "header", "period"),
        (message(PULSES | {"nbin": 2**30}), "header", "nbin"),
        (message(PULSES | {"kind": "samples"}), "header", "no tsamp"),
        (message(SAMPLES | {"nchan": 2}), "header", "no fch1"),
        (message(CHANNELS | {"nchan": 32769}), "header", "1 to 32768"),
        (message(CHANNELS | {"fch1": 1.4e9}), "header", "fch1"),
        (message(CHANNELS | {"foff": 0}), "header", "foff is 0"),
        (message(CHANNELS | {"foff": -1400}), "header", "foff"),
        (message(CHANNELS | {"nchan": 3}), "values", "whole rows of 3"),
        (message(PULSES, b"1234"), "values", "whole rows of 64"),
        (message(SAMPLES, b""), "values", "0 bytes"),
    ],
)
def test_a_bad_message_is_rejected_with_its_cause(frames, reason, words):
    with pytest.raises(Rejected, match=words) as caught:
        decode(frames)
    assert caught.value.reason == reason


@pytest.mark.parametrize("mark", [True, 1, 1.0, -1, "true", "1", "YES", "test", [], {"by": "me"}])
def test_any_mark_of_simulated_data_is_honoured(mark):
    for header in (PULSES, SAMPLES):
        assert decode(message(header | {"simulated": mark})).simulated is True


@pytest.mark.parametrize("mark", [None, False, 0, 0.0, "", "0", "false", "FALSE", "no", "No"])
def test_only_a_plain_no_or_no_mark_is_real_data(mark):
    assert decode(message(PULSES | {"simulated": mark})).simulated is False
    assert decode(message(PULSES)).simulated is False


@pytest.mark.parametrize(("lead", "shared"), [(0, True), (1, False)])
def test_values_are_copied_only_if_the_kernels_could_not_take_them(lead, shared):
    frame = memoryview(bytearray(lead) + VALUES.tobytes())[lead:]
    flux = decode(message(SAMPLES, frame)).flux
    assert (np.shares_memory(flux, frame), flux.flags.behaved) == (shared, True)
    assert decode(message(SAMPLES)).flux.flags.behaved


def test_too_large_a_message_is_rejected():
    with pytest.raises(Rejected, match="over"):
        decode(message(SAMPLES, bytes(MAX_MESSAGE_BYTES + 4)))


ANY_JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.just(10**400), st.lists
)
KEYS = st.sampled_from([*SAMPLES, "nchan", "fch1", "foff", "dedispersed"])
MUTATED = st.builds(
    lambda a, b: message(a | b),
    st.sampled_from([PULSES, SAMPLES, CHANNELS]),
    st.dictionaries(KEYS, ANY_JSON, max_size=2),
)


@given(MUTATED | st.lists(st.binary(), max_size=4))
def test_any_message_gives_a_sound_chunk_or_a_short_rejection(frames):
    try:
        chunk = decode(frames)
    except Rejected as error:
        sound = str(error).isprintable() and len(str(error)) < 200
    else:
        sound = (
            chunk.flux.size
            and chunk.offset >= 0
            and 0 < chunk.step_s * abs(chunk.seconds + 1e6) < np.inf
        )
    assert sound


def test_gated_rows_keep_the_width_of_their_bins():
    gated = Pulses(57734, 0.0, 0, 0.08939, VALUES.reshape(4, 32), tsamp_s=1e-4)
    assert decode(encode(gated, "vela")).tsamp_s == 1e-4
    assert decode(message(PULSES | {"tsamp": 1e-4})).tsamp_s is None
    assert decode(message(PULSES | {"gated_tsamp": 0.08939 / 64})).tsamp_s is None
    with pytest.raises(Rejected, match="longer than the period"):
        decode(message(PULSES | {"gated_tsamp": 0.01}))
