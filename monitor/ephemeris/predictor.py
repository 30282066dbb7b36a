"""Read tempo2's predictors, as `tempo2 -pred` writes them and PSRFITS holds them in T2PREDICT.

    phase = sum_ij c_ij T_i(x) T_j(y) + D / f^2

in turns, where x spans the times and y the frequencies f (MHz), and the zeroth coefficient is
halved on each axis. The phase is evaluated at the middle of the band.
"""

import math
import re
from decimal import Decimal

from monitor.ephemeris.segments import MOST_COEFFICIENTS, Piecewise, Segment, parse_decimal
from monitor.errors import InputError
from monitor.records.arrays import DAY_S
from monitor.records.epoch import Epoch

_MODEL = re.compile(r"CHEBYMODEL\s+BEGIN(.*?)CHEBYMODEL\s+END", re.DOTALL)
_KEYS = ("PSRNAME", "SITENAME", "TIME_RANGE", "FREQ_RANGE", "DISPERSION_CONSTANT")
_KEYS_OF_SERIES = ("NCOEFF_TIME", "NCOEFF_FREQ", "COEFFS")

Fields = dict[str, list[str]]


def is_predictor(text: str) -> bool:
    return bool(re.search(r"(?im)^\s*ChebyModel", text))


def is_only_predictor(text: str) -> bool:
    """Return whether the text holds only predictor segments, of which the last may be cut short."""
    rest = re.sub(r"(?is)ChebyModel\s+BEGIN.*?(ChebyModel\s+END|\Z)", "", text)
    return is_predictor(text) and not re.search(r"(?m)^[^\S\n]*[-+.\d]", rest)


def parse_predictor(text: str) -> Piecewise:
    text = re.sub(r"(?m)^\s*#.*", "", text).upper()
    models = [_fields(body) for body in _MODEL.findall(text)]
    # Files are often joined end to end, each with its own count.
    promised = sum(map(int, re.findall(r"CHEBYMODELSET\s+(\d{1,9})", text)))
    promised = max(promised, len(re.findall(r"CHEBYMODEL\s+BEGIN", text)), 1)
    if len(models) < promised:
        raise InputError(f"the predictor is cut short: {len(models)} of {promised} segments")
    sites = {" ".join(model.get("SITENAME", ())) for model in models}
    if len(sites) > 1:
        raise InputError(f"the predictor mixes the sites {', '.join(sorted(sites))}; keep one")
    return Piecewise(map(_segment, models), sites.pop(), text)


def _fields(body: str) -> Fields:
    """Return the words after each keyword. A row of coefficients may run over several lines."""
    fields: Fields = {}
    words: list[str] = []
    for word in body.split():
        if word in _KEYS or word in _KEYS_OF_SERIES:
            words = fields.setdefault(word, [])
        else:
            words.append(word)
    return fields


def _segment(fields: Fields) -> Segment:
    def numbers(key: str, count: int) -> list[Decimal]:
        words = fields.get(key, [])
        if len(words) != count:
            raise InputError(f"a segment has {len(words)} numbers for {key}, and needs {count}")
        return [parse_decimal(word) for word in words]

    ntime = int(numbers("NCOEFF_TIME", 1)[0])
    nfreq = int(numbers("NCOEFF_FREQ", 1)[0])
    middle_mhz = sum(numbers("FREQ_RANGE", 2), Decimal()) / 2
    if not (1 < ntime <= MOST_COEFFICIENTS and 0 < nfreq <= MOST_COEFFICIENTS and middle_mhz > 1):
        raise InputError("a segment's NCOEFF_TIME, NCOEFF_FREQ or FREQ_RANGE makes no sense")
    table = numbers("COEFFS", ntime * nfreq)
    rows = [table[first : first + nfreq] for first in range(0, len(table), nfreq)]
    # At the middle of the band, T_j(0) is 1, 0, -1, 0, 1, ...
    series = [row[0] / 2 - sum(row[2::4]) + sum(row[4::4]) for row in rows]
    constant = series[0] / 2 + numbers("DISPERSION_CONSTANT", 1)[0] / middle_mhz**2
    turn = math.floor(constant)
    start, end = numbers("TIME_RANGE", 2)
    return Segment(
        Epoch.from_mjd((start + end) / 2),
        float(end - start) * DAY_S / 2,
        turn,
        [float(value) for value in (constant - turn, *series[1:])],
    )
