"""Instructions that numba has no word for: calls of LLVM's intrinsics, and prefetching."""

from typing import TYPE_CHECKING, Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray


def call_llvm(builder: Any, name: str, result: Any, *arguments: Any, **options: Any) -> Any:
    """Emit a call of the intrinsic `llvm.NAME`."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}")
    return builder.call(function, arguments, **options)


def emit_prefetch(builder: Any, address: Any) -> None:
    """Of data that is to be read, into the second-level cache."""
    call_llvm(builder, "prefetch.p0", ir.VoidType(), address, *map(ir.IntType(32), (0, 2, 1)))


def _prefetch(typing: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        place = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        emit_prefetch(builder, place)

    return types.none(array, types.int64), generate


if TYPE_CHECKING:

    def prefetch(array: NDArray[Any], index: int) -> None:
        """The cache line of a flat index. It is harmless past the array's end."""

else:
    prefetch = intrinsic(_prefetch)
