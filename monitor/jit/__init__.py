"""Compile kernels with numba, all in one way.

`cache` keeps their machine code. `lanes`, `shuffle` and `cell_sums` hold all the hand-written LLVM.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import serialize
from numba.extending import overload, register_jitable
from numpy.typing import NDArray

from monitor.jit.cache import cache_for

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning, which
# fastmath=True would take from them: the vetoes depend on it.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
_ARITHMETIC = {"error_model": "numpy", "fastmath": _FAST_MATH}


def kernel(function: Function) -> Function:
    """Compile a function at its first call, and keep the machine code for later processes.

    A kernel that Python calls must not return a NamedTuple inside a tuple. Making the NamedTuple
    runs Python, where Ctrl-C may be raised, and numba then fails with a SystemError.
    """
    return _compiled(function, _nrt=True)


def lean_kernel(function: Function) -> Function:
    """Compile a kernel that allocates nothing, and so need not count references to its arrays.

    The counting is slow: it is atomic, and is done for each array of a tuple at each call and each
    slice.
    """
    return _compiled(function, _nrt=False)


def inlined(function: Function) -> Function:
    """Leave a function as plain Python, but compile it into each kernel that calls it."""
    return cast(Function, register_jitable(_nrt=False, forceinline=True, **_ARITHMETIC)(function))


def itemsize(array: NDArray[Any]) -> int:
    """Return the bytes in one item, as a constant, so that a kernel drops code for other types."""
    return array.itemsize


@overload(itemsize, jit_options={"forceinline": True})  # type: ignore[untyped-decorator]
def _constant_itemsize(array: NDArray[Any]) -> Callable[[NDArray[Any]], int]:
    size = array.dtype.bitwidth // 8  # type: ignore[attr-defined]

    def constant(array: NDArray[Any]) -> int:
        return int(size)

    return constant


def _compiled(function: Function, **options: Any) -> Function:
    options |= _ARITHMETIC | {"nogil": True, "no_cfunc_wrapper": True}
    dispatcher = numba.njit(function, **options)
    # `cache=True` would set this attribute to numba's own cache.
    dispatcher._cache = cache_for(function)
    return cast(Function, dispatcher)


# This is our one change to numba. A kernel calls this function to return an array, and the process
# crashes if Ctrl-C is raised within it. `functools.cache` answers without running Python, so the
# signal waits until the kernel has returned. A user's own numba code cannot tell the difference, as
# numba already keeps every answer of this function for the life of the process.
serialize._numba_unpickle = functools.cache(serialize._numba_unpickle)
