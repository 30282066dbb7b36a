"""Read the position and the spin from a `.par` file for the timing stage, without PINT."""

import logging
import math
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import erfa

from monitor.ephemeris.par import is_par, parameters_of
from monitor.errors import InputError
from monitor.files import open_text
from monitor.records.arrays import DAY_S
from monitor.records.sites import HOW_TO_NAME, degrees_of, site_named
from monitor.records.timing import Frame, Position
from monitor.settings.schema import LONGEST_PERIOD_S, SHORTEST_PERIOD_S, PulsarSettings

log = logging.getLogger(__name__)

_MOST_CHARACTERS = 1 << 22
_MAS_PER_YEAR = 1 / 3.6e6 / 365.25
"""One milliarcsecond a year is this many degrees a day."""


@dataclass(frozen=True)
class StartingModel:
    """A starting model holds the values of a timing model at one time."""

    name: str | None
    position: Position | None
    period_s: float
    drift_hz: float | None
    dm: float | None
    binary: bool


def read_starting_model(path: Path, mjd: float | None) -> StartingModel:
    """Evaluate a `.par` file at an MJD, or at its own epoch if none is given.

    Glitches up to that time are included, and later ones are not.
    """
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: it is not a file; check pulsar.ephemeris")
    with open_text(path) as file:
        text = file.read(_MOST_CHARACTERS)
    if not is_par(text):
        raise InputError(f"{path}: it is not a .par file, which arrival times need as their model")
    par = _Par(path, {name: words[0] for name, words in parameters_of(text).items()})
    if "PEPOCH" not in par.values or not {"F0", "P0"} & par.values.keys():
        raise InputError(f"{path}: it lacks F0 or PEPOCH; check that it was written in full")
    mjd = mjd or par["PEPOCH"]
    try:
        frequency_hz, derivative_hz_s = _spin(par, mjd)
    except ArithmeticError:
        frequency_hz = derivative_hz_s = math.nan
    if not 1 / LONGEST_PERIOD_S <= frequency_hz <= 1 / SHORTEST_PERIOD_S:
        raise InputError(f"{path}: it gives a spin of {frequency_hz:.6g} Hz at MJD {mjd:.0f}")
    return StartingModel(
        name=par.word("PSR"),
        position=_position(par, mjd),
        period_s=1 / frequency_hz,
        drift_hz=derivative_hz_s / frequency_hz or None,
        dm=par["DM"] if "DM" in par.values else None,
        binary=bool(par.word("BINARY", "PB", "FB0")),
    )


def frame_for(pulsar: PulsarSettings, stated: Frame, mjd: float | None) -> Frame:
    """Return the frame for a pulsar's data, given what the data itself states.

    A `.par` file's position and spin-down win over everything except a setting.
    """
    if pulsar.site and not site_named(pulsar.site):
        log.warning("the site %r is unknown; set pulsar.site to %s", pulsar.site, HOW_TO_NAME)
    frame = pulsar.frame(stated)
    # A polyco gives no position or spin-down, and a bad file is refused where it is needed.
    with suppress(InputError):
        if pulsar.ephemeris:
            model = read_starting_model(pulsar.ephemeris, mjd)
            position = model.position or frame.position
            drift_hz = model.drift_hz or frame.drift_hz
            frame = replace(frame, position=position, drift_hz=drift_hz)
            if model.binary and frame.kind == "pulses":  # Only the folding models the orbit.
                frame = replace(frame, kind="residuals")
    return replace(frame, drift_hz=None) if frame.kind == "residuals" else frame


@dataclass(frozen=True)
class _Par:
    path: Path
    values: dict[str, str]

    def word(self, *names: str) -> str | None:
        return next((self.values[name] for name in names if name in self.values), None)

    def __getitem__(self, names: str | tuple[str, ...]) -> float:
        """Return the value of the first of these parameters that the file has, or else 0."""
        word = self.word(*[names] if isinstance(names, str) else names) or "0"
        with suppress(ValueError):
            if math.isfinite(number := float(word.upper().replace("D", "E").replace(",", "."))):
                return number
        name = names if isinstance(names, str) else names[0]
        raise InputError(f"{self.path}: its {name} is {word[:40]!r}, which is not a number")


def _spin(par: _Par, mjd: float) -> tuple[float, float]:
    """Return the spin frequency (Hz) and its derivative (Hz/s) at an MJD.

    f = F0 + F1 t + F2 t^2 / 2, and each glitch adds GLF0 + GLF1 t + GLF0D exp(-t / GLTD), with t
    counted from its own epoch.
    """
    f0 = par["F0"]
    f1 = par["F1"]
    f2 = par["F2"]
    since_s = (mjd - par["PEPOCH"]) * DAY_S
    if "F0" not in par.values:
        # TEMPO gives P1 in units of 1e-15.
        f0 = 1 / par["P0"]
        f1 = -par["P1"] * (1e-15 if abs(par["P1"]) > 1e-7 else 1) / par["P0"] ** 2
    frequency_hz = f0 + (f1 + f2 * since_s / 2) * since_s
    derivative_hz_s = f1 + f2 * since_s
    for n in (key.removeprefix("GLEP") for key in par.values if key.startswith("GLEP_")):
        if (age_s := (mjd - par[f"GLEP{n}"]) * DAY_S) > 0:
            decay_s = par[f"GLTD{n}"] * DAY_S or math.inf
            left_hz = par[f"GLF0D{n}"] * math.exp(-age_s / decay_s)
            frequency_hz += par[f"GLF0{n}"] + par[f"GLF1{n}"] * age_s + left_hz
            derivative_hz_s += par[f"GLF1{n}"] - left_hz / decay_s
    if par.word("UNITS") == "TCB":
        frequency_hz /= 1 - erfa.ELB
    return frequency_hz, derivative_hz_s


def _position(par: _Par, mjd: float) -> Position | None:
    moved = (mjd - par["POSEPOCH", "PEPOCH"]) * _MAS_PER_YEAR
    if ecliptic := par.word("ELONG"):
        longitude = par["ELONG"]
        latitude = par["ELAT"]
    elif (ra := par.word("RAJ")) and (dec := par.word("DECJ")):
        hours = degrees_of(ra)
        degrees = degrees_of(dec)
        if hours is None or degrees is None:
            raise InputError(f"{par.path}: its RAJ and DECJ should be like 08:35:20.6 -45:10:35")
        longitude = 15 * hours
        latitude = degrees
    else:
        return None
    longitude += par["PMRA", "PMELONG"] * moved / math.cos(math.radians(latitude))
    latitude += par["PMDEC", "PMELAT"] * moved
    if ecliptic:
        radians = erfa.eceq06(erfa.DJ00, 0, math.radians(longitude), math.radians(latitude))
        longitude, latitude = map(math.degrees, radians)
    return longitude, latitude
