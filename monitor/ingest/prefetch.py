"""Asking for memory before it is needed, where reads are too scattered to be foreseen."""

from typing import TYPE_CHECKING, Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

_INT = ir.IntType(32)


def _prefetch(typing: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        place = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [place.type, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [place, _INT(0), _INT(2), _INT(1)])

    return types.none(array, types.int64), generate


if TYPE_CHECKING:

    def prefetch(array: NDArray[Any], index: int) -> None:
        """The cache line of a flat index. It is harmless past the array's end."""

else:
    prefetch = intrinsic(_prefetch)
