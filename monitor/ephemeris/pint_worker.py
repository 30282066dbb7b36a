"""Run PINT as a process that reads a request on standard input and prints segments.

The process never uses the network. The planets are ERFA's, the Earth's orientation comes from the
tables installed with astropy, and the telescope's clock is taken to keep UTC. The resulting errors
are slow and smooth, so they cannot pass for a glitch.
"""

import io
import json
import sys
from contextlib import redirect_stdout
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebfit, chebpts1

from monitor.errors import InputError
from monitor.records.arrays import DAY_S
from monitor.records.sites import HOW_TO_NAME

_NODES = chebpts1(12)
# A segment is halved until its last terms are this small. A tight orbit or a glitch needs that.
_TOLERANCE_TURNS = 1e-6
_SHORTEST_HALF_S = 15.0


def _go_offline() -> None:
    from astropy.utils import data, iers

    data.conf.allow_internet = False
    iers.conf.auto_download = False
    iers.conf.auto_max_age = None
    iers.conf.iers_degraded_accuracy = "ignore"


def _observatory(site: str, itrf_m: list[float] | None) -> str:
    """Register the site anew, as PINT's own entries name clock files that it would download."""
    from astropy.coordinates import EarthLocation
    from pint.observatory import Observatory, get_observatory
    from pint.observatory.topo_obs import TopoObs

    if site == "@":
        return site
    try:
        if itrf_m:
            place = EarthLocation.from_geocentric(*itrf_m, unit="m")
        else:
            # PINT would look up an unknown name in astropy's online list, so check the name first.
            known = Observatory.names_and_aliases()
            name = next(n for n in known if site.lower() in (n, *known[n]))
            place = get_observatory(name).earth_location_itrf()
        return str(TopoObs("monitor", location=place, apply_gps2utc=False).name)
    except (ValueError, StopIteration) as error:
        raise InputError(
            f"PINT knows no site {site!r}; set pulsar.site to {HOW_TO_NAME}"
        ) from error


def _segments(text: str, observatory: str, hours: range) -> list[Any]:
    from pint.models import get_model
    from pint.toa import get_TOAs_array

    model = get_model(io.StringIO(text), allow_tcb=True, allow_T2=True, allow_name_mixing=True)
    segments = []
    half_s = 1800.0
    middles = [(hour // 24, hour % 24 * 3600 + half_s) for hour in hours]
    while middles:
        days, seconds = np.array(middles).T
        times = days.repeat(len(_NODES)), (seconds[:, None] + half_s * _NODES).ravel() / DAY_S
        arrivals = get_TOAs_array(times, observatory, ephem="builtin", include_bipm=False)
        whole, part = (
            np.asarray(each.value).reshape(len(middles), -1)
            for each in model.phase(arrivals, abs_phase=False)
        )
        phases = (whole - whole[:, :1] + part).astype(np.float64)
        rough = []
        for (day, second), turn, row in zip(middles, whole[:, 0], phases, strict=True):
            series = chebfit(_NODES, row, len(_NODES) - 1)
            if np.abs(series[-2:]).max() > _TOLERANCE_TURNS and half_s > _SHORTEST_HALF_S:
                rough += [(day, second - half_s / 2), (day, second + half_s / 2)]
            else:
                segments.append([day, second, half_s, int(turn), series.tolist()])
        middles = rough
        half_s /= 2
    return segments


def main() -> None:
    request = json.load(sys.stdin)
    try:
        with redirect_stdout(sys.stderr):
            _go_offline()
            observatory = _observatory(request["site"], request["itrf_m"])
            segments = _segments(request["model"], observatory, range(*request["hours"]))
    except ImportError:
        sys.exit("a .par file needs PINT; install glitch-monitor[pint], or give a polyco")
    except InputError as error:
        sys.exit(str(error))
    except Exception as error:  # PINT has no one exception for a bad model.
        sys.exit(f"PINT cannot use it: {' '.join(str(error).split()):.300}")
    json.dump(segments, sys.stdout)


if __name__ == "__main__":
    main()
