"""A file of TOAs, as tempo2 reads it, with the TOAs sorted into sites, backends and bands."""

import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from monitor.errors import InputError
from monitor.files import decode_head
from monitor.formats.recording import Format, ReadOptions, Recording
from monitor.formats.tim.commands import SYSTEM_FLAGS, CorrectedToa, read_toas
from monitor.formats.tim.lines import holds_toas
from monitor.logs import file_logger
from monitor.records.arrays import DAY_S
from monitor.records.chunks import TOA, Arrivals
from monitor.records.sites import BARYCENTRE, DISPUTED_CODES, site_named
from monitor.records.timing import Frame, System

log = file_logger(__name__)

# TOAs whose frequencies differ by more than this factor are of different receivers.
_SAME_BAND = 1.25
_MOST_SYSTEMS = 1000


def median_mhz(arrivals: Arrivals) -> float | None:
    """Return the median frequency of the TOAs that state one, or None if none does."""
    assert arrivals.toas is not None
    mhz = arrivals.toas["mhz"]
    return float(np.median(mhz[mhz > 0])) if mhz.any() else None


def check_site_codes(path: Path, systems: Iterable[System]) -> None:
    """Name the meanings of a disputed code, and refuse it if `pulsar.site` cannot settle it."""
    codes = {name.split()[0] for site, name in systems if site != BARYCENTRE}
    for code in sorted(codes & DISPUTED_CODES.keys()):
        doubt = f"the site {code!r} is {DISPUTED_CODES[code]}"
        if len(codes) > 1:  # The setting would move the other sites' TOAs too.
            raise InputError(f"{path}: {doubt}; write the site's name in its place, in `FORMAT 1`")
        log.warning("%s, so only pulsar.site can say which is meant", doubt)


def _system_named(name: str) -> System:
    code = name.split()[0]
    return System(None if code in DISPUTED_CODES else site_named(code), name)


def _bands(toas: list[CorrectedToa]) -> dict[float, str]:
    """Name the band of each frequency. Frequencies are of one band until there is a gap."""
    names = {}
    lowest_mhz = 0.0
    last_mhz = -math.inf
    for mhz in sorted({toa.mhz for toa in toas}):
        if mhz > _SAME_BAND * last_mhz:
            lowest_mhz = mhz
        last_mhz = mhz
        names[mhz] = f" {lowest_mhz:.0f}MHz"
    return names if len(set(names.values())) > 1 else dict.fromkeys(names, "")


def _open(path: Path, options: ReadOptions) -> Recording:
    toas = sorted(set(read_toas(path)))
    if not toas:
        raise InputError(f"{path}: it holds no TOA; add lines of `name MHz MJD error site`")
    if options.start_mjd is not None:
        raise InputError(f"{path}: TOAs have their own dates; leave out --start-mjd")
    bands = _bands(toas)
    places: dict[str, int] = {}
    rows = []
    for toa in toas:
        place = places.setdefault(toa.system + bands[toa.mhz], len(places))
        rows.append((toa.remainder_s, toa.offset_turns, toa.mhz, toa.dedispersed, place))
    if len(places) > _MOST_SYSTEMS:
        flags = ", ".join(SYSTEM_FLAGS)
        raise InputError(f"{path}: its flags ({flags}) name {len(places):,} backends; remove them")
    systems = tuple(map(_system_named, places))
    check_site_codes(path, systems)
    mjd = np.array([toa.mjd for toa in toas])
    error_s = np.array([toa.error_us for toa in toas]) * 1e-6
    arrivals = Arrivals(mjd, np.full(len(mjd), np.nan), None, error_s, np.array(rows, TOA))
    return Recording(
        path,
        FORMAT.name,
        float(mjd[0]),
        float(mjd[-1] - mjd[0]) * DAY_S + options.default_period_s,
        lambda: iter([arrivals]),
        frame=Frame("toas", systems, mhz=median_mhz(arrivals)),
    )


FORMAT = Format("tempo2 TOAs", (), lambda head: holds_toas(decode_head(head)), _open)
