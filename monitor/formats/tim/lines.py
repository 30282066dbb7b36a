"""Parse one line of a file of TOAs, in tempo2's free format or one of TEMPO's three layouts."""

import re
from decimal import Decimal
from itertools import pairwise
from typing import NamedTuple

from monitor.ephemeris.segments import parse_decimal
from monitor.errors import InputError
from monitor.records.epoch import FIRST_DATE_MJD, LAST_MJD

_FREE_SIGNATURE = re.compile(
    r"^[ \t]*(FORMAT[ \t]+1\b|INCLUDE[ \t]+\S+[ \t]*$"
    r"|[^\s#]+[ \t]+\d+\.\d*[ \t]+\d{5}\.\d{9,}[ \t]+\d+\.\d*[ \t]+[a-z@]\w*(\s+-[a-z]|[ \t]*$))",
    re.IGNORECASE | re.MULTILINE,
)
# These match TEMPO's Princeton, Parkes and ITOA layouts. Their fields may touch, so columns tell
# them apart. The groups `dmo` and `padd` mean what tempo2's flags of those names do.
_COLUMNS = (
    r"(?P<site>[^\s#]) .{13}(?P<mhz>[ \d.]{9})(?= ?\d{5}\.\d)(?P<mjd>[ \d.]{20})"
    r"(?P<error>[ \d.]{9}|[ \d.]{1,8}$)(?:[^\d.].{0,14}(?P<dmo>.{0,10}).*)?",
    r" .{24}(?P<mhz>[ \d.]{9})(?P<mjd>  \d{5}\.[ \d]{13})(?P<padd>.{8})(?P<error>.{8}).{8}"
    r"(?P<site>\S).*",
    r"[^\s#]\S.{7}(?P<mjd>\d{5}\.[ \d]{13})(?P<error>[ \d.]{6})(?P<mhz>[ \d.]{11})(?P<dmo>.{10})"
    r"  (?P<site>[A-Za-z]\w)",
)
# These match the first two layouts where an editor or a script has changed the spacing.
_TIME = r" +(?P<mhz>\d+\.\d*) +(?P<mjd>\d{5}\.\d{9,}) +"
_WORDS = (
    rf" *(?P<site>[^\s#]){_TIME}(?P<error>\d+\.\d*)(?: +(?P<dmo>-?\d*\.\d+))?",
    rf"[^#CI].{{0,200}}{_TIME}(?P<padd>-?\d*\.\d+) +(?P<error>\d+\.\d*) +(?P<site>[a-z\d@])",
)
_LAYOUTS = [re.compile(pattern) for pattern in (*_COLUMNS, *_WORDS)]


class ToaLine(NamedTuple):
    mjd: Decimal
    mhz: float
    error_us: float
    site_code: str
    flags: list[tuple[str, str]]
    """Each flag comes with its value, in the order of the line. A flag may come more than once."""


def holds_toas(text: str) -> bool:
    """Return whether the start of a file shows that it is one of TOAs."""
    if _FREE_SIGNATURE.search(text):
        return True
    lines = [line.expandtabs().rstrip() for line in text.splitlines()]
    if any(layout.fullmatch(line) for layout in _LAYOUTS[: len(_COLUMNS)] for line in lines):
        return True
    # A row of some other table can have the same words, but that table has a title above it.
    rows = (line for line in lines if not re.match(r"\s*(#|C\s|MODE\s|$)", line))
    return _fields_of(next(rows, "")) is not None


def is_comment(words: list[str], free_format: bool) -> bool:
    """Return whether a line is blank or a comment. In free format, a TOA may have the name `c`."""
    if not words or words[0].startswith("#"):
        return True
    return words[0] in ("C", "c", "CC") and not (free_format and is_free_toa(words))


def is_free_toa(words: list[str]) -> bool:
    """Return whether a line has the shape of `name MHz MJD error site`, whatever the name."""
    return len(words) >= 5 and bool(re.fullmatch(r"\d{5}[.,]\d+", words[2]))


def _fields_of(line: str) -> dict[str, str] | None:
    # A shifted line can fit the columns by chance, and lose digits. So match by words first if the
    # line has tabs, or has just the four fields, which words cannot mistake.
    words_first = "\t" in line.rstrip() or len(line.split()) == 4
    for layout in reversed(_LAYOUTS) if words_first else _LAYOUTS:
        if match := layout.fullmatch(line.expandtabs().rstrip()):
            return {name: field.strip() for name, field in match.groupdict("").items()}
    return None


def tempo_toa(line: str) -> ToaLine | None:
    """Read a TOA in one of TEMPO's layouts, or return None if the line has none of them."""
    if (fields := _fields_of(line)) is None:
        return None
    flags = [(f"-{name}", fields[name]) for name in ("dmo", "padd") if fields.get(name)]
    return _checked(fields["mhz"], fields["mjd"], fields["error"], fields["site"], flags)


def free_toa(words: list[str]) -> ToaLine:
    """Read `name MHz MJD error site -flag value ...`. A ValueError gives the fault in words."""
    if len(words) < 5:
        raise ValueError("is neither a command, `name MHz MJD error site`, nor in TEMPO's columns")
    flags = [(flag, value) for flag, value in pairwise(words[5:]) if flag.startswith("-")]
    return _checked(words[1], words[2], words[3], words[4], flags)


def _checked(mhz: str, mjd: str, error: str, site: str, flags: list[tuple[str, str]]) -> ToaLine:
    toa = ToaLine(
        mhz=float(number(mhz, "the frequency")),
        mjd=number(mjd, "the MJD"),
        error_us=float(number(error, "the error")),
        site_code=site.lower(),
        flags=flags,
    )
    if not FIRST_DATE_MJD < toa.mjd < LAST_MJD:
        raise ValueError(f"has {mjd[:40]} for the MJD, which is no date of an observation")
    if toa.mhz < 0 or toa.error_us < 0:
        raise ValueError("has a frequency or an error below 0")
    return toa


def number(word: str, what: str) -> Decimal:
    """Read a number with all of its digits. Fortran's exponents and decimal commas are allowed."""
    try:
        return parse_decimal(word.replace(",", "."))
    except InputError:
        raise ValueError(f"has {word[:40]!r} for {what}, which is not a number") from None
