"""A real daemon in a process of its own, and a sender that shares no code with the product."""

import io
import json
import logging
import re
import subprocess
import sys
import time
import urllib.error
import urllib.request
from contextlib import contextmanager, redirect_stderr, redirect_stdout

import numpy as np
import zmq
from prometheus_client.parser import text_string_to_metric_families

from monitor.commands import main

COMMAND = [sys.executable, "-m", "monitor"]
_SETTINGS = (
    "ingest.endpoint=tcp://127.0.0.1:*",
    "ingest.socket=pull",
    "ingest.bind=true",
    "http.listen=127.0.0.1:0",
    "follow_up.enabled=false",
)
_LATER_SETTINGS = ("follow_up.solve=false",)
"""The first release, which the benchmarks start too, does not know these."""
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def in_process(*words):
    """The command line, without the cost of a process: its status, its output and its errors."""
    log, said, warned = logging.getLogger("monitor"), io.StringIO(), io.StringIO()
    handlers, propagate, level = log.handlers, log.propagate, log.level
    try:
        with redirect_stdout(said), redirect_stderr(warned):
            return main([*map(str, words)]), said.getvalue(), warned.getvalue()
    finally:
        log.handlers, log.propagate = handlers, propagate
        log.setLevel(level)


def wait_for(condition, timeout_s=120):
    """Return the first true value. The limit is for a hang, and measures nothing."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)
    return value


def frames_of(chunk):
    header = {"version": 1, "mjd": chunk.mjd, "seconds": chunk.seconds, "offset": chunk.offset}
    if chunk.flux.ndim == 2:
        header |= {"kind": "pulses", "period": chunk.period_s, "nbin": chunk.flux.shape[1]}
    else:
        header |= {"kind": "samples", "tsamp": chunk.tsamp_s}
    header |= {"simulated": True} if chunk.simulated else {}
    header |= {"source": chunk.source} if chunk.source else {}
    return [b"vela", json.dumps(header).encode(), np.asarray(chunk.flux, "<f4").tobytes()]


class Daemon:
    """Unless told otherwise it listens with PULL, at `endpoint`, and serves at `url`."""

    def __init__(
        self, out, log, overrides, flags=(), later=_LATER_SETTINGS, command="run", **options
    ):
        self.out, self._log = out, log
        words = [word for each in (*_SETTINGS, *later, *overrides) for word in ("--set", each)]
        words += flags
        with log.open("w") as file:
            self.process = subprocess.Popen(
                [*COMMAND, command, "--out", str(out), *words], stdout=file, stderr=file, **options
            )

    def wait_until_up(self):
        def said():
            assert self.process.poll() is None, self.log
            return re.search(r"(?s)Watching .*? at (.+?) \(.*?(http://[^/\s]+)", self.log)

        self.endpoint, self.url = wait_for(said).groups()

    @property
    def log(self):
        return self._log.read_text()

    def get(self, path):
        """The status and the text."""
        try:
            with _DIRECT.open(self.url + path, timeout=30) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()

    def metric(self, name, **labels):
        """The sum over the labels that are not given. The prefix may be left off the name."""
        samples = [
            sample
            for family in text_string_to_metric_families(self.get("/metrics")[1])
            for sample in family.samples
            if sample.name in (name, f"glitch_monitor_{name}")
        ]
        assert samples, f"no metric {name}"
        return sum(s.value for s in samples if labels.items() <= s.labels.items())

    @contextmanager
    def pusher(self):
        with zmq.Context() as context, context.socket(zmq.PUSH) as socket:
            socket.linger = socket.sndtimeo = 60_000
            socket.connect(self.endpoint)
            yield socket

    def push(self, messages):
        """Send chunks, or lists of frames, and wait until the daemon has received them all."""
        count = self.metric("messages_total")
        with self.pusher() as socket:
            for message in messages:
                socket.send_multipart(message if isinstance(message, list) else frames_of(message))
                count += 1
        wait_for(lambda: self.metric("messages_total") >= count)

    def stop(self):
        self.process.terminate()
        assert self.process.wait(60) == 0, self.log
        assert "Traceback" not in self.log, self.log

    def kill(self):
        self.process.kill()
        self.process.wait()
