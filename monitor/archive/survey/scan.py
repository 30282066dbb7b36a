"""Find the recordings under some paths, and give each a stamp that changes when the file does.

Every run does this for every file, so names are plain strings. A Path costs more than a `stat`.
"""

# ruff: noqa: PTH110, PTH112, PTH116

import functools
import os
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from monitor.formats.listing import headers_of, is_companion, is_temporary
from monitor.store.schema import CATALOGUE_NAME, FILE_NAME


def stamps_under(paths: Sequence[Path], results: Path, known: Container[str]) -> dict[str, str]:
    """Return each recording's stamp by its full name. The `known` files are taken as recordings."""
    stamps: dict[str, str] = {}
    for root in (os.path.normpath(path.absolute()) for path in paths):
        if os.path.isdir(root):
            stamps.update(_walk(root, results.resolve(), known))
        elif root in known or not is_companion(Path(root)):
            stamps[root] = _stamp(root, _headers(root))
    return stamps


def gone_among(names: Iterable[str], stamps: Mapping[str, str]) -> list[str]:
    """Return the names that no longer exist. A file outside this run's paths may still be there."""
    return [name for name in names if not (stamps.get(name) or os.path.exists(name))]


def _walk(folder: str, results: Path, known: Container[str]) -> Iterator[tuple[str, str]]:
    """Yield each recording's name and stamp. Links to folders may loop, so are not followed."""
    try:
        with os.scandir(folder) as listing:
            entries = list(listing)
    except OSError:
        yield folder, _stamp(folder, ())  # The folder is then listed as unreadable.
        return
    folders = [entry for entry in entries if _is_folder(entry)]
    files = {entry.path for entry in entries} - {entry.path for entry in folders}
    headers: set[str] = set()
    for name in sorted(files):  # Sorting puts a sidecar header after its recording.
        if name in known or (name not in headers and _may_be_recording(Path(name))):
            headers.update(own := [header for header in _headers(name) if header in files])
            yield name, _stamp(name, own)
    for entry in folders:
        if not (entry.name[0] == "." or entry.is_symlink() or Path(entry).resolve() == results):
            yield from _walk(entry.path, results, known)


def _is_folder(entry: os.DirEntry[str]) -> bool:
    try:
        return entry.is_dir()
    except OSError:
        return False


def _may_be_recording(path: Path) -> bool:
    ours = path.name in (FILE_NAME, CATALOGUE_NAME)
    return not (ours or is_temporary(path) or is_companion(path))


def _headers(name: str) -> list[str]:
    """Return the names that a recording's header files may have."""
    # Only the last two suffixes matter, as in `.dat.gz`, and a number is no suffix.
    stem, dot, ending = name.rpartition(".")
    if not dot or "/" in ending:
        return [name + each for each in _header_endings("")]
    before, dot, inner = stem.rpartition(".")
    if dot and inner.isalpha():
        stem = before
        ending = f"{inner}.{ending}"
    return [stem + each for each in _header_endings(f".{ending}")]


@functools.lru_cache(maxsize=64)
def _header_endings(ending: str) -> list[str]:
    return [header.name[1:] for header in headers_of(Path(f"x{ending}"))]


def _stamp(name: str, headers: Sequence[str]) -> str:
    """Return the sizes and dates of a file and its headers, or "" if the file has gone."""
    stamps = []
    for file in (name, *headers):
        try:
            status = os.stat(file)
            stamps.append(f"{status.st_size} {status.st_mtime_ns}")
        except OSError:
            if file is name:
                break
    return " ".join(stamps)
