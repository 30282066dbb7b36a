"""Read timing models (`.par` files), and have PINT turn them into segments.

PINT runs in a process of its own: it takes seconds and much memory, would hold Python's lock
against the stream, and needs astropy to be configured as no other part does.
"""

import json
import os
import re
import subprocess
import sys

from monitor.ephemeris.segments import Piecewise, Segment
from monitor.errors import InputError
from monitor.records.epoch import Epoch
from monitor.records.sites import BARYCENTRE_NAMES, site_named

HOURS = 48
"""One run of PINT predicts this many hours ahead."""
_TIMEOUT_S = 600
_NEEDED = ("F0|P0", "PEPOCH", "RAJ|ELONG", "DECJ|ELAT")
# PINT is not given the clocks and planets, which it would download, or the parameters that concern
# only the fit to old arrival times.
_LEFT_OUT = re.compile(
    r"CLK|CLOCK|EPHEM|PLANET_SHAPIRO|TZR\w+|TRACK|START|FINISH|CHI2R?|\w*JUMP\w*|DMX\w*"
    r"|TN\w+|RN\w+|\w*(EFAC|EQUAD)|ECORR|C|#.*"
)

# tempo2 accepts each group of names for one parameter. If a file has several names of a group, or
# repeats a name, the last one holds.
_SYNONYMS = (
    "PSR PSRJ PSRB, RAJ RA, DECJ DEC, ELONG LAMBDA, ELAT BETA, PMELONG PMLAMBDA, PMELAT PMBETA, "
    "F0 F, P0 P, P1 PDOT, NE_SW NE1AU SOLARN0, ECC E, EDOT ECCDOT, A1DOT XDOT, MODE WEIGHT"
)
_NAMES = {name: names[0] for names in map(str.split, _SYNONYMS.split(",")) for name in names}
_LINE = re.compile(r"\s*($|[#@\x1a]|[A-Za-z_][\w+-]*(\s|$))")


def is_par(text: str) -> bool:
    return bool(re.search(r"(?im)^\s*(PSR[JB]?|F0|PEPOCH)[^\S\n]+\S", text))


def is_only_par(text: str) -> bool:
    """Return whether the text is a `.par` file alone, and not data under such a header."""
    return is_par(text) and all(map(_LINE.match, text.splitlines()))


def parameters_of(text: str) -> dict[str, list[str]]:
    """Return the words after each parameter's name, as tempo2 reads them.

    UNITS is always present, as TCB or TDB.
    """
    rows = map(str.split, text.replace("\N{MINUS SIGN}", "-").splitlines())
    named = [(_NAMES.get(row[0].upper(), row[0].upper()), row[1:]) for row in rows if row]
    parameters = {name: words for name, words in named if words}
    return parameters | {"UNITS": [_units(named)]}


def _units(named: list[tuple[str, list[str]]]) -> str:
    """Return the time scale that tempo2 would use, but TDB if the file does not name one.

    tempo2 would assume TCB. However, it writes EPHVER into every file of its own, so a file with
    neither EPHVER nor UNITS is taken to be TEMPO's.
    """
    version = ""
    units = ""
    for name, words in named:
        word = words[0].upper() if words else ""
        if name == "EPHVER":
            version = word
        elif name == "TEMPO1" or (name == "UNITS" and word):
            units = "TDB" if name == "TEMPO1" else word.replace("SI", "TCB")
    if version in ("2", "TEMPO1"):  # Emulating TEMPO overrules UNITS.
        return "TDB"
    return units or ("TCB" if version in ("5", "TEMPO2") else "TDB")


def predict(text: str, site: str, time: Epoch) -> Piecewise:
    """Return the spin that a `.par` file predicts, from the hour before `time` for HOURS ahead.

    Segments are aligned with the hours of the clock, whenever they are made.
    """
    model = _for_pint(text)
    if not site:
        raise InputError(
            "a .par file needs the telescope's place; set pulsar.site to its name, such as "
            "parkes, or to 'LATITUDE LONGITUDE HEIGHT'"
        )
    site = "@" if site.lower() in BARYCENTRE_NAMES else site
    known = site_named(site)
    hour = 24 * time.mjd + int(time.seconds // 3600)
    place = {"site": site, "itrf_m": known and known.itrf_m}
    answer = _ask_pint({"model": model, **place, "hours": [hour - 1, hour + HOURS]})
    segments = (Segment(Epoch(mjd, seconds), *rest) for mjd, seconds, *rest in json.loads(answer))
    return Piecewise(segments, site, model)


def _for_pint(text: str) -> str:
    rows = {name: row for name, row in parameters_of(text).items() if not _LEFT_OUT.fullmatch(name)}
    for names in (each.split("|") for each in _NEEDED):
        if not rows.keys() & names:
            raise InputError(f"it has no {names[0]}; check that it was written in full")
    return "".join(" ".join([name, *words]) + "\n" for name, words in rows.items())


def _ask_pint(request: dict[str, object]) -> str:
    try:
        done = subprocess.run(
            [sys.executable, "-P", "-m", "monitor.ephemeris.pint_worker"],
            input=json.dumps(request),
            capture_output=True,
            text=True,
            timeout=_TIMEOUT_S,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise InputError(f"PINT could not be run: {error}") from error
    if done.returncode:
        raise InputError(done.stderr.strip().rpartition("\n")[2] or "PINT was stopped")
    return done.stdout
