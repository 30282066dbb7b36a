"""Apply the commands and flags of a file of TOAs as tempo2 applies them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import numpy as np

from monitor.errors import InputError
from monitor.files import open_text
from monitor.formats.tim.lines import ToaLine, free_toa, is_comment, is_free_toa, number, tempo_toa
from monitor.logs import file_logger
from monitor.records.arrays import DAY_S
from monitor.records.chunks import whole_delay_s

log = file_logger(__name__)

# These commands take one number. They hold to the end of their own file, and in no file that it
# includes. Errors are in microseconds, and a limit below 0 is switched off.
_LIMITS = ("ESET", "EFLOOR", "EMIN", "EMAX", "FMIN", "FMAX")
_DEFAULTS = {"TIME": 0.0, "EFAC": 1.0, "EQUAD": 0.0, "SIGMA": 0.0} | dict.fromkeys(_LIMITS, -1.0)
# PHASE and TRACK count whole turns, which the monitor counts itself, and MODE steers tempo2's fit.
# The rest change no TOA in tempo2.
_IGNORED = {"PHASE", "TRACK", "MODE", "PROFILE_DIR", "PHA1", "PHA2", "DITHER", "SIM", "SEARCH"}
# These flags name a receiver or a backend, each of which may have its own zero of phase.
SYSTEM_FLAGS = ("-sys", "-group", "-f", "-fe", "-be", "-i", "-r", "-jump", "-j")
# tempo2 removes no dispersion at these sites. It does not know the barycentre's other names, and
# PINT, which does, removes dispersion there.
_DEDISPERSED_SITES = ("@", "bat")

Flag = tuple[str, str]


class CorrectedToa(NamedTuple):
    mjd: float
    remainder_s: float
    offset_turns: float
    mhz: float
    dedispersed: bool
    error_us: float
    system: str
    """A system is the site's code, followed by the words that name the receiver and backend."""


@dataclass
class _Shared:
    """These commands reach across INCLUDE, in both directions."""

    jumps: int = 0
    """The count is odd between a pair of JUMPs."""
    info: list[Flag] = field(default_factory=list)
    global_efac: float = 1.0
    by_flag: dict[tuple[str, Flag], list[float]] = field(default_factory=dict)
    """This maps T2EFAC or T2EQUAD, with the flag that it applies to, to its values."""


def read_toas(path: Path) -> list[CorrectedToa]:
    """Return the TOAs of a file and of those that it includes, in the order of their lines."""
    shared = _Shared()
    found = list(_walk(path, shared, ()))  # The last line may still scale the first TOA's error.
    return [toa._replace(error_us=_scaled_us(toa.error_us, flags, shared)) for toa, flags in found]


def _walk(
    path: Path, shared: _Shared, parents: tuple[Path, ...]
) -> Iterator[tuple[CorrectedToa, list[Flag]]]:
    with open_text(path) as file:
        lines = file.readlines()
    values = _DEFAULTS.copy()
    skipping = False
    free_format = False
    for line_number, line in enumerate(lines, start=1):
        text = line.lstrip("\ufeff").strip("\x1a\0")
        words = text.partition(" #")[0].split()
        if is_comment(words, free_format):
            continue
        command = "" if is_free_toa(words) else words[0].upper()
        try:
            if command in ("SKIP", "NOSKIP"):
                skipping = command == "SKIP"
            elif skipping or command in _IGNORED:
                continue
            elif command == "END":
                return
            elif command == "FORMAT":
                free_format = True
            elif command == "INCLUDE" and len(words) > 1:
                other = _included(path, line_number, text.split(maxsplit=1)[1].strip(), parents)
                yield from _walk(other, shared, (*parents, path.resolve()))
            elif not _apply_command(command, words[1:], values, shared):
                toa = None if free_format else tempo_toa(text)
                if not toa and _is_struck_out(path, text, words):
                    continue
                toa = toa or free_toa(words)
                if corrected := _corrected(toa, values, shared):
                    yield corrected, toa.flags + shared.info
        except ValueError as error:
            if line.endswith("\n") or line_number == 1:
                raise InputError(
                    f"{path}: line {line_number} {error}; correct it, or put `C ` before it"
                ) from None
            log.warning("%s is truncated: leaving out line %d", path, line_number)


