"""TOAs in tempo2's format: `name MHz MJD error site -flag value ...`, among commands."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal, InvalidOperation
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from monitor.errors import InputError
from monitor.files import decode_head, open_text
from monitor.formats.recording import Format, ReadOptions, Recording
from monitor.logs import file_logger
from monitor.records.arrays import DAY_S
from monitor.records.chunks import TOA, Arrivals
from monitor.records.epoch import FIRST_DATE_MJD, LAST_MJD
from monitor.records.sites import site_named
from monitor.records.timing import Frame, System

log = file_logger(__name__)

_SIGNATURE = re.compile(
    r"^[ \t]*(FORMAT[ \t]+1\b|INCLUDE[ \t]+\S+[ \t]*$"
    r"|[^\s#]+[ \t]+\d+\.\d*[ \t]+\d{5}\.\d{9,}[ \t]+\d+\.\d*[ \t]+[a-z@]\w*(\s+-[a-z]|[ \t]*$))",
    re.IGNORECASE | re.MULTILINE,
)
# Commands that change nothing here. Turns are counted anew, so PHASE and TRACK are among them.
_IGNORED = {"FORMAT", "MODE", "TRACK", "PHASE", "PHA1", "PHA2", "INFO", "GLOBAL_EFAC", "DITHER"}
_IGNORED |= {"T2EFAC", "T2EQUAD", "EFLOOR", "SIM", "SEARCH", "PROFILE_DIR"}
_DEFAULTS = {"TIME": 0.0, "EFAC": 1.0, "EQUAD": 0.0, "SIGMA": 0.0}
_DEFAULTS |= {"EMIN": 0.0, "EMAX": math.inf, "FMIN": 0.0, "FMAX": math.inf}
# The flags that name a receiver or a backend, each of which may have its own zero of phase.
_SYSTEM_FLAGS = ("-sys", "-group", "-f", "-fe", "-be", "-i", "-r", "-jump", "-j")
# TOAs whose frequencies differ by more than this factor are of different receivers.
_SAME_BAND = 1.25
_MOST_SYSTEMS = 1000


class _Toa(NamedTuple):
    mjd: float
    remainder_s: float
    mhz: float
    error_s: float
    system: str
    """Its first word is the site's code."""


@dataclass
class _Commands:
    """What holds at a line."""

    values: dict[str, float] = field(default_factory=_DEFAULTS.copy)
    skipping: bool = False
    jumps: int = 0
    """Odd between a pair of JUMPs."""
    ended: bool = False


def _toas(path: Path, commands: _Commands, parents: tuple[Path, ...]) -> Iterator[_Toa]:
    with open_text(path) as file:
        lines = file.readlines()
    for number, line in enumerate(lines, start=1):
        words = line.lstrip("\ufeff").partition(" #")[0].strip("\x1a\0").split()
        command = words[0].upper() if words else "#"
        if command in ("SKIP", "NOSKIP"):
            commands.skipping = command == "SKIP"
        elif commands.skipping or command in _IGNORED or _is_comment(line, words):
            continue
        elif command == "END":
            commands.ended = True
        elif command == "JUMP":
            commands.jumps += 1
        elif command == "INCLUDE" and len(words) > 1:
            other = _included(path, number, line.strip()[len(command) :].strip(), parents)
            yield from _toas(other, commands, (*parents, path.resolve()))
        else:
            try:
                if command in _DEFAULTS and len(words) == 2:
                    before = commands.values["TIME"] if command == "TIME" else 0.0
                    commands.values[command] = before + float(_number(words[1], command))
                elif toa := _toa(words, commands):
                    yield toa
            except ValueError as error:
                if line.endswith("\n") or number == 1:
                    raise InputError(
                        f"{path}: line {number} {error}; correct it, or put `C ` before it"
                    ) from None
                log.warning("%s is truncated: leaving out line %d", path, number)
        if commands.ended:
            return


def _is_comment(line: str, words: list[str]) -> bool:
    """A C that is joined to more is a comment too, unless a whole TOA has a name that begins so."""
    if not words or words[0].startswith("#") or words[0] in ("C", "c", "CC"):
        return True
    return line.startswith("C") and not _SIGNATURE.match(line)


