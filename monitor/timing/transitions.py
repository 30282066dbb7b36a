"""Apply the passing of time, and each kind of change, to one history."""

import math
from typing import TypeAlias

import numpy as np

from monitor.jit import inlined, kernel, lean_kernel
from monitor.records.arrays import DAY_S, Floats, Integers
from monitor.records.chunks import OBSERVATION_GAP_S
from monitor.timing import kalman, priors
from monitor.timing.histories import Histories, Reading, Tag
from monitor.timing.kalman import LEAD, OFFSETS, PHASE, RATE, SIZE
from monitor.timing.priors import (
    CHANGES,
    GLITCH,
    GLITCH_AND_STEP,
    NEW_NOISE,
    NOTHING,
    OUTLIER,
    PHASE_STEP,
    WANDER,
)

_NOISE_MEMORY = 2000.0
_NEW_NOISE_FREEDOM = 4.0
# A step in frequency that has not been announced after this many TOAs and days never will be.
_STALE_TOAS = 16
_STALE_S = 10 * DAY_S

BRANCH = np.dtype(
    [
        ("ln_weight", "f8"),
        ("parent", "i4"),
        ("change", "i4"),
        ("innovation_s", "f8"),
        ("variance_s2", "f8"),  # The innovation's variance is infinite if turns are not counted.
    ]
)
Branch: TypeAlias = np.void
"""A branch is one row of dtype BRANCH: one thing that may have happened to one history."""


@inlined
def age(tag: Tag, mean: Floats, cov: Floats, reading: Reading, recovery: float) -> None:
    """Move a history on to the next TOA. Its phase is then the model's less the TOA's.

    `recovery` is the variance that the rate gains as the history's glitch relaxes.
    """
    span_s = abs(reading.elapsed_s)
    if tag["glitch_toas"]:
        if tag["glitch_toas"] > _STALE_TOAS and tag["glitch_age_s"] > _STALE_S:
            tag["unannounced"] = False
        tag["glitch_age_s"] += span_s
        tag["glitch_toas"] += 1
    if tag["step_toas"]:
        tag["step_age_s"] += span_s
        tag["step_toas"] += 1
    kalman.predict(mean, cov, reading.elapsed_s, recovery, tag["drift_noise_hz3"])
    mean[PHASE] -= reading.lead_s


@inlined
def effect(change: int, tag: Tag, reading: Reading) -> tuple[float, float, float, float]:
    """Return the mean and variance that a change adds to the phase, and the TOA's own noise.

    The noise is given as a variance and its degrees of freedom.
    """
    kind = int(CHANGES[change, 0])
    size = CHANGES[change, 2]
    width = CHANGES[change, 3]
    white_s2 = tag["noise"] * reading.variance_s2
    freedom = tag["freedom"]
    span_s = abs(reading.elapsed_s)
    if kind == NOTHING:
        return 0.0, 0.0, white_s2, freedom
    if kind in (OUTLIER, NEW_NOISE):
        return 0.0, 0.0, white_s2 * width**2, _NEW_NOISE_FREEDOM
    if kind == PHASE_STEP:
        return 0.0, width**2, white_s2, freedom
    if kind == GLITCH_AND_STEP:
        return size * span_s / 2, math.inf, white_s2, freedom
    drift = priors.drift_variance(kind, size**2 + width**2)
    blur_s2 = kalman.jolted_variance_s2(span_s, width**2, drift) + (size * span_s) ** 2 / 12
    return size * span_s / 2, blur_s2, white_s2, freedom


