"""Check the Python API's arguments, so that a wrong type raises an InputError that names it."""

import math
import os
import reprlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from monitor.errors import InputError


def _refusal(name: str, wanted: str, given: object) -> InputError:
    return InputError(f"{name} should be {wanted}, not {reprlib.repr(given)}")


@contextmanager
def refusing(name: str, wanted: str, given: object) -> Iterator[None]:
    """Turn a failure to convert an argument into an InputError that names it."""
    try:
        yield
    except (TypeError, ValueError):
        raise _refusal(name, wanted, given) from None


def check_numbers(**arguments: Any) -> None:
    """Refuse any argument that is neither None nor a finite number."""
    for name, given in arguments.items():
        with refusing(name, "a number", given):
            if given is not None and not math.isfinite(given):
                raise _refusal(name, "finite", given)


def check_types(kind: type, wanted: str, **arguments: object) -> None:
    """Refuse any argument that is neither None nor of this kind."""
    for name, given in arguments.items():
        if given is not None and not isinstance(given, kind):
            raise _refusal(name, wanted, given)


def path_of(name: str, given: object, wanted: str = "a path") -> Path:
    if not isinstance(given, str | os.PathLike):
        raise _refusal(name, wanted, given)
    return Path(given)
