"""The one way in which kernels are compiled."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

log = logging.getLogger(__name__)

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning, which
# fastmath=True would take from them: the vetoes depend on it.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}


def kernel(function: Function) -> Function:
    """Compile with numba at the first call, and keep the machine code for later processes."""
    options = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": _FAST_MATH,
        "no_cfunc_wrapper": True,
    }
    try:
        return cast(Function, numba.njit(function, cache=True, **options))
    except RuntimeError:  # No folder can be written, as in a read-only install with no home.
        return cast(Function, numba.njit(function, **options))


class _SayCompiling(event.Listener):  # type: ignore[misc]
    said = False

    def on_start(self, compilation: Any) -> None:
        if not self.said and compilation.data["dispatcher"].__module__.startswith("monitor."):
            self.said = True
            log.info("Compiling for this machine; later runs will start at once.")

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _SayCompiling())
