"""Which of the files in a folder may be recordings, and their order by name."""

import re
from collections.abc import Iterable
from pathlib import Path

_TEMPORARY = re.compile(r"(?i)^[.~]|~$|\.(te?mp|part|partial|filepart|crdownload|lock|swp)(\.|$)")
_NOTES = (".npy.json", ".truth.json")


def is_temporary(path: Path) -> bool:
    return bool(_TEMPORARY.search(path.name))


def is_companion(path: Path) -> bool:
    """Whether it only describes a recording beside it."""
    described = path.suffix.lower() == ".inf" and any(
        path.with_suffix(suffix).exists() for suffix in (".dat", ".DAT")
    )
    return described or path.name.lower().endswith(_NOTES)


def headers_of(path: Path) -> list[Path]:
    """The files beside it that may hold its header."""
    infos = (".inf", ".INF") if path.suffix.lower() == ".dat" else ()
    return [path.with_name(f"{path.name}.json"), *map(path.with_suffix, infos)]


def files_after(path: Path) -> list[Path]:
    """Those beside it, with its suffix, that come later by name."""
    try:
        alike = {each for each in path.parent.iterdir() if each.suffix == path.suffix}
    except OSError:
        return []
    ordered = in_natural_order({path, *(each for each in alike if not is_temporary(each))})
    return ordered[ordered.index(path) + 1 :]


def in_natural_order(paths: Iterable[Path]) -> list[Path]:
    """So that part9 comes before part10."""
    return sorted(paths, key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(20), str(path)))
