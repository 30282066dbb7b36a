"""Read single pulses as text: `# MJD seconds period count MHz DM bins ...`, then `bin flux`."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from monitor.errors import InputError
from monitor.files import decode_head, open_text
from monitor.formats.base import limits
from monitor.formats.base.rescaling import Level
from monitor.formats.base.rotations import count_turns, gather
from monitor.formats.recording import CHUNK_VALUES, Format, ReadOptions, Recording
from monitor.logs import file_logger
from monitor.records.arrays import DAY_S, Floats
from monitor.records.epoch import Epoch

log = file_logger(__name__)

_NUMBER = r"[-+]?\d+(?:[.,]\d*)?(?:[eE][-+]?\d+)?"
_HEADER = re.compile(rf"#[^\S\n]*((?:{_NUMBER}[^\S\n]+){{6}}\d{{1,18}}(?!\S).*)")
_COMMENT = re.compile(r"#.*")
_SOURCE_FIELD = 9


@dataclass(frozen=True)
class _Rotation:
    line: int
    start: Epoch
    period_s: float
    nbin: int
    source_name: str | None
    body: str


def _sections(path: Path) -> Iterator[tuple[int, str, str]]:
    """Stream each header with its line number and the text up to the next header."""
    line = 1
    header = None
    body = ""
    with open_text(path) as file:
        while text := file.read(CHUNK_VALUES) + file.readline():
            continued, *parts = _HEADER.split(text)
            body += continued
            for next_header, next_body in zip(parts[::2], parts[1::2], strict=True):
                if header is not None:
                    yield line, header, body
                line += body.count("\n")
                header = next_header
                body = next_body
    if header is not None:
        yield line, header, body


def _rotations(path: Path) -> Iterator[_Rotation]:
    for line, header, body in _sections(path):
        fields = header.replace(",", ".").split()
        mjd, seconds, period_s, folded, _, _, nbin = map(float, fields[:7])
        limits.check_mjd(path, mjd)
        limits.check_mjd(path, mjd + seconds / DAY_S)
        limits.check_step(path, "period", period_s)
        if folded > 1:
            raise InputError(
                f"{path}: the profile at line {line} sums {folded:g} rotations; "
                "fold again with one rotation to a profile"
            )
        source_name = fields[_SOURCE_FIELD] if len(fields) > _SOURCE_FIELD else None
        start = Epoch.from_mjd(mjd).after(seconds)
        yield _Rotation(line, start, period_s, int(nbin), source_name, body)


def _words(rotation: _Rotation) -> list[str]:
    return _COMMENT.sub("", rotation.body).replace(",", ".").split()


def _flux(path: Path, rotation: _Rotation, nbin: int) -> Floats:
    try:
        bins, flux = np.array(_words(rotation), dtype=np.float64).reshape(nbin, 2).T
        if np.all(np.diff(bins) == 1):
            return np.asarray(flux)
    except ValueError:
        pass
    raise InputError(
        f"{path}: the rotation at line {rotation.line} is not {nbin} lines of `bin flux` in order; "
        "correct it or remove it"
    )


def _open(path: Path, options: ReadOptions) -> Recording:
    rotations = _rotations(path)
    first = next(rotations, None)
    if first is None:
        raise InputError(
            f"{path}: it has no line `# MJD seconds period count MHz DM bins`; "
            "put one above each rotation"
        )
    limits.check_bins(path, first.nbin)
    times_s = [0.0]
    last = first
    for last in rotations:
        times_s.append(last.start.seconds_since(first.start))
        if times_s[-1] - times_s[-2] < first.period_s / 2:
            raise InputError(
                f"{path}: the rotation at line {last.line} is not later than the one before; "
                "put the rotations in time order, each once"
            )
    if len(_words(last)) < 2 * first.nbin:
        times_s.pop()
        if not times_s:
            raise InputError(f"{path}: it holds no whole rotations; {limits.RECOPY}")
        log.warning("%s is truncated: reading its %d whole rotations", path, len(times_s))

    # The headers' times are coarse and their periods creep, so the chunks keep to one grid.
    offsets = count_turns(np.array(times_s), first.period_s)[0].tolist()
    period_s = options.period_s or first.period_s
    start = first.start if options.start_mjd is None else Epoch.from_mjd(options.start_mjd)

    def placed() -> Iterator[tuple[int, Floats]]:
        for offset, rotation in zip(offsets, _rotations(path), strict=False):
            yield offset, _flux(path, rotation, first.nbin)

    level = options.level or Level.measure(flux for _, flux in placed())
    return Recording(
        path,
        FORMAT.name,
        start.as_mjd(),
        (offsets[-1] + 1) * period_s,
        lambda: gather(placed(), start, period_s, level),
        period_s=period_s,
        source_name=first.source_name,
        level=level,
    )


FORMAT = Format(
    "ASCII pulse stack", (".asc",), lambda head: bool(_HEADER.search(decode_head(head))), _open
)
