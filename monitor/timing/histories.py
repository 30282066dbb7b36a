"""Define a history of glitches, clock steps and outliers, and merge two that are alike."""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from monitor.jit import inlined
from monitor.records.arrays import Floats, Table
from monitor.timing.kalman import COSINE, LEAD, SINE, SIZE

HISTORY = np.dtype(
    [
        ("ln_weight", "f8"),
        ("noise", "f8"),  # This factor on a TOA's variance is EFAC squared.
        ("freedom", "f8"),  # The noise is known with these degrees of freedom.
        ("drift_noise_hz3", "f8"),
        ("step_chance", "f8"),  # Another phase step soon has this chance.
        # These fields describe the history's latest glitch.
        ("unannounced", "?"),  # The glitch has not been announced.
        ("announced", "?"),  # The history has the glitch that was last announced.
        ("glitch_age_s", "f8"),  # The age counts from the first TOA after the glitch.
        ("glitch_gap_s", "f8"),  # The TOAs either side of the glitch are this far apart.
        ("glitch_toas", "i8"),
        ("before_glitch_mjd", "f8"),  # Those TOAs have these dates at the site.
        ("after_glitch_mjd", "f8"),
        # These fields describe the history's first phase step that has not been logged.
        ("step_s", "f8"),
        ("step_mjd", "f8"),
        ("step_age_s", "f8"),
        ("step_toas", "i8"),  # This is 0 if there is no such step.
    ],
    align=True,
)
Tag: TypeAlias = np.void
"""A tag is one row of dtype HISTORY: all that a history holds besides its Kalman filter."""


class Histories(NamedTuple):
    """The histories stand likeliest first, and their weights add up to 1."""

    tags: Table
    means: Floats
    covs: Floats


class Reading(NamedTuple):
    """A reading compares one TOA with the one before."""

    previous_mjd: float
    mjd: float
    elapsed_s: float
    """The time between the two is that at the barycentre, if that is known."""
    lead_s: float
    """The TOA came this much earlier than the reference period would have it."""
    variance_s2: float
    turn_s: float
    """The TOA's phase is known modulo this time."""
    step_chance: float
    """The phase has stepped with this chance, for a known reason such as a pause."""


@inlined
def find_like(tags: Table, means: Floats, variances: Floats, new: int) -> int:
    """Return the index of the first history that is much like the new one, or else the new one's.

    Two are alike if their variances are within a factor 3, and their means within the lesser error.
    """
    tag = tags[new]
    for old in range(new):
        other = tags[old]
        if other["unannounced"] != tag["unannounced"] or other["announced"] != tag["announced"]:
            continue
        for i in range(means.shape[1]):
            if i in (COSINE, SINE) or (
                i in (SIZE, LEAD) and not (tag["unannounced"] or tag["announced"])
            ):
                continue
            a = variances[old, i]
            b = variances[new, i]
            if a > 3 * b or b > 3 * a or (means[old, i] - means[new, i]) ** 2 > min(a, b):
                break
        else:
            alike = 1 / 3 < other["freedom"] / tag["freedom"] < 3
            alike &= 2 / 3 < other["noise"] / tag["noise"] < 3 / 2
            if alike and other["drift_noise_hz3"] == tag["drift_noise_hz3"]:
                return old
    return new


@inlined
def merge(tags: Table, means: Floats, covs: Floats, old: int, new: int) -> None:
    """Merge `new` into the likelier `old`, which gets their joint mean and covariance."""
    tag = tags[old]
    other = tags[new]
    ratio = math.exp(other["ln_weight"] - tag["ln_weight"])
    share = ratio / (1 + ratio)
    tag["ln_weight"] += math.log1p(ratio)
    tag["noise"] += share * (other["noise"] - tag["noise"])
    tag["step_chance"] += share * (other["step_chance"] - tag["step_chance"])
    for i in range(means.shape[1]):
        apart = (1 - share) * (means[new, i] - means[old, i])
        for j in range(means.shape[1]):
            spread = apart * (means[new, j] - means[old, j])
            covs[old, i, j] += share * (covs[new, i, j] - covs[old, i, j] + spread)
    for i in range(means.shape[1]):
        means[old, i] += share * (means[new, i] - means[old, i])
