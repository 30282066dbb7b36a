"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning, which
# fastmath=True would take from them: the vetoes depend on it.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}


def kernel(function: Function) -> Function:
    """Compile with numba at the first call, and keep the machine code for later processes."""
    options = {"nogil": True, "error_model": "numpy", "fastmath": _FAST_MATH}
    return cast(Function, numba.njit(function, cache=True, **options))
