"""Find MultiNest's library, and hand it to PyMultiNest."""

import contextlib
import ctypes
import importlib
import importlib.util
import io
import os
import sys
from pathlib import Path

from monitor.errors import InputError

_LIBRARY = "libmultinest.dylib" if sys.platform == "darwin" else "libmultinest.so"
_GET_EXTRA = "run `pip install 'glitch-monitor[multinest]'`"
_GET_LIBRARY = (
    "run `conda install -c conda-forge multinest` and keep that environment active, or build "
    "https://github.com/JohannesBuchner/MultiNest and put its lib folder in LD_LIBRARY_PATH"
)
_OTHERWISE = "or use the sampler dynesty"


def require_multinest() -> None:
    """Import bilby's plugin for MultiNest, or raise an InputError that names what is missing."""
    if "pymultinest_bilby.plugin" in sys.modules:
        return
    has_extra = all(map(importlib.util.find_spec, ("pymultinest", "pymultinest_bilby")))
    lacks = [] if has_extra else ["the multinest extra"]
    steps = [] if has_extra else [_GET_EXTRA]
    if (library := _load_library()) is None:
        lacks.append("MultiNest's library (non-commercial licence)")
        steps.append(_GET_LIBRARY)
    if library is None or not has_extra:
        raise InputError(
            f"pymultinest lacks {' and '.join(lacks)}; {', then '.join(steps)}; {_OTHERWISE}"
        )
    try:
        _import_with(library)
    except (ImportError, SystemExit) as error:
        raise InputError(
            f"PyMultiNest is installed but fails to import ({error!r}); {_GET_EXTRA} again, "
            f"{_OTHERWISE}"
        ) from None


def _load_library() -> ctypes.CDLL | None:
    """Load MultiNest from the system's path, the active conda environment or Python's own prefix.

    Return None if it is in none of them.
    """
    prefixes = filter(None, [os.environ.get("CONDA_PREFIX"), sys.prefix, sys.base_prefix])
    paths = [Path(prefix, "lib", _LIBRARY) for prefix in prefixes]
    faults = []
    for place in (_LIBRARY, *map(str, filter(os.path.lexists, paths))):
        try:
            return ctypes.CDLL(place)
        except OSError as error:
            absent = str(error).startswith((f"{_LIBRARY}: cannot open", f"dlopen({_LIBRARY}"))
            if not absent:
                faults.append(
                    f"{place} is there but fails to load ({' '.join(str(error).split())})"
                )
    if faults:
        raise InputError(f"MultiNest's {faults[0]}; to replace it, {_GET_LIBRARY}; {_OTHERWISE}")
    return None


def _import_with(library: ctypes.CDLL) -> None:
    """Import PyMultiNest so that it uses this library.

    PyMultiNest asks for the library by its bare name as it is imported, and takes no path. The
    system read LD_LIBRARY_PATH when the process began, so it is too late to add to that.
    """

    def load(name: str | None) -> ctypes.CDLL:
        return library if name is None or Path(name).name == _LIBRARY else ctypes.CDLL(name)

    vars(ctypes.cdll)["LoadLibrary"] = load
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            importlib.import_module("pymultinest_bilby.plugin")
    finally:
        del vars(ctypes.cdll)["LoadLibrary"]
