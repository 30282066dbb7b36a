"""Call a slow function in a child process that has the lowest priority and ends with the daemon.

The call and its answer pass as pickles through a fresh, private folder, in which the child runs
this module.
"""

import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from monitor.errors import InputError

Result = TypeVar("Result")

_POLL_S = 0.1
_CALL = Path("call.pickle")
_ANSWER = Path("answer.pickle")


class NoAnswer(Exception):
    """A child ended without an answer."""

    def __init__(self, status: int | None) -> None:
        self.status = status
        """This is the child's exit status, or None if it had to be ended."""


def call_in_child(
    function: Callable[[], Result], time_limit_s: float, closing: threading.Event
) -> Result:
    """Return the function's result, or raise its InputError.

    Raise NoAnswer if the child fails in any other way, its time runs out, or `closing` is set.
    """
    with tempfile.TemporaryDirectory(prefix="gm-", ignore_cleanup_errors=True) as name:
        folder = Path(name)
        (folder / _CALL).write_bytes(pickle.dumps(function))
        status = _run_child(folder, time_limit_s, closing)
        if status != 0 or not (folder / _ANSWER).exists():
            raise NoAnswer(status)
        answer: Result | InputError = pickle.loads((folder / _ANSWER).read_bytes())
    if isinstance(answer, InputError):
        raise answer
    return answer


def _run_child(folder: Path, time_limit_s: float, closing: threading.Event) -> int | None:
    """Run a child in a folder. Return its exit status, or None if it had to be ended."""
    deadline_s = time.monotonic() + time_limit_s
    with subprocess.Popen(
        [sys.executable, "-m", __name__],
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


def _become_child() -> None:
    """Make this process give way to the daemon, and end when its standard input closes."""

    def end_with_parent() -> None:
        os.read(0, 1)
        os.killpg(0, signal.SIGKILL)

    os.nice(19)
    with suppress(OSError):  # If memory runs out, the kernel should kill this child first.
        Path("/proc/self/oom_score_adj").write_text("1000")
    threading.Thread(target=end_with_parent, daemon=True).start()


if __name__ == "__main__":
    _become_child()  # The call's imports take seconds, so they run at the child's low priority.
    try:
        answer = pickle.loads(_CALL.read_bytes())()
    except InputError as error:
        answer = InputError(str(error))  # A subclass may need arguments that a pickle would lose.
    _ANSWER.write_bytes(pickle.dumps(answer))
