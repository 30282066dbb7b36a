"""A real GNU Radio flowgraph, for the Python that has GNU Radio.

    python3 tests/ingest/flowgraph.py > tests/ingest/data/gnuradio.json

captures the fixtures: the messages that each kind of sink makes of a simulated ramp, 0 to 47.
With arguments, as JSON, it plays a file of float32 to a monitor.
"""

import json
import sys
import tempfile
import time

import numpy as np
import pmt
import zmq
from gnuradio import blocks, gr, zeromq


def tag(offset, key, value):
    return gr.python_to_tag([offset, pmt.intern(key), value, pmt.intern("radio")])


def rx_time(offset, whole_s, fraction_s):
    value = pmt.make_tuple(pmt.from_uint64(whole_s), pmt.from_double(fraction_s))
    return tag(offset, "rx_time", value)


def play(samples, endpoint, socket, pass_tags, key="", tags=(), rate_hz=1e6, most=8192):
    if socket == "sub":
        sink = zeromq.pub_sink(gr.sizeof_float, 1, endpoint, 100, pass_tags, -1, key)
    else:
        sink = zeromq.push_sink(gr.sizeof_float, 1, endpoint, 100, pass_tags)
    graph, source = gr.top_block(), blocks.vector_source_f(samples, False, 1, list(tags))
    graph.connect(source, blocks.throttle(gr.sizeof_float, rate_hz), sink)
    time.sleep(1)  # A subscriber must find the sink first.
    graph.run(most)
    time.sleep(0.5)


def capture(socket, pass_tags, key=""):
    others = [None, True, -3, 1 << 40, 1j, "text", [1, 2.5], {"gain": 3}, np.ones(2, np.float32)]
    tags = [
        tag(0, "rx_freq", pmt.from_double(1.4e9)),
        rx_time(0, 1_481_542_680, 0.25),
        *(tag(17, "other", pmt.to_pmt(value)) for value in others),
        rx_time(40, 1_481_542_680, 0.3),  # At 1 ms, an overflow has lost ten samples.
    ]
    with tempfile.TemporaryDirectory() as folder, zmq.Context() as context:
        endpoint, messages = f"ipc://{folder}/sink", []
        with context.socket(zmq.SUB if socket == "sub" else zmq.PULL) as receiver:
            if socket == "sub":
                receiver.subscribe("")
            receiver.connect(endpoint)
            receiver.poll(10)
            play(list(range(48)), endpoint, socket, pass_tags, key, tags, most=16)
            while receiver.poll(200):
                messages.append([frame.hex() for frame in receiver.recv_multipart()])
    return messages


if __name__ == "__main__" and len(sys.argv) > 1:
    options = json.loads(sys.argv[2])
    times = [rx_time(*each) for each in options.pop("rx_times")]
    play(np.fromfile(sys.argv[1], np.float32), tags=times, **options)
elif __name__ == "__main__":
    kinds = {
        "push": ("pull", False),
        "push with tags": ("pull", True),
        "pub": ("sub", False),
        "pub with key": ("sub", False, "vela"),
        "pub with key and tags": ("sub", True, "vela"),
    }
    captured = {name: capture(*kind) for name, kind in kinds.items()}
    print(json.dumps({"version": gr.version(), "sinks": captured}, indent=1))
