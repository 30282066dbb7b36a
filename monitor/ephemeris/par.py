"""Timing models (`.par` files), turned into segments by PINT.

PINT runs in a process of its own: it takes seconds and much memory, would hold Python's lock
against the stream, and needs astropy to be configured as no other part does.
"""

import json
import os
import re
import subprocess
import sys

from monitor.ephemeris.piecewise import Piecewise
from monitor.ephemeris.segment import Segment
from monitor.errors import InputError
from monitor.records.epoch import Epoch
from monitor.records.sites import BARYCENTRE_NAMES, site_named

HOURS = 48
"""How far ahead one run of PINT looks."""
_TIMEOUT_S = 600
_NEEDED = ("F0|P0", "PEPOCH", "RAJ?|ELONG|LAMBDA", "DECJ?|ELAT|BETA")
# Clocks and planets, which PINT would download, and what concerns only the fit to old arrivals.
_LEFT_OUT = re.compile(
    r"CLK|CLOCK|EPHEM|PLANET_SHAPIRO|TZR\w+|TRACK|START|FINISH|CHI2R?|\w*JUMP\w*|DMX\w*"
    r"|TN\w+|RN\w+|\w*(EFAC|EQUAD)|ECORR|C|#.*"
)


def is_par(text: str) -> bool:
    return bool(re.search(r"(?im)^\s*(PSR[JB]?|F0|PEPOCH)[^\S\n]+\S", text))


def predict(text: str, site: str, time: Epoch) -> Piecewise:
    """From the hour before `time`. Segments keep to the clock's hours, whenever they are made."""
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
    rows = [[words[0].upper(), *words[1:]] for words in map(str.split, text.splitlines()) if words]
    rows = [row for row in rows if not _LEFT_OUT.fullmatch(row[0])]
    values = {row[0]: row[1] for row in rows if len(row) > 1}
    for names in _NEEDED:
        if not any(re.fullmatch(names, name) for name in values):
            name = names.split("|")[0].rstrip("?")
            raise InputError(f"it has no {name}; check that it was written in full")
    rows = [row for row in rows if row[0] != "UNITS"] + [["UNITS", units_of(values)]]
    return "".join(" ".join(row) + "\n" for row in rows)


def units_of(values: dict[str, str]) -> str:
    """With no word on its units, tempo2's own kind of file is in TCB. PINT would assume TDB."""
    of_tempo2 = values.get("EPHVER", "").upper() in ("5", "TEMPO2")
    return values.get("UNITS", "TCB" if of_tempo2 else "TDB").upper().replace("SI", "TCB")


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
