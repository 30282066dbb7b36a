import numpy as np
import pytest

from monitor.formats.base.files import Buffers


def test_memory_is_lent_again_once_its_chunk_is_gone():
    buffers = Buffers()
    address = buffers.empty((40, 8), np.float32).ctypes.data
    other = np.empty(40 * 8 * 4 + 64, np.uint8)  # It would get that memory, had it been freed.
    assert buffers.empty((30, 8), np.float32).ctypes.data == address != other.ctypes.data
    assert address % 64 == 0


@pytest.mark.parametrize(
    "part",
    [lambda x: x[3], lambda x: x.T[1:].view("u4"), lambda x: x[:, 0].reshape(2, -1), memoryview],
)
def test_any_part_of_a_chunk_keeps_it_from_being_lent(part):
    buffers = Buffers()
    chunk = buffers.empty((40, 8), np.float32)
    chunk[:] = 0
    kept = part(chunk)
    del chunk
    buffers.empty((40, 8), np.float32)[:] = 1
    assert not np.any(kept)