@inlined
def follow(
    branch: Branch,
    reading: Reading,
    tag: Tag,
    mean: Floats,
    cov: Floats,
    gain: Floats,
    row: Floats,
) -> None:
    """Make a copy of the branch's parent into the history that the branch stands for."""
    kind = int(CHANGES[branch["change"], 0])
    size = CHANGES[branch["change"], 2]
    width = CHANGES[branch["change"], 3]
    span_s = abs(reading.elapsed_s)
    counted = branch["variance_s2"] < math.inf
    _, _, white_s2, freedom = effect(branch["change"], tag, reading)
    tag["step_chance"] *= priors.STEP_AGAIN_DECAY
    for i in range(len(gain)):  # A step moves the state in this direction.
        gain[i] = 1.0 if i == PHASE else -1.0 if i >= OFFSETS and kind == PHASE_STEP else 0.0
    if kind == NEW_NOISE:
        tag["noise"] = tag["noise"] * width**2
        tag["freedom"] = freedom
    elif kind == PHASE_STEP:
        tag["step_chance"] = priors.STEP_AGAIN
        if not tag["step_toas"]:
            tag["step_s"] = -branch["innovation_s"]
            tag["step_age_s"] = 0.0
            tag["step_toas"] = 1
            tag["step_mjd"] = reading.mjd
        for i in range(len(gain) if counted else 0):
            for j in range(len(gain)):
                cov[i, j] += width**2 * gain[i] * gain[j]
    elif kind == WANDER or (kind >= GLITCH and _is_recovery(tag, mean, size, width, span_s)):
        kalman.jolt(cov, span_s, width**2, priors.drift_variance(kind, width**2))
    elif kind >= GLITCH:
        _begin_glitch(tag, mean, cov, span_s, size, width)
        tag["before_glitch_mjd"] = reading.previous_mjd
        tag["after_glitch_mjd"] = reading.mjd
        if kind == GLITCH:
            gain[LEAD] = 1.0
        else:
            cov[LEAD, LEAD] += reading.turn_s**2
    mean[PHASE] = -branch["innovation_s"]
    if counted:
        for i in range(len(gain)):
            gain[i] = cov[PHASE, i] / branch["variance_s2"]
        if kind != OUTLIER:
            share = white_s2 / branch["variance_s2"]
            tag["freedom"] = min(tag["freedom"] + share, _NOISE_MEMORY)
            chi2 = branch["innovation_s"] ** 2 / branch["variance_s2"]
            tag["noise"] *= 1 + share * (chi2 - 1) / tag["freedom"]
    kalman.update(mean, cov, gain, branch["innovation_s"], white_s2, row)
    # With no pause before it, the first TOA of a step is a mean over both sides, and shows a part.
    if kind == PHASE_STEP and not reading.step_chance:
        cov[PHASE, PHASE] += branch["innovation_s"] ** 2 / 2
    if tag["step_toas"] == 2 and kind != OUTLIER and not reading.step_chance:
        tag["step_s"] -= branch["innovation_s"]


@inlined
def _is_recovery(tag: Tag, mean: Floats, size: float, width: float, span_s: float) -> bool:
    """Return whether a step is only the recovery from a glitch that is still news.

    A lesser step of either sign must not take that glitch's place. Between visits only a far lesser
    one passes, as a step there may show the clock to be at fault.
    """
    most = mean[SIZE] / (10 if span_s > OBSERVATION_GAP_S else 2)
    return bool(tag["unannounced"] or tag["announced"]) and size == 0 and width < most


@inlined
def _begin_glitch(
    tag: Tag, mean: Floats, cov: Floats, span_s: float, size: float, width: float
) -> None:
    """Add a glitch at any epoch in the span, so its lead is its size times a uniform number."""
    tag["unannounced"] = True
    tag["glitch_toas"] = 1
    tag["glitch_age_s"] = 0.0
    tag["glitch_gap_s"] = span_s
    for i in range(len(mean)):
        cov[i, SIZE] = cov[SIZE, i] = cov[i, LEAD] = cov[LEAD, i] = 0.0
    mean[RATE] += size
    mean[SIZE] = size
    mean[LEAD] = size * span_s / 2
    lead_s2 = (width**2 / 3 + size**2 / 12) * span_s**2
    for i in (RATE, SIZE):
        for j in (RATE, SIZE):
            cov[i, j] += width**2
        for j in (PHASE, LEAD):
            kalman.add(cov, i, j, width**2 * span_s / 2)
    for i in (PHASE, LEAD):
        for j in (PHASE, LEAD):
            cov[i, j] += lead_s2
    kalman.jolt(cov, span_s, 0.0, priors.drift_variance(GLITCH, size**2 + width**2))


@kernel
def recoveries(old: Histories, reading: Reading) -> Floats:
    """Return the variance that each history's rate gains: (RECOVERY size)^2 ln(new age / age).

    A history whose glitch is small expects little recovery, and so predicts sharply. Left so, the
    least alias of a glitch would win with no TOA in its favour. So between visits, where turns can
    be miscounted, all the histories of one glitch expect the same recovery.
    """
    tags = old.tags
    span_s = abs(reading.elapsed_s)
    own = np.zeros(len(tags))
    for i in range(len(tags)):
        age_s = tags[i]["glitch_age_s"] + tags[i]["glitch_gap_s"] / 2 + priors.RECOVERY_START_S
        size_squared = old.means[i, SIZE] ** 2 + old.covs[i, SIZE, SIZE]
        own[i] = priors.RECOVERY**2 * size_squared * math.log1p(span_s / age_s)
    if span_s <= OBSERVATION_GAP_S:
        return own
    order = np.argsort(own, kind="mergesort")
    chances = np.exp(tags["ln_weight"])
    # Nor may a history escape the announced glitch's recovery by taking a later, tiny glitch.
    of_announced = _median(own, order, chances * tags["announced"])
    shared = np.empty(len(tags))
    for i in range(len(tags)):
        of_same_glitch = chances * (tags["glitch_toas"] == tags[i]["glitch_toas"])
        shared[i] = max(_median(own, order, of_same_glitch), of_announced * tags[i]["announced"])
    return shared


@lean_kernel
def _median(values: Floats, order: Integers, weights: Floats) -> float:
    """Return the weighted median of some values, given the order that sorts them."""
    left = 0.0
    for weight in weights:
        left += weight / 2
    for i in order:
        left -= weights[i]
        if left <= 0:
            return float(values[i])
    return 0.0
