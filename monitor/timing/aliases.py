"""Find the sizes that fit a glitch when its turns can be counted in more than one way.

Visits that are T apart cannot tell a step in frequency from one that is 1/T larger. For Vela and a
sidereal day that is 1.04e-6 in delta nu / nu, and for a week it is 1.48e-7.
"""

import numpy as np
from numpy.typing import NDArray

from monitor.records.arrays import DAY_S, Floats
from monitor.timing.upper_limit import LOOK_TOAS

# The data has decided once all the rivals together have less than this chance. About half of it
# always remains, as the ephemeris before the glitch may have been an alias too.
_DECIDED = 0.02
# A rival is named if it has this part of the strongest one's chance. The faintest rivals are those
# far above any size that Vela has shown, and an error that covered them would say nothing.
_NAMED = 0.1
_SAME_SIGMAS = 4.0
_SIDEREAL_DAY_S = 86164.0905
# A shorter cycle hides only sizes far above any that Vela has shown.
_SHORTEST_CYCLE_S = 3 * 3600.0
# A cadence is called blind if it would hide a glitch before this part of its TOAs.
_BLIND_SHARE = 0.25


def split(
    sizes: Floats, errors: Floats, weights: Floats, spacing: float
) -> tuple[NDArray[np.bool_], tuple[float, ...]]:
    """Return which of some estimates belong to the likeliest alias, and the sizes of its rivals.

    `spacing` is one turn over the time since the glitch. No two aliases can be closer than that.
    """
    groups = []
    free = np.ones(len(sizes), bool)
    while free.any():
        lead = np.flatnonzero(free)[weights[free].argmax()]
        reach = np.maximum(_SAME_SIGMAS * np.hypot(errors, errors[lead]), spacing / 2)
        members = free & (np.abs(sizes - sizes[lead]) <= reach)
        groups.append((weights[members].sum() / weights.sum(), float(sizes[lead]), members))
        free &= ~members
    best, *rivals = sorted(groups, key=lambda group: -group[0])
    if best[0] > 1 - _DECIDED:
        return best[2], ()
    named = (size for chance, size, _ in rivals if chance >= _NAMED * rivals[0][0])
    return best[2], tuple(sorted(named))


def covering_error(size: float, error: float, aliases: tuple[float, ...]) -> float:
    """Return the error of a size, widened to reach each of its aliases."""
    return error + max((abs(alias - size) for alias in aliases), default=0.0)


def blind_spacing(times_s: Floats, error_s: float, period_s: float) -> float | None:
    """Return the least delta nu / nu that these TOAs cannot tell from none, if there is one.

    A step of one turn in each time T leaves no mark on TOAs that are whole multiples of T apart.
    """
    later_s = times_s[LOOK_TOAS:, None]
    lags_s = later_s - np.lib.stride_tricks.sliding_window_view(times_s[:-1], LOOK_TOAS)
    gaps_s = np.sort(np.diff(times_s))
    gaps_s = gaps_s[gaps_s > _SHORTEST_CYCLE_S]
    usual_s = [gaps_s[len(gaps_s) // 2]] if len(gaps_s) else []
    for cycle_s in sorted([*usual_s, DAY_S, _SIDEREAL_DAY_S], reverse=True):
        marks_s = period_s * np.abs((lags_s / cycle_s + 0.5) % 1 - 0.5)
        is_hidden = (marks_s < _SAME_SIGMAS * error_s).all(axis=1) & (lags_s[:, 0] > cycle_s / 2)
        if is_hidden.mean() >= _BLIND_SHARE:
            return float(period_s / cycle_s)
    return None
