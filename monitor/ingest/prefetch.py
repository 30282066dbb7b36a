"""Asking for memory before it is needed, where reads are too scattered to be foreseen."""

from typing import TYPE_CHECKING, Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from monitor.jit import emit_prefetch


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
