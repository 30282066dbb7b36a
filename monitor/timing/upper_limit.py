"""Work out the least glitch that would have been seen.

A probe is the trace that a unit step would have left in the filter's innovations (Willsky and
Jones's signature). With g that of a step in frequency, h that of one in phase, and S the variance
of each innovation, a frequency step is measured beside a free phase to

    1 / sigma^2 = sum(g g / S) - sum(g h / S)^2 / sum(h h / S)
"""

import math

import numpy as np

from monitor.jit import lean_kernel
from monitor.records.arrays import Floats, Table
from monitor.timing.kalman import PHASE, RATE, SIDEREAL_RAD_S, carry

PROBES = 8
LOOK_S = 300.0
LOOK_TOAS = 4
"""A step is assessed once both LOOK_S and this many TOAs have followed it."""
_SPACING_S = 60.0
# A step of this many sigma is announced nine times in ten; tests/timing measures that.
_SIGMAS = 7.0

PROBE = np.dtype(
    [("mjd", "f8"), ("age_s", "f8"), ("toas", "i8"), ("gg", "f8"), ("gh", "f8"), ("hh", "f8")]
)


@lean_kernel
def follow(
    probes: Table, traces: Floats, mjd: float, elapsed_s: float, gain: Floats, variance_s2: float
) -> tuple[float, float]:
    """Move the probes on by a TOA. Return the limit and the MJD of one that it completes, or NaNs.

    `traces` has the shape (probes, 2, state). It holds what the model has yet to absorb of a step
    in frequency, and of one in phase.
    """
    cosine = math.cos(SIDEREAL_RAD_S * elapsed_s)
    sine = math.sin(SIDEREAL_RAD_S * elapsed_s)
    youngest_s = math.inf
    free = -1
    for k in range(len(probes)):
        probes[k]["age_s"] += abs(elapsed_s)
        carry(traces[k, 0], elapsed_s, cosine, sine)
        carry(traces[k, 1], elapsed_s, cosine, sine)
        if probes[k]["toas"]:
            youngest_s = min(youngest_s, probes[k]["age_s"])
        else:
            free = k
    if youngest_s >= _SPACING_S and free >= 0:
        probe = probes[free]
        probe["mjd"] = mjd
        probe["age_s"] = 0
        probe["gg"] = 0
        probe["gh"] = 0
        probe["hh"] = 0
        traces[free] = 0.0
        traces[free, 0, RATE] = traces[free, 1, PHASE] = 1.0
    else:
        free = -1

    limit = math.nan
    tested_mjd = math.nan
    for k in range(len(probes)):
        probe = probes[k]
        g = traces[k, 0, PHASE]
        h = traces[k, 1, PHASE]
        if not probe["toas"] and k != free:
            continue
        probe["toas"] += 1
        probe["gg"] += g * g / variance_s2
        probe["gh"] += g * h / variance_s2
        probe["hh"] += h * h / variance_s2
        for i in range(len(gain)):
            traces[k, 0, i] -= gain[i] * g
            traces[k, 1, i] -= gain[i] * h
        if probe["age_s"] >= LOOK_S and probe["toas"] >= LOOK_TOAS:
            probe["toas"] = 0
            information = probe["gg"] - (probe["gh"] ** 2 / probe["hh"] if probe["hh"] else 0.0)
            if information > 0 and not probe["mjd"] < tested_mjd:
                limit = _SIGMAS / math.sqrt(information)
                tested_mjd = probe["mjd"]
    return limit, tested_mjd
