import subprocess
import sys

import pytest

# Nearly every signal comes within a kernel, and so is raised as that returns its arrays.
INTERRUPTED = """
import signal
{}
work()
heard = 0
signal.signal(signal.SIGALRM, signal.default_int_handler)
for step in range(100):
    try:
        signal.setitimer(signal.ITIMER_REAL, 1e-3 + 2e-5 * step)
        while True:
            work()
    except KeyboardInterrupt:
        heard += 1
print(heard)
"""
WORKS = {
    "quadrature": """
from monitor.shapelet.quadrature import fit_window
from tests.shapelet.windows import simulated
window = simulated("vela", 25)
work = lambda: fit_window(*window)
""",
    "spin model": """
from tests.timing.streams import Watch, timed
rows, _ = timed(100, seed=0)
work = lambda: Watch().feed(rows)
""",
}


@pytest.mark.parametrize("work", WORKS.values(), ids=WORKS)
def test_ctrl_c_in_a_kernel_that_returns_arrays_is_only_ctrl_c(request, work):
    command, root = [sys.executable, "-c", INTERRUPTED.format(work)], request.config.rootpath
    done = subprocess.run(command, capture_output=True, text=True, cwd=root, timeout=300)
    assert (done.returncode, done.stdout) == (0, "100\n"), done.stderr
