"""The first release, run beside today's code so that a gain is a ratio within one run."""

import os
import pickle
import subprocess
import sys
import tarfile
from collections.abc import Callable
from io import BytesIO
from pathlib import Path

COMMIT = "4f2ce18"
_ROOT = Path(__file__).parent.parent
# It is kept from run to run, as its kernels take a minute to compile.
_TREE = _ROOT / f".venv/release-{COMMIT}"
_SERVE = """
import pickle, sys, time
requests, answers, sys.stdout = sys.stdin.buffer, sys.stdout, sys.stderr
work = pickle.load(requests)
while requests.read(1):
    began_s = time.process_time()
    work()
    print(time.process_time() - began_s, file=answers, flush=True)
"""


class Released:
    """Does some work with the `monitor` of that commit, in a process that waits for its turn.

    The work is pickled, so it is a function of `benchmarks.works`, or a `partial` of one.
    """

    def __init__(self, work: Callable[[], object]) -> None:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        command = [sys.executable, "-c", _SERVE]
        self._process = subprocess.Popen(command, env=environment(), **pipes)
        pickle.dump(work, self._process.stdin)

    def cpu_seconds(self) -> float:
        self._process.stdin.write(b".")
        self._process.stdin.flush()
        return float(self._process.stdout.readline())


def environment() -> dict[str, str]:
    """One in which Python finds that commit's `monitor`."""
    return os.environ | {"PYTHONPATH": f"{_unpacked()}{os.pathsep}{_ROOT}", "PYTHONSAFEPATH": "1"}


def _unpacked() -> Path:
    if not _TREE.exists():
        found = subprocess.run(
            ["git", "archive", COMMIT, "monitor"], cwd=_ROOT, capture_output=True
        )
        if found.returncode:
            sys.exit(
                f"this benchmark needs commit {COMMIT}; run it in a clone with all its history"
            )
        with tarfile.open(fileobj=BytesIO(found.stdout)) as archive:
            archive.extractall(draft := _TREE.with_suffix(".draft"))
        draft.rename(_TREE)
    return _TREE
