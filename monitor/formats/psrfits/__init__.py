"""Read PSRFITS, in fold mode and in search mode."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from monitor.errors import InputError
from monitor.formats.base import limits
from monitor.formats.psrfits.fold import open_fold
from monitor.formats.psrfits.search import open_search
from monitor.formats.psrfits.subints import read_subints
from monitor.formats.psrfits.tables import SIGNATURE
from monitor.formats.recording import Format, ReadOptions, Recording
from monitor.records.sites import site_at, site_named
from monitor.records.sources import label_of


def _open(path: Path, options: ReadOptions) -> Recording:
    subints = read_subints(path)
    recording = (open_fold if subints.folded else open_search)(subints, options)
    primary = subints.hdus[""]
    site = None
    with suppress(InputError):  # A damaged card is no reason to refuse the flux.
        site = site_at(*(primary.number(f"ANT_{axis}", 0) for axis in "XYZ"))
    site = site_named(primary.text("TELESCOP")) or site
    frame = limits.stated_frame(site, primary.text("RA"), primary.text("DEC"))
    name = label_of(primary.text("SRC_NAME").strip("*") or None, primary.text("OBS_MODE"))
    return replace(recording, source_name=name, barycentric=False, frame=frame)


FORMAT = Format(
    "PSRFITS", (".fits", ".sf", ".rf", ".ar"), lambda head: head.startswith(SIGNATURE), _open
)
