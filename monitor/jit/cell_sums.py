"""Sum the prefilter's bins into cells, with vector instructions that numba would not choose.

This is the one loop that touches every byte. LLVM vectorises along a loop, and this needs a sum
across each vector as well. With plain numba in its place, the prefilter takes about 1.6 times as
long on rows of 8192 bins.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from monitor.jit.lanes import call_llvm

_FLOAT = ir.FloatType()
_INT = ir.IntType(32)
_FAST = ("reassoc", "contract")
# Memory is asked for this far ahead, so that it arrives while the filters are at work.
_AHEAD_BINS = 8192


def _sum_cells(typing: Any, flux: Any, pivot: Any, scale: Any, cells: Any, length: Any) -> Any:
    if not isinstance(length, types.IntegerLiteral):
        return None
    lanes = length.literal_value
    vector = ir.VectorType(_FLOAT, lanes)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def spread(value: Any) -> Any:
            first = builder.insert_element(vector(None), value, _INT(0))
            return builder.shuffle_vector(first, first, ir.VectorType(_INT, lanes)(None))

        def across(values: Any) -> Any:
            name = f"vector.reduce.fadd.v{lanes}f32"
            return call_llvm(builder, name, _FLOAT, _FLOAT(-0.0), values, fastmath=_FAST)

        source = context.make_array(flux)(context, builder, arguments[0])
        target = context.make_array(cells)(context, builder, arguments[3])
        pivots = spread(arguments[1])
        scales = spread(arguments[2])
        squares = cgutils.alloca_once_value(builder, vector(None))
        with cgutils.for_range(builder, target.nitems) as loop:
            start = builder.gep(source.data, [builder.mul(loop.index, loop.index.type(lanes))])
            ahead = builder.gep(start, [_INT(_AHEAD_BINS)])
            # The three numbers ask for data that is to be read, in the second-level cache.
            call_llvm(builder, "prefetch.p0", ir.VoidType(), ahead, *map(_INT, (0, 2, 1)))
            values = builder.load(builder.bitcast(start, vector.as_pointer()), align=4)
            values = builder.fmul(builder.fsub(values, pivots), scales)
            builder.store(
                builder.fadd(builder.load(squares), builder.fmul(values, values)), squares
            )
            builder.store(across(values), builder.gep(target.data, [loop.index]))
        return across(builder.load(squares))

    return types.float32(flux, types.float32, types.float32, cells, length), generate


if TYPE_CHECKING:

    def sum_cells(
        flux: NDArray[np.float32],
        pivot: np.float32,
        scale: np.float32,
        cells: NDArray[np.float32],
        length: int,
    ) -> np.float32:
        """With x = (flux - pivot) scale, fill each cell with a sum of x, and return sum(x^2).

        Both arrays are contiguous, and `length`, the bins in a cell, is a literal.
        """

else:
    sum_cells = intrinsic(prefer_literal=True)(_sum_cells)
