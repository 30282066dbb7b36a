"""Notice periodic interference that drifts across the pulse, and so pulls its arrival time.

A signal of height h moves the arrival by about h times the pulse's width over its height. Under
the pulse it looks just like a change of frequency, so it is caught on its way there: it changes
the mean flux of the window's first and last quarters. These are cut into sectors, whose flux is
in sigma of a bin, about the line through them all.
"""

import math
from typing import TypeAlias

import numpy as np

from monitor.jit import inlined
from monitor.prefilter.matched_filter import mean
from monitor.prefilter.measure import UsualPulse
from monitor.prefilter.template import SECTORS, Filters
from monitor.records.rotations import EMPTY_SNR, Measurement
from monitor.vetoes.measurements import Window

# The sectors start at these parts of the window. The ramp is a line of unit norm through them.
_STARTS = np.r_[: SECTORS // 2, SECTORS * 3 // 2 : 2 * SECTORS] / (2 * SECTORS)
_RAMP = (_STARTS - _STARTS.mean()) / np.linalg.norm(_STARTS - _STARTS.mean())
# The recent mean is over a few TOAs. The usual one must outlast the slowest interference that
# matters, which takes twenty minutes to pass a sector.
_RECENT_ROTATIONS = 256
_USUAL_S = 1500.0
# A change counts from this part of the pulse's height, which would move Vela's TOAs by about 10
# microseconds, and from this many standard errors.
_LEAST_HEIGHT = 0.01
_LEAST_SIGMA = 5.0
# The middle of the window is twice as wide as a quarter, so it takes twice as long to cross.
_HIDDEN_RATIO = 2
_LONGEST_HIDDEN_S = 5400.0

CROSSING = np.dtype(
    [
        ("recent_sectors", "f8", (SECTORS,)),
        ("sector_variances", "f8", (SECTORS,)),
        ("usual_sectors", "f8", (SECTORS,)),
        ("recent_peak", "f8"),
        ("usual_peak", "f8"),
        ("clear_pulse", "i8"),  # Any interference will have passed by this rotation.
        ("entered_late", "?"),  # The interference was first seen in the last quarter.
    ]
)
Crossing: TypeAlias = np.void


@inlined
def watch_for_crossing(
    filters: Filters,
    variance: float,
    usual_pulse: UsualPulse,
    window: Window,
    crossing: Crossing,
    measurement: Measurement,
) -> None:
    """Take in the cells that were just measured, and put off `clear_pulse` if they have changed."""
    cells = len(filters.cells)
    # A pulse that reaches the outer quarters of its window would hide what else is there.
    if not 8 * math.exp(usual_pulse["ln_beta"]) < cells:
        return
    sigma = math.sqrt(variance * filters.cell_bins)
    peak = window["peak"]
    sectors = filters.sectors
    length = max(1, cells // (2 * SECTORS))
    level = 0.0
    slope = 0.0
    for k in range(SECTORS):
        first = int(_STARTS[k] * cells)
        sectors[k] = mean(filters.cells[first : first + length]) / sigma
        level += sectors[k] / SECTORS
        slope += sectors[k] * _RAMP[k]
    rate = 1 / _RECENT_ROTATIONS
    usual_rate = measurement["period_s"] / _USUAL_S
    crossing["recent_peak"] += rate * (peak - crossing["recent_peak"])
    crossing["usual_peak"] += usual_rate * (peak - crossing["usual_peak"])
    gain = crossing["recent_peak"] / crossing["usual_peak"]
    least = (_LEAST_HEIGHT * crossing["recent_peak"]) ** 2
    recent = crossing["recent_sectors"]
    usual = crossing["usual_sectors"]
    variances = crossing["sector_variances"]
    highest = 0.0
    late = False
    for k in range(SECTORS):
        flux = sectors[k] - level - slope * _RAMP[k]
        variances[k] += rate * ((flux - recent[k]) ** 2 - variances[k])
        recent[k] += rate * (flux - recent[k])
        usual[k] += usual_rate * (flux - usual[k])
        # The pulsar's own flux there is no change, and nor is the end of interference.
        change = min(recent[k] ** 2, (recent[k] - gain * usual[k]) ** 2)
        if change > max(highest, least + _LEAST_SIGMA**2 * variances[k] * rate / 2):
            highest = change
            late = k >= SECTORS // 2
    if highest and crossing["recent_peak"] > EMPTY_SNR * filters.peak_per_snr:
        _wait_longer(crossing, late, measurement)


@inlined
def _wait_longer(crossing: Crossing, late: bool, measurement: Measurement) -> None:
    """Allow time for a signal that shows on the side where it entered to pass under the pulse."""
    ahead = crossing["clear_pulse"] - measurement["pulse"]
    if ahead <= 0:
        crossing["entered_late"] = late
    if late == crossing["entered_late"]:
        ahead = min(ahead + 1 + _HIDDEN_RATIO, _LONGEST_HIDDEN_S // measurement["period_s"])
    crossing["clear_pulse"] = measurement["pulse"] + max(ahead, _RECENT_ROTATIONS)
