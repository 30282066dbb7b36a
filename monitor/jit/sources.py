"""Find the source files that go into the kernels: their own, and all of ours that they import.

Callees, constants and dtypes all reach a kernel by import, and so does this package. The kernels
share one digest, and so are all compiled again together. A kernel that is linked with callees from
an earlier compilation rounds differently, so an upgrade would not match a fresh install.
"""

import functools
import hashlib
import re
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
# Parsing these files would slow every start. A test holds the pattern to the real imports.
_IMPORT = re.compile(rb"\n *(?:from|import) monitor\b([\w.]*)(?: import (\([^)]*|.*))?")


@functools.cache
def kernel_sources() -> frozenset[Path]:
    """Return our files that use this package, and all of ours that they import, directly or not."""
    found: set[Path] = set()
    modules = _PACKAGE.rglob("[!.]*.py")
    waiting = {path for path in modules if b"monitor.jit" in path.read_bytes()}
    while waiting:
        found |= waiting
        waiting = {imported for each in waiting for imported in _read(each)[1]} - found
    return frozenset(found)


@functools.cache
def digest_of_sources(path: Path) -> bytes:
    """Return a digest of `kernel_sources` and a kernel's own file, which may be a benchmark's."""
    digests = sorted(_read(each)[0] for each in kernel_sources() | {path})
    return hashlib.sha256(b"".join(digests)).digest()


@functools.cache
def _read(path: Path) -> tuple[bytes, list[Path]]:
    """Return a file's digest, and the files of ours that it imports."""
    content = path.read_bytes()
    imported: list[Path] = []
    for module, names in _IMPORT.findall(b"\n" + content):
        imported += _files_of(module.decode(), tuple(re.findall(r"\w+", names.decode())))
    return hashlib.sha256(content).digest(), imported


@functools.cache
def _files_of(module: str, names: tuple[str, ...]) -> list[Path]:
    """Return a module's file. For a package, add those of the names that are its modules."""
    place = _PACKAGE.joinpath(*module.split("."))
    if (package := place / "__init__.py").is_file():
        return [package, *(file for name in names for file in _files_of(f"{module}.{name}", ()))]
    return [file] if (file := place.with_suffix(".py")).is_file() else []
