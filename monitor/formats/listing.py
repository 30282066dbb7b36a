"""Tell which of the files in a folder may be recordings, and order them by name."""

import re
from collections.abc import Iterable
from pathlib import Path

_TEMPORARY = re.compile(r"(?i)^[.~]|~$|\.(te?mp|part|partial|filepart|crdownload|lock|swp)(\.|$)")
_NOTES = (".npy.json", ".truth.json")
_COMPRESSED = (".gz", ".bz2", ".xz", ".zip")


def is_temporary(path: Path) -> bool:
    return bool(_TEMPORARY.search(path.name))


def plain_path(path: Path) -> Path:
    """Return the path that a file had before it was compressed."""
    path = Path(str(path))
    return path.with_suffix("") if path.suffix.lower() in _COMPRESSED else path


def partners_of(path: Path, suffix: str) -> list[Path]:
    """Return the paths that the other file of a PRESTO time series may have."""
    plain = plain_path(path)
    names = (plain.with_suffix(each) for each in (suffix, suffix.upper()))
    return [name.with_name(name.name + end) for name in names for end in ("", *_COMPRESSED)]


def sidecars_of(path: Path) -> list[Path]:
    return [Path(f"{each}.json") for each in dict.fromkeys((path, plain_path(path)))]


def is_companion(path: Path) -> bool:
    """Return whether a file only describes a recording beside it."""
    if plain_path(path).suffix.lower() == ".inf":
        return any(each.exists() for each in partners_of(path, ".dat"))
    described = (Path(f"{path.with_suffix('')}{end}") for end in ("", *_COMPRESSED))
    is_sidecar = path.suffix.lower() == ".json" and any(each.is_file() for each in described)
    return is_sidecar or path.name.lower().endswith(_NOTES)


def headers_of(path: Path) -> list[Path]:
    """Return the paths of the files beside a recording that may hold its header."""
    is_presto = plain_path(path).suffix.lower() == ".dat"
    return sidecars_of(path) + (partners_of(path, ".inf") if is_presto else [])


def files_after(path: Path) -> list[Path]:
    """Return the files in the same folder, with the same suffix, that come later by name."""
    try:
        alike = {each for each in path.parent.iterdir() if each.suffix == path.suffix}
    except OSError:
        return []
    ordered = in_natural_order({path, *(each for each in alike if not is_temporary(each))})
    return ordered[ordered.index(path) + 1 :]


def in_natural_order(paths: Iterable[Path]) -> list[Path]:
    """Sort paths by name, with numbers in numerical order, so that part9 comes before part10."""
    return sorted(paths, key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(20), str(path)))
