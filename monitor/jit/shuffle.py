"""Transpose a square of words by the vector shuffles that LLVM does not find for itself.

With the best plain loop in its place, a filterbank takes about a fifth longer from file to store.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

Words = NDArray[np.uint32]

SIDE = 16
"""A square is this many words on a side, which is one cache line."""
_LINE = ir.VectorType(ir.IntType(32), SIDE)
_ZIPPED = [lane // 2 + SIDE * (lane % 2) for lane in range(2 * SIDE)]


def _transpose_square(typing: Any, source: Any, corner: Any, target: Any, new_corner: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def lines(kind: Any, array: Any, corner: Any) -> list[Any]:
            array = context.make_array(kind)(context, builder, array)
            corner, shape = (cgutils.unpack_tuple(builder, x) for x in (corner, array.shape))
            starts = [cgutils.get_item_pointer(context, builder, kind, array, corner)]
            while len(starts) < SIDE:
                starts.append(builder.gep(starts[-1], shape[1:]))
            return [builder.bitcast(start, _LINE.as_pointer()) for start in starts]

        square = [builder.load(line, align=1) for line in lines(source, *arguments[:2])]
        # A perfect shuffle moves one bit of a word's row number into its column number.
        for _ in range(SIDE.bit_length() - 1):
            square = [
                builder.shuffle_vector(upper, lower, _LINE(lanes))
                for upper, lower in zip(square[: SIDE // 2], square[SIDE // 2 :], strict=True)
                for lanes in (_ZIPPED[:SIDE], _ZIPPED[SIDE:])
            ]
        for words, line in zip(square, lines(target, *arguments[2:]), strict=True):
            builder.store(words, line, align=1)

    return types.none(source, corner, target, new_corner), generate


if TYPE_CHECKING:

    def transpose_square(
        source: Words, corner: tuple[int, int], target: Words, new_corner: tuple[int, int]
    ) -> None:
        """Copy a square of the source to the target, transposed. No bounds are checked."""

else:
    transpose_square = intrinsic(_transpose_square)
