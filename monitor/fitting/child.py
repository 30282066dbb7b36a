"""Run slow work in a child process that has the lowest priority and ends with the daemon."""

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

_POLL_S = 0.1


def run_child(
    words: Sequence[str], folder: Path, time_limit_s: float, closing: threading.Event
) -> int | None:
    """Run `python -m WORDS` in a folder. Return its exit status, or None if it had to be ended."""
    deadline_s = time.monotonic() + time_limit_s
    with subprocess.Popen(
        [sys.executable, "-m", *words],
        cwd=folder,
        # A daemon may have no home, and bilby's plotting library wants a folder to write in.
        env={"MPLCONFIGDIR": str(folder), **os.environ},
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    ) as child:
        while child.poll() is None and time.monotonic() < deadline_s:
            if closing.wait(_POLL_S):
                break
        status = child.poll()
        with suppress(ProcessLookupError):
            os.killpg(child.pid, signal.SIGKILL)
    return status


def become_child() -> None:
    """Make this process give way to the daemon, and end when its standard input closes."""

    def end_with_parent() -> None:
        os.read(0, 1)
        os.killpg(0, signal.SIGKILL)

    os.nice(19)
    with suppress(OSError):  # If memory runs out, the kernel should kill this child first.
        Path("/proc/self/oom_score_adj").write_text("1000")
    threading.Thread(target=end_with_parent, daemon=True).start()