def _is_struck_out(path: Path, text: str, words: list[str]) -> bool:
    """Return whether the line has C, or is a TOA that has I, in its first column."""
    # The letter may only be the start of the TOA's name.
    if text.startswith(("C", "I")) and is_free_toa(words):
        log.warning(
            "%s: leaving out the TOAs whose lines begin with %s, as tempo2 does; "
            "put a space before any that should be read",
            *(path, text[0]),
        )
        return True
    return text.startswith("C") or (words[0] == "I" and is_free_toa(words[1:]))


def _included(path: Path, line_number: int, name: str, parents: tuple[Path, ...]) -> Path:
    """Find an included file beside the one that names it, as tempo2 does, or else further out."""
    folders = [each.parent for each in (path.resolve(), path, *parents)]
    for stated in (name.strip("\"'"), name.split()[0]):  # A remark may follow the name.
        for other in (folder / stated for folder in (*folders, Path())):
            if other.is_file():
                if other.resolve() in (*parents, path.resolve()):
                    raise InputError(
                        f"{path}: line {line_number} includes {name}, which includes it"
                    )
                return other
    raise InputError(f"{path}: line {line_number} includes {name}, which is not there")


def _apply_command(
    command: str, arguments: list[str], values: dict[str, float], shared: _Shared
) -> bool:
    """Note a command that changes TOAs. Return False if the line is no such command."""
    if command == "JUMP":
        shared.jumps += 1
    elif command == "INFO":
        shared.info = [("-i", word) for word in arguments[:1] if word != "-1"]
    elif command == "TIME":
        values[command] += _value(command, arguments)
    elif command in values:
        values[command] = _value(command, arguments)
    elif command == "GLOBAL_EFAC":
        shared.global_efac = _value(command, arguments)
    elif command in ("T2EFAC", "T2EQUAD"):
        value = _value(command, arguments[2:])
        shared.by_flag.setdefault((command, (arguments[0], arguments[1])), []).append(value)
    else:
        return False
    return True


def _value(command: str, arguments: list[str]) -> float:
    if not arguments:
        raise ValueError(f"lacks the number that {command} needs")
    value = float(number(arguments[0], command))
    if value < 0 and command not in ("TIME", *_LIMITS):
        raise ValueError(f"gives {command} a value below 0")
    return value


def _corrected(toa: ToaLine, values: dict[str, float], shared: _Shared) -> CorrectedToa | None:
    """Apply a TOA's flags and the commands that hold at its line, or return None to drop it."""
    error_us = values["EFAC"] * (values["SIGMA"] or math.hypot(toa.error_us, values["EQUAD"]))
    error_us = max(values["ESET"] if values["ESET"] >= 0 else error_us, values["EFLOOR"])
    if error_us < values["EMIN"] or 0 <= values["EMAX"] < error_us:
        return None
    if toa.mhz < values["FMIN"] or 0 <= values["FMAX"] < toa.mhz:
        return None

    remainder_s = float(toa.mjd - Decimal(float(toa.mjd))) * DAY_S + values["TIME"]
    turns = 0.0
    own_dm = 0.0
    replaces_dm = False
    for flag, word in toa.flags:
        if flag in ("-to", "-addsat", "-radd"):
            remainder_s += float(number(word, flag))
        elif flag == "-padd":
            turns += float(number(word, flag))
        elif flag == "-dmo":
            own_dm += float(number(word, flag))
        elif flag == "-dm":
            own_dm = float(number(word, flag))
            replaces_dm = True
    at_barycentre = toa.site_code in _DEDISPERSED_SITES
    if own_dm and not at_barycentre:
        remainder_s -= float(whole_delay_s(own_dm, np.array(toa.mhz)))

    named = dict(shared.info + toa.flags)
    system = [toa.site_code, *(named[flag] for flag in SYSTEM_FLAGS if flag in named)]
    system += [f"jump{shared.jumps // 2 + 1}"] * (shared.jumps % 2)
    return CorrectedToa(
        float(toa.mjd),
        remainder_s,
        math.remainder(turns, 1),  # Whole turns would only multiply the error of the period.
        toa.mhz,
        at_barycentre or replaces_dm,
        error_us,
        " ".join(system),
    )


def _scaled_us(error_us: float, flags: list[Flag], shared: _Shared) -> float:
    """Apply each flag's T2EQUAD and then its T2EFAC, and at last GLOBAL_EFAC."""
    for flag in flags:
        error_us = math.hypot(error_us, *shared.by_flag.get(("T2EQUAD", flag), ()))
        error_us *= math.prod(shared.by_flag.get(("T2EFAC", flag), ()))
    return error_us * shared.global_efac
