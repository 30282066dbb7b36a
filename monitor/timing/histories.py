"""A history of glitches, clock steps and outliers, its Kalman filter, and when two are as one."""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from monitor.jit import inlined
from monitor.records.arrays import Floats, Table
from monitor.timing.kalman import COSINE, LEAD, SINE, SIZE

HISTORY = np.dtype(
    [
        ("ln_weight", "f8"),
        ("noise", "f8"),  # The factor on a TOA's variance: EFAC squared.
        ("freedom", "f8"),  # The degrees of freedom with which that is known.
        ("drift_noise_hz3", "f8"),
        ("step_chance", "f8"),  # That of another phase step soon.
        # Its latest glitch.
        ("unannounced", "?"),  # It has not been announced.
        ("announced", "?"),  # The history has the glitch that was last announced.
        ("glitch_age_s", "f8"),  # Since the first TOA after it.
        ("glitch_gap_s", "f8"),  # From the last TOA before it to that one.
        ("glitch_toas", "i8"),
        ("before_glitch_mjd", "f8"),  # The dates of those two, at the site.
        ("after_glitch_mjd", "f8"),
        # Its first phase step that has not been logged.
        ("step_s", "f8"),
        ("step_mjd", "f8"),
        ("step_age_s", "f8"),
        ("step_toas", "i8"),  # 0 if there is none.
    ],
    align=True,
)
Tag: TypeAlias = np.void
"""A tag is one row of dtype HISTORY: all that a history holds besides its Kalman filter."""


class Histories(NamedTuple):
    """The likeliest comes first, and the weights add up to 1."""

    tags: Table
    means: Floats
    covs: Floats


class Reading(NamedTuple):
    """One TOA, beside the one before."""

    previous_mjd: float
    mjd: float
    elapsed_s: float
    """At the barycentre, if that is known."""
    lead_s: float
    """By how much it came earlier than the reference period would have it."""
    variance_s2: float
    turn_s: float
    """Its phase is known modulo this."""
    step_chance: float
    """That the phase stepped, for a reason that is known."""


@inlined
def find_like(tags: Table, means: Floats, variances: Floats, new: int) -> int:
    """The first history that is much the same as the new one, or the new one itself.

    Their variances are within a factor 3, and their means within the lesser error.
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
    """Keep the mean and the covariance of the two together, and the story of the likelier."""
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
