"""Parse the lines `isub ichan ibin flux...` of a dump, under pdv's headers if it has them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import chain, groupby, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from monitor.errors import InputError
from monitor.files import decode_head, open_text
from monitor.formats.base import limits
from monitor.logs import file_logger
from monitor.records.arrays import Floats
from monitor.records.epoch import Epoch

log = file_logger(__name__)

_FILE = re.compile(r"File: .* Src: +(\S*) *Nsub: +\d+ +Nch: +\d+ +Npol: +(\d) +Nbin: +(\d{1,9})")
_NUMBER = r"(-?\d{1,12}(?:\.\d*)?)"
_CHANNEL = re.compile(rf"MJD\(mid\): +{_NUMBER} +Tsub: +{_NUMBER} +Freq: +{_NUMBER}")
_ZAPPED = re.compile(r"subint=(\d+) chan=(\d+) zapped")
_ROW = re.compile(r"\s*(\d+)\s+(\d+)\s+(\d+)\s+\S")
_ROWS_TO_KNOW_IT_BY = 16


@dataclass(frozen=True)
class Headers:
    """These are the values that the latest header lines gave."""

    source_name: str | None = None
    npol: int = 4
    nbin: int | None = None
    centre: Epoch | None = None
    length_s: float = 0.0
    mhz: float = 0.0


class Subint(NamedTuple):
    number: int
    flux: Floats
    """The axes are channels, bins and polarisations. A channel that `pdv -w` left out is NaN."""
    mhz: Floats
    """Each channel has this frequency, or 0 if the text gives none, as after zapping."""
    headers: Headers


class _Profile(NamedTuple):
    line: int
    subint: int
    channel: int
    flux: Floats | None
    headers: Headers


def recognises(head: bytes) -> bool:
    """Return whether the bytes have pdv's header, or else rows that count one profile's bins."""
    text = decode_head(head)
    if _FILE.search(text):
        return True
    lines = (line for line in text.split("\n") if line.strip() and line.lstrip()[0] != "#")
    rows = [_ROW.match(line) for line in islice(lines, _ROWS_TO_KNOW_IT_BY)]
    first = rows[0].groups()[:2] if rows and rows[0] else ()
    expected = [(*first, str(index)) for index in range(_ROWS_TO_KNOW_IT_BY)]
    return [row and row.groups() for row in rows] == expected


def subints_of(path: Path) -> Iterator[Subint]:
    """Yield the sub-integrations, which must all have one shape.

    A last one that is cut short is left out.
    """
    shape = None
    channels: list[int] = []
    groups = _grouped(_profiles(path))
    for group in groups:
        fluxes = [profile.flux for profile in group if profile.flux is not None]
        if not fluxes:
            continue
        shape = shape or fluxes[0].shape
        channels = channels or [each.channel for each in group]
        if [each.channel for each in group] != channels or {f.shape for f in fluxes} != {shape}:
            if len(group) < len(channels) and next(groups, None) is None:
                log.warning("%s is truncated: leaving out its last sub-integration", path)
                return
            raise InputError(
                f"{path}: the sub-integration at line {group[0].line} does not have the channels, "
                "bins and polarisations of the first; print archives that are alike"
            )
        yield Subint(
            group[0].subint,
            np.stack([np.full(shape, np.nan) if p.flux is None else p.flux for p in group]),
            np.array([each.headers.mhz for each in group]),
            next(each.headers for each in group if each.flux is not None),
        )


def _grouped(profiles: Iterator[_Profile]) -> Iterator[list[_Profile]]:
    """Group profiles into sub-integrations.

    Where many files were printed, a sub-integration may follow one of the same number.
    """
    for _, alike in groupby(profiles, lambda profile: profile.subint):
        group: list[_Profile] = []
        for profile in alike:
            if group and profile.channel <= group[-1].channel:
                yield group
                group = []
            group.append(profile)
        yield group


def _profiles(path: Path) -> Iterator[_Profile]:
    headers = Headers()
    nbin = _count_bins(path)
    with open_text(path) as file:
        lines = ((n, line) for n, line in enumerate(file, start=1) if not line.isspace())
        for number, line in lines:
            if row := _ROW.match(line):
                rows = [line, *(text for _, text in islice(lines, (headers.nbin or nbin) - 1))]
                if len(rows) < (headers.nbin or nbin) or not _is_whole(rows):
                    log.warning("%s is truncated: leaving out the profile at line %d", path, number)
                    return
                flux, mhz = _parse(path, number, rows, headers)
                yield _Profile(number, int(row[1]), int(row[2]), flux, replace(headers, mhz=mhz))
            elif zapped := _ZAPPED.search(line):
                yield _Profile(number, int(zapped[1]), int(zapped[2]), None, Headers())
            elif found := _FILE.search(line):
                headers = Headers(found[1] or None, max(1, int(found[2])), int(found[3]))
                limits.check_bins(path, int(found[3]))
            elif found := _CHANNEL.search(line):
                limits.check_mjd(path, float(found[1]))
                centre = Epoch.from_mjd(Decimal(found[1]))
                headers = replace(
                    headers, centre=centre, length_s=float(found[2]), mhz=float(found[3])
                )


def _count_bins(path: Path) -> int:
    """Return the number of bins in the first profile."""
    with open_text(path) as file:
        bins = (int(row[3]) for row in map(_ROW.match, file) if row)
        nbin = next(n for n, index in enumerate(chain(bins, [-1])) if index != n)
    if nbin < 2:
        raise InputError(f"{path}: it does not begin with a whole profile; print it with `pdv -tA`")
    return nbin


def _is_whole(rows: list[str]) -> bool:
    """Return whether a profile's last line is whole. Only one with no ending can have been cut."""
    words = rows[-1].split()
    whole = len(words) == len(rows[0].split()) and words[-1][-1].isdigit()
    return rows[-1].endswith("\n") or whole


def _parse(path: Path, line: int, rows: list[str], headers: Headers) -> tuple[Floats, float]:
    """Return a profile as bins by polarisations, and its frequency."""
    try:
        table = np.loadtxt(rows, ndmin=2)
        in_order = np.array_equal(table[:, 2], np.arange(len(rows)))
    except ValueError:
        in_order = False
    if not in_order:
        raise InputError(
            f"{path}: the profile at line {line} is not {len(rows)} lines of "
            "`isub ichan ibin flux` in order; print it again with `pdv -tA`"
        )
    values = table[:, 3:]
    mhz = headers.mhz
    if values.shape[1] > headers.npol and values[0, 0] > 0 and np.ptp(values[:, 0]) == 0:
        mhz = float(values[0, 0])  # `pdv -G` prints the frequency before the flux.
        values = values[:, 1:]
    return values[:, : headers.npol], mhz
