"""Emit instructions that numba has no word for: calls of LLVM's intrinsics, and prefetches."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils


def call_llvm(builder: Any, name: str, result: Any, *arguments: Any, **options: Any) -> Any:
    """Emit a call of the intrinsic `llvm.NAME`."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}")
    return builder.call(function, arguments, **options)


def emit_prefetch(builder: Any, address: Any) -> None:
    """Emit a prefetch of data that is to be read, into the second-level cache."""
    call_llvm(builder, "prefetch.p0", ir.VoidType(), address, *map(ir.IntType(32), (0, 2, 1)))
