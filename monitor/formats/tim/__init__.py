"""Read a file of TOAs as tempo2 does, and sort the TOAs into sites, backends and bands."""

import math
from pathlib import Path

import numpy as np

from monitor.errors import InputError
from monitor.files import decode_head
from monitor.formats.recording import Format, ReadOptions, Recording
from monitor.formats.tim.commands import SYSTEM_FLAGS, CorrectedToa, read_toas
from monitor.formats.tim.lines import holds_toas
from monitor.records.arrays import DAY_S
from monitor.records.chunks import TOA, Arrivals
from monitor.records.sites import site_named
from monitor.records.timing import Frame, System

# TOAs whose frequencies differ by more than this factor are of different receivers.
_SAME_BAND = 1.25
_MOST_SYSTEMS = 1000


def median_mhz(arrivals: Arrivals) -> float | None:
    """Return the median frequency of the TOAs that state one, if they are of one band."""
    assert arrivals.toas is not None
    mhz = np.sort(arrivals.toas["mhz"][arrivals.toas["mhz"] > 0])
    is_one_band = len(mhz) and (mhz[1:] <= _SAME_BAND * mhz[:-1]).all()
    return float(mhz[len(mhz) // 2]) if is_one_band else None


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
    sites = {code: site_named(code) for code in {name.split()[0] for name in places}}
    systems = tuple(System(sites[name.split()[0]], name) for name in places)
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
