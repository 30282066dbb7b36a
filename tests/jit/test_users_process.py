"""A user's own numba code, in a process that has also imported and used the monitor."""

import subprocess
import sys

# The monitor comes first, since numba looks for BLAS only once.
SCRIPT = """
import collections
import pickle

import numba
import numpy as np
import pytest

import monitor
from monitor.shapelet.quadrature import fit_window
from tests.shapelet.windows import simulated

monitor.replay
fit_window(*simulated("vela", 25))

matrix = np.random.default_rng(0).normal(size=(5, 5))
for function, arguments in [
    (lambda a, b: np.dot(a, b), (matrix, matrix)),
    (lambda a, b: np.convolve(a, b), matrix[:2]),
    (lambda a, b: np.correlate(a, b), matrix[:2]),
    (lambda a: np.cov(a), (matrix,)),
    (lambda a, b: np.linalg.solve(a, b), (matrix, matrix[0])),
]:
    np.testing.assert_allclose(numba.njit(function)(*arguments), function(*arguments))
assert numba.np.arraymath._HAVE_BLAS

# numba unpickles constants to return an array or a named tuple, and to raise an exception.
Pair = collections.namedtuple("Pair", "values count")


@numba.njit
def zeros(count):
    if count < 0:
        raise ValueError("negative")
    return Pair(np.zeros(count), count)


first, second = zeros(3), zeros(3)
first.values[:] = 1
assert type(second) is Pair and second.values.tolist() == [0, 0, 0]
for _ in range(2):
    with pytest.raises(ValueError, match="negative"):
        zeros(-1)
constant = 1, pickle.dumps([]), b"hash"
unpickle = numba.core.serialize._numba_unpickle
assert unpickle(*constant) is unpickle.__wrapped__(*constant) is unpickle.__wrapped__(*constant)

listeners = [each for kind in numba.core.event._registered.values() for each in kind]
assert not [each for each in listeners if type(each).__module__.startswith("monitor")]
"""


def test_a_users_numba_code_works_as_it_would_without_us(request):
    command = [sys.executable, "-c", SCRIPT]
    root = request.config.rootpath
    done = subprocess.run(command, capture_output=True, text=True, cwd=root, timeout=600)
    assert (done.returncode, done.stderr) == (0, "")
