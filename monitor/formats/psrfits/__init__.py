"""PSRFITS, in fold mode and in search mode."""

from pathlib import Path

from monitor.formats.psrfits.fold import open_fold
from monitor.formats.psrfits.search import open_search
from monitor.formats.psrfits.subints import read_subints
from monitor.formats.psrfits.tables import SIGNATURE
from monitor.formats.recording import Format, ReadOptions, Recording


def _open(path: Path, options: ReadOptions) -> Recording:
    subints = read_subints(path)
    return (open_fold if subints.folded else open_search)(subints, options)


FORMAT = Format(
    "PSRFITS", (".fits", ".sf", ".rf", ".ar"), lambda head: head.startswith(SIGNATURE), _open
)
