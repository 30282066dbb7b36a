import subprocess
import sys

# Nearly every signal comes within a kernel, and so is raised as that returns its arrays.
INTERRUPTED = """
import signal
from monitor.shapelet.quadrature import fit_window
from tests.shapelet.windows import simulated

window, heard = simulated("vela", 25), 0
fit_window(*window)
signal.signal(signal.SIGALRM, signal.default_int_handler)
for step in range(100):
    try:
        signal.setitimer(signal.ITIMER_REAL, 1e-3 + 2e-5 * step)
        while True:
            fit_window(*window)
    except KeyboardInterrupt:
        heard += 1
print(heard)
"""


def test_ctrl_c_in_a_kernel_that_returns_arrays_is_only_ctrl_c(request):
    command, root = [sys.executable, "-c", INTERRUPTED], request.config.rootpath
    done = subprocess.run(command, capture_output=True, text=True, cwd=root, timeout=300)
    assert (done.returncode, done.stdout) == (0, "100\n"), done.stderr
