"""Watch the Vela pulsar's single pulses, and give early warning of a glitch.

The public Python API is what `__all__` lists here. Every module below this one is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from monitor.api import (
        Evidence,
        InputError,
        PulseStack,
        bayes_factor,
        fit,
        load_fits,
        load_table,
        read_pulses,
        replay,
        solve,
    )

__all__ = [
    "Evidence",
    "InputError",
    "PulseStack",
    "__version__",
    "bayes_factor",
    "fit",
    "load_fits",
    "load_table",
    "read_pulses",
    "replay",
    "solve",
]

__version__ = "0.10.0"


def __getattr__(name: str) -> Any:
    """Import the API on first use, so that `glitch-monitor --help` does not wait for numba."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module("monitor.api"), name)


def __dir__() -> list[str]:
    return __all__
