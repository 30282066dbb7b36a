"""The sizes that fit a glitch when its turns can be counted in more than one way.

Visits that are T apart cannot tell a step in frequency from one that is 1/T larger. For Vela and a
sidereal day that is 1.04e-6 in delta nu / nu, and for a week it is 1.48e-7.
"""

import numpy as np
from numpy.typing import NDArray

from monitor.records.arrays import Floats

# The data has decided once all the rivals together have less than this chance. About half of it
# always remains, as the ephemeris before the glitch may have been an alias too.
_DECIDED = 0.02
# A rival is named if it has this part of the strongest one's chance. The faintest rivals are those
# far above any size that Vela has shown, and an error that covered them would say nothing.
_NAMED = 0.1
_SAME_SIGMAS = 4.0


def split(
    sizes: Floats, errors: Floats, weights: Floats, spacing: float
) -> tuple[NDArray[np.bool_], tuple[float, ...]]:
    """Return which of some estimates are of the likeliest alias, and the sizes of its rivals.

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