def _included(path: Path, number: int, name: str, parents: tuple[Path, ...]) -> Path:
    """Beside the file that names it, as for PINT, or else from here, as for tempo2."""
    name = name.strip("\"'")
    for other in (path.parent / name, *(parent.parent / name for parent in parents), Path(name)):
        if other.is_file():
            if other.resolve() in (*parents, path.resolve()):
                raise InputError(f"{path}: line {number} includes {name}, which includes it")
            return other
    raise InputError(f"{path}: line {number} includes {name}, which is not there")


def _number(word: str, what: str) -> Decimal:
    try:
        number = Decimal(word.upper().replace("D", "E").replace(",", "."))
        if number.is_finite() and number.adjusted() < 20:
            return number
    except InvalidOperation:
        pass
    raise ValueError(f"has {word[:40]!r} for {what}, which is not a number")


def _toa(words: list[str], commands: _Commands) -> _Toa | None:
    """None if a command leaves it out. Raises ValueError, with the cause in words."""
    if len(words) < 5:
        raise ValueError("is neither a command nor `name MHz MJD error site`")
    mhz, mjd, error_us = map(_number, words[1:4], ("the frequency", "the MJD", "the error"))
    if not FIRST_DATE_MJD < mjd < LAST_MJD:
        raise ValueError(f"has {words[2][:40]} for the MJD; only tempo2's FORMAT 1 is read")
    if mhz < 0 or error_us < 0:
        raise ValueError("has a frequency or an error below 0")
    given, flags = commands.values, dict(pairwise(words[5:]))
    if not (given["EMIN"] <= error_us <= given["EMAX"] and given["FMIN"] <= mhz <= given["FMAX"]):
        return None
    error_s = math.hypot(given["EFAC"] * (given["SIGMA"] or float(error_us)), given["EQUAD"]) * 1e-6
    offsets_s = (float(_number(flags[key], key)) for key in ("-to", "-addsat") if key in flags)
    remainder_s = float(mjd - Decimal(float(mjd))) * DAY_S + given["TIME"] + sum(offsets_s)
    system = [words[4].lower(), *(flags[key] for key in _SYSTEM_FLAGS if key in flags)]
    system += [f"jump{commands.jumps // 2 + 1}"] * (commands.jumps % 2)
    return _Toa(float(mjd), remainder_s, float(mhz), error_s, " ".join(system))


def _bands(toas: list[_Toa]) -> dict[float, str]:
    """A name for the band of each frequency. Frequencies are of one band until there is a gap."""
    names, lowest, last = {}, 0.0, -math.inf
    for mhz in sorted({toa.mhz for toa in toas}):
        lowest, last = mhz if mhz > _SAME_BAND * last else lowest, mhz
        names[mhz] = f" {lowest:.0f}MHz"
    return names if len(set(names.values())) > 1 else dict.fromkeys(names, "")


def _open(path: Path, options: ReadOptions) -> Recording:
    toas = sorted(set(_toas(path, _Commands(), ())))
    if not toas:
        raise InputError(f"{path}: it holds no TOA; add lines of `name MHz MJD error site`")
    if options.start_mjd is not None:
        raise InputError(f"{path}: TOAs have their own dates; leave out --start-mjd")
    bands, places = _bands(toas), dict[str, int]()
    rows = [
        (toa.remainder_s, toa.mhz, places.setdefault(toa.system + bands[toa.mhz], len(places)))
        for toa in toas
    ]
    if len(places) > _MOST_SYSTEMS:
        flags = ", ".join(_SYSTEM_FLAGS)
        raise InputError(f"{path}: its flags ({flags}) name {len(places):,} backends; remove them")
    mjd, error_s = np.array([(toa.mjd, toa.error_s) for toa in toas]).T
    arrivals = Arrivals(mjd, np.full(len(mjd), np.nan), None, error_s, np.array(rows, TOA))
    systems = tuple(System(site_named(name.split()[0]), name) for name in places)
    return Recording(
        path,
        FORMAT.name,
        float(mjd[0]),
        float(mjd[-1] - mjd[0]) * DAY_S + options.default_period_s,
        lambda: iter([arrivals]),
        frame=Frame("toas", systems),
    )


FORMAT = Format("tempo2 TOAs", (), lambda head: bool(_SIGNATURE.search(decode_head(head))), _open)
