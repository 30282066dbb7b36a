"""Run the user's own program once for each notice, which it reads from its standard input."""

import logging
import os
import re
import shutil
import signal
import subprocess
import threading
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from typing import IO

from monitor.errors import InputError
from monitor.notify.channels.transport import Encoder, Transport, Undelivered
from monitor.store.rows import Delivery

log = logging.getLogger(__name__)

# The program's errors are read no faster than this, so that a flood costs the daemon nothing.
_READ_BYTES = 1 << 16
_READ_INTERVAL_S = 0.01
_LAST_READ_S = 0.2
_MOST_QUOTED_CHARACTERS = 200
_PROXY = r"(?i)(https?|all)_proxy"


class Program(Transport):
    def __init__(self, command: Sequence[str], encode: Encoder, limit_s: float) -> None:
        if not shutil.which(command[0]):
            cause = "is not executable" if os.path.lexists(command[0]) else "was not found"
            raise InputError(f"the program {command[0]} {cause}")
        self._command = command
        self._encode = encode
        self._limit_s = limit_s
        self._running: set[int] = set()
        self._logged = ""

    def send(self, delivery: Delivery) -> None:
        began_s = time.monotonic()
        try:
            status, errors = self._run(self._encode(delivery.notice) + b"\n")
        except OSError as error:
            raise Undelivered(f"the program could not be started: {error.strerror}") from None
        if not status:
            return
        self._log_last_line(errors)
        if time.monotonic() >= began_s + self._limit_s:
            raise Undelivered(f"the program was ended after {self._limit_s:g} s")
        how = f"with status {status}" if status > 0 else f"by signal {-status}"
        raise Undelivered(f"the program ended {how}")

    def close(self) -> None:
        for group in self._running.copy():
            _kill(group)

    def _run(self, notice: bytes) -> tuple[int, bytes]:
        """Run the program to its end or its time limit. Return its status and its last errors."""
        process = subprocess.Popen(
            self._command,
            bufsize=0,
            env=_without_secrets(),
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            start_new_session=True,
        )
        assert process.stdin
        self._running.add(process.pid)
        timer = threading.Timer(self._limit_s, _kill, [process.pid])
        timer.daemon = True
        timer.start()
        errors: deque[bytes] = deque(maxlen=2)
        reader = threading.Thread(target=_drain, args=(process.stderr, errors), daemon=True)
        reader.start()
        with suppress(BrokenPipeError), process.stdin:  # A program need not read its input.
            process.stdin.write(notice)
        status = process.wait()
        timer.cancel()
        self._running.discard(process.pid)
        if status == -signal.SIGKILL:
            _reap_orphans(process.pid)
        reader.join(_LAST_READ_S)
        return status, b"".join(errors.copy())

    def _log_last_line(self, errors: bytes) -> None:
        """Log why the program failed, in its own words, which the status page never shows."""
        line = errors.decode(errors="replace").strip().rpartition("\n")[2]
        line = " ".join("URL" if "://" in word else word for word in line.split())
        if line and line != self._logged:
            log.warning("%s said: %r", self._command[0], line[:_MOST_QUOTED_CHARACTERS])
        self._logged = line


def _without_secrets() -> dict[str, str]:
    """Return the environment without systemd's socket or any URL but a proxy's.

    Every channel's secret is a URL, and the environment may hold those of channels not in use.
    """
    return {
        name: value
        for name, value in os.environ.items()
        if name != "NOTIFY_SOCKET" and ("://" not in value or re.fullmatch(_PROXY, name))
    }


def _drain(stream: IO[bytes], latest: deque[bytes]) -> None:
    with stream:
        while data := stream.read(_READ_BYTES):
            latest.append(data)
            time.sleep(_READ_INTERVAL_S)


def _kill(group: int) -> None:
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(group, signal.SIGKILL)


def _reap_orphans(group: int) -> None:
    """Wait for a killed program's children, which become ours if we are a container's process 1."""
    with suppress(ChildProcessError):
        while True:
            os.waitpid(-group, 0)
