"""Transpose arrays of 4-byte words, several times as fast as NumPy does."""

from monitor.jit import lean_kernel
from monitor.jit.shuffle import SIDE, Words, transpose_square


@lean_kernel
def transpose(source: Words, first: int, count: int, target: Words) -> None:
    """Set target[j, i] = source[i, first + j] for `count` columns. Both arrays are in C order."""
    rows = len(source)
    if min(rows, count) < SIDE:
        for j in range(count):
            for i in range(rows):
                target[j, i] = source[i, first + j]
        return
    for top in range(0, rows, SIDE):
        for left in range(0, count, SIDE):
            # The last squares overlap their neighbours, so that none passes an edge.
            i = min(top, rows - SIDE)
            j = min(left, count - SIDE)
            transpose_square(source, (i, first + j), target, (j, i))
