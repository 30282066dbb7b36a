"""Read TEMPO's polycos, in which a segment has two lines of header and then its coefficients.

    phase = RPHASE + 60 F0 m + sum_k c_k m^k

in turns, where m is the time in minutes since TMID, and F0 is in Hz. Beside each polyco, tempo2
writes `newpolyco.dat`, which has the same fields with more digits, one to a line.
"""

import math
import re
from decimal import Decimal

from numpy.polynomial.chebyshev import poly2cheb

from monitor.ephemeris.segments import MOST_COEFFICIENTS, Piecewise, Segment, parse_decimal
from monitor.errors import InputError
from monitor.records.epoch import Epoch

# The first line has the name, the date, UTC and TMID. In TEMPO's fixed columns, a long name runs
# into the date.
_FIRST_LINE = re.compile(
    r"(?im)^[^\S\n]*([^\s#]\S*?)[^\S\n]*\d\d?-[a-z]{3}-\d+[^\S\n]+[\d.]+[^\S\n]+(\d{5}\.\d+)\b.*$"
)
# The second line has RPHASE, F0, the site, the span and the number of coefficients. A long site
# name runs into F0.
_SECOND_LINE = re.compile(
    r"(?i)(\S+)\s+([-+]?[\d.]++(?:[de][-+]\d\d)?+)\s*(\S+?)(?:\s+|(?=\d{5}\s))([\d.]+)\s+(\d+)(?!\S)"
)
# A segment of `newpolyco.dat` opens with a title, the seven fields of a first line, and the six
# fields and the binary phase of a second line.
_ONE_TO_A_LINE = re.compile(r"(?im)^[^\S\n]*TEMPO2:\s+POLYCO.*((?:\s*\n.+){7})((?:\s*\n.+){7})")
_COEFFICIENT = re.compile(r"(?i).*[de][-+]?\d\d+")
_HEADER_WORDS = 16


def is_polyco(text: str) -> bool:
    return bool(_FIRST_LINE.search(_as_tempo_writes(text)))


def is_only_polyco(text: str) -> bool:
    """Return whether the text holds only polyco segments, of which the last may be cut short."""
    before, *parts = _FIRST_LINE.split(_as_tempo_writes(text))
    lengths = [len(part.split()) for part in (before, *parts[2::3])]
    return bool(parts) and max(lengths) < MOST_COEFFICIENTS + 2 * _HEADER_WORDS


def _as_tempo_writes(text: str) -> str:
    text = re.sub(r"(?m)^\s*#.*", "", text)
    return _ONE_TO_A_LINE.sub(lambda m: "\n".join(" ".join(g.split()) for g in m.groups()), text)


def parse_polyco(text: str) -> Piecewise:
    text = _as_tempo_writes(text)
    _, *parts = _FIRST_LINE.split(text)
    if len(names := set(parts[::3])) != 1:
        raise InputError(f"the polyco is for {len(names)} pulsars; keep the segments of one")
    segments = [_segment(*pair) for pair in zip(parts[1::3], parts[2::3], strict=True)]
    if len(sites := {site for site, _ in segments}) > 1:
        raise InputError(f"the polyco mixes the sites {', '.join(sorted(sites))}; keep one")
    return Piecewise((segment for _, segment in segments), sites.pop(), text)


def _segment(middle_mjd: str, body: str) -> tuple[str, Segment]:
    second_line, _, rest = body.strip().partition("\n")
    header = match.groups() if (match := _SECOND_LINE.match(second_line)) else ()
    # An exponent of three digits leaves no space before a minus sign.
    words = re.sub(r"(?<=\d)(?=[-+]\d*\.)", " ", rest).split()
    # A coefficient that has lost its exponent still parses, as a much greater number.
    whole = header and len(words) == parse_decimal(header[4]) > 0
    if not whole or (_COEFFICIENT.fullmatch(words[0]) and not _COEFFICIENT.fullmatch(words[-1])):
        raise InputError(f"the segment at MJD {middle_mjd} is cut short, or has too many numbers")
    phase = parse_decimal(header[0])
    f0_hz = parse_decimal(header[1])
    half_minutes = parse_decimal(header[3]) / 2
    if len(words) > MOST_COEFFICIENTS or not 0 < half_minutes < 1e4:
        raise InputError(f"the span or the length of the segment at MJD {middle_mjd} is absurd")
    terms = [parse_decimal(word) * half_minutes**k for k, word in enumerate(words)] + [Decimal()]
    terms[0] += phase
    terms[1] += 60 * f0_hz * half_minutes
    turn = math.floor(terms[0])
    terms[0] -= turn
    series = poly2cheb([float(term) for term in terms]).tolist()
    middle = Epoch.from_mjd(parse_decimal(middle_mjd))
    return header[2], Segment(middle, float(60 * half_minutes), turn, series)
