"""A sum of Kalman filters, one for each likely history of glitches, clock steps and outliers.

At each TOA every history branches: on what may have happened since the last, and on the number of
turns. The branches are weighed by Bayes' rule. Those that have come to the same state are merged,
and the least likely are dropped. So the same code serves TOAs seconds and months apart.
"""

import math
from typing import NamedTuple

import numpy as np

from monitor.jit import inlined, kernel, lean_kernel
from monitor.records.arrays import DAY_S, Floats, Integers, Table
from monitor.timing import kalman, priors
from monitor.timing.kalman import COSINE, LEAD, OFFSETS, PHASE, RATE, SINE, SIZE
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

_MOST_HISTORIES, _MOST_BRANCHES = 400, 1 << 14
# A glitch in the last few seconds starts at about exp(-20), and must be kept until it can show.
_LEAST_LN_WEIGHT = -25.0
# An unlikely change is not tried on an unlikely history.
_UNLIKELY = -6.0
# With a phase less sure than this, in turns, the count of turns is given up. A change that blurs
# it by the second figure is taken to leave any phase.
_MOST_TURNS, _BLURRED_TURNS = 24.0, 0.25
_NOISE_MEMORY, _NEW_NOISE_FREEDOM = 2000.0, 4.0
# A step in frequency that has not been announced after this many TOAs and days never will be.
_STALE_TOAS, _STALE_S = 16, 10 * DAY_S

HISTORY = np.dtype(
    [
        ("ln_weight", "f8"),
        ("noise", "f8"),  # The factor on a TOA's variance: EFAC squared.
        ("freedom", "f8"),  # The degrees of freedom with which that is known.
        ("drift_noise_hz3", "f8"),
        ("step_chance", "f8"),  # That of another phase step soon.
        # Its latest glitch.
        ("untold", "?"),  # It has not been announced.
        ("told", "?"),  # The history has the glitch that was last announced.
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


_BRANCH = np.dtype(
    [
        ("ln_weight", "f8"),
        ("parent", "i4"),
        ("change", "i4"),
        ("surprise_s", "f8"),
        ("variance_s2", "f8"),  # Of the surprise. Infinite if the phase is taken as it comes.
    ]
)


@kernel
def advance(old: Histories, reading: Reading, gain: Floats) -> tuple[Histories, float]:
    """Take in a TOA, using up `old`. Give the likeliest branch's gain and variance too."""
    branches = np.empty(_MOST_BRANCHES, _BRANCH)
    branches = branches[: _branch(old, reading, np.empty((2, GLITCH_AND_STEP + 1)), branches)]
    branches = branches[_likeliest_first(branches)[: 8 * _MOST_HISTORIES]]
    room, size = min(len(branches), _MOST_HISTORIES) + 1, len(gain)
    new = Histories(np.empty(room, HISTORY), np.empty((room, size)), np.empty((room, size, size)))
    count = _gather(old, reading, branches, new, gain, np.empty((room + 2, size)))
    order = _likeliest_first(new.tags[:count])
    likely = Histories(new.tags[order], new.means[order], new.covs[order])
    return likely, branches[0]["variance_s2"]


@kernel
def _likeliest_first(table: Table) -> Integers:
    return np.argsort(-table["ln_weight"], kind="mergesort")


@lean_kernel
def _gather(
    old: Histories, reading: Reading, branches: Table, new: Histories, gain: Floats, work: Floats
) -> int:
    """Follow each branch into a new history, or into one that is like it. Return their number."""
    (tags, means, covs), count, total = new, 0, 0.0
    for branch in branches:
        ln_weight, parent = branch["ln_weight"] - branches[0]["ln_weight"], branch["parent"]
        if ln_weight < _LEAST_LN_WEIGHT:
            break
        tags[count] = old.tags[parent]
        tags[count]["ln_weight"] = ln_weight
        for i in range(len(gain)):
            means[count, i] = old.means[parent, i]
            for j in range(len(gain)):
                covs[count, i, j] = old.covs[parent, i, j]
        own_gain = work[-1] if count else gain
        _follow(branch, reading, tags[count], means[count], covs[count], own_gain, work[-2])
        for i in range(len(gain)):
            work[count, i] = covs[count, i, i]
        like = _find_like(tags, means, work, count)
        if like < count:
            _merge(tags, means, covs, like, count)
        elif count < len(tags) - 1:
            count += 1
    for i in range(count):
        total += math.exp(tags[i]["ln_weight"])
    for i in range(count):
        tags[i]["ln_weight"] -= math.log(total)
    return count


@inlined
def _age(tag: np.void, mean: Floats, cov: Floats, reading: Reading) -> None:
    """Predict the TOA. The phase is then the model's less the TOA's."""
    span_s, recovery = abs(reading.elapsed_s), 0.0
    if tag["glitch_toas"]:
        e_folds = math.log1p(span_s / (tag["glitch_age_s"] + priors.RECOVERY_START_S))
        recovery = priors.RECOVERY**2 * (mean[SIZE] ** 2 + cov[SIZE, SIZE]) * e_folds
        if tag["glitch_toas"] > _STALE_TOAS and tag["glitch_age_s"] > _STALE_S:
            tag["untold"] = False
        tag["glitch_age_s"] += span_s
        tag["glitch_toas"] += 1
    if tag["step_toas"]:
        tag["step_age_s"] += span_s
        tag["step_toas"] += 1
    kalman.predict(mean, cov, reading.elapsed_s, recovery, tag["drift_noise_hz3"])
    mean[PHASE] -= reading.lead_s


@lean_kernel
def _branch(old: Histories, reading: Reading, ln_chances: Floats, branches: Table) -> int:
    """Weigh all that may have happened to each history, and return the number of branches."""
    span_s, count, best = abs(reading.elapsed_s), 0, -math.inf
    priors.weigh_kinds(span_s, reading.step_chance, 0.0, ln_chances[0])
    for parent in range(len(old.tags)):
        tag, mean, cov = old.tags[parent], old.means[parent], old.covs[parent]
        _age(tag, mean, cov, reading)
        restless = int(tag["step_chance"] > 1e-4)
        if restless:
            priors.weigh_kinds(span_s, reading.step_chance, tag["step_chance"], ln_chances[1])
        plain = -math.inf
        for change in range(len(CHANGES)):
            kind, least = int(CHANGES[change, 0]), best + _LEAST_LN_WEIGHT
            ln_chance = ln_chances[restless, kind]
            if max(tag["ln_weight"], ln_chance) < _UNLIKELY:
                continue
            if kind == OUTLIER:  # It leaves no mark, so it matters only beside its parent.
                least = max(least, plain - 4)
            ln_prior = tag["ln_weight"] + ln_chance + priors.LN_SHARES[change]
            stop = _count_turns(change, ln_prior, least, tag, mean, cov, reading, branches, count)
            for branch in branches[count:stop]:
                branch["parent"], branch["change"] = parent, change
                best = max(best, branch["ln_weight"])
            plain = branches[count]["ln_weight"] if kind == NOTHING and stop > count else plain
            count = stop
    return count


@inlined
def _count_turns(
    change: int,
    ln_prior: float,
    least: float,
    tag: np.void,
    mean: Floats,
    cov: Floats,
    reading: Reading,
    branches: Table,
    count: int,
) -> int:
    """Add a branch for each number of turns that weighs more than `least`. Return the new count."""
    kind, turn_s = int(CHANGES[change, 0]), reading.turn_s
    lead_s, blur_s2, white_s2, freedom = _effect(change, tag, reading)
    variance_s2 = cov[PHASE, PHASE] + blur_s2 + white_s2
    nearest_s = -mean[PHASE] - lead_s
    nearest_s -= turn_s * np.rint(nearest_s / turn_s)
    blurred = kind != WANDER and blur_s2 > (_BLURRED_TURNS * turn_s) ** 2
    if blurred or variance_s2 > (_MOST_TURNS * turn_s) ** 2:
        variance_s2, reach, ln_peak = math.inf, 0, ln_prior - math.log(turn_s)
    else:
        reach = 0 if kind == OUTLIER else int(3.5 * math.sqrt(variance_s2) / turn_s + 0.5)
        ln_peak = ln_prior - 0.5 * math.log(2 * math.pi * variance_s2)
    # Only the white part of the variance is in doubt (Satterthwaite).
    freedom = min(freedom * (variance_s2 / white_s2) ** 2, 1e9)
    for turns in range(-reach, reach + 1 if ln_peak > least else -reach):
        surprise_s = nearest_s + turns * turn_s
        ln_weight = ln_peak + _ln_student(surprise_s**2 / variance_s2, freedom)
        if ln_weight > least and count < len(branches):
            branch, count = branches[count], count + 1
            branch["ln_weight"], branch["surprise_s"] = ln_weight, surprise_s
            branch["variance_s2"] = variance_s2
    return count


@inlined
def _ln_student(chi2: float, freedom: float) -> float:
    """Student's t density, over the peak of a Gaussian's."""
    return -0.25 / freedom - (freedom + 1) / 2 * math.log1p(chi2 / freedom)


@inlined
def _effect(change: int, tag: np.void, reading: Reading) -> tuple[float, float, float, float]:
    """The mean and variance that a change adds to the phase; the TOA's variance and its freedom."""
    kind, size, width = int(CHANGES[change, 0]), CHANGES[change, 2], CHANGES[change, 3]
    white_s2, freedom = tag["noise"] * reading.variance_s2, tag["freedom"]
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
def _follow(
    branch: np.void,
    reading: Reading,
    tag: np.void,
    mean: Floats,
    cov: Floats,
    gain: Floats,
    row: Floats,
) -> None:
    """Make a copy of the branch's parent into the history that the branch stands for."""
    kind = int(CHANGES[branch["change"], 0])
    size, width = CHANGES[branch["change"], 2], CHANGES[branch["change"], 3]
    span_s, counted = abs(reading.elapsed_s), branch["variance_s2"] < math.inf
    _, _, white_s2, freedom = _effect(branch["change"], tag, reading)
    tag["step_chance"] *= priors.STEP_AGAIN_DECAY
    for i in range(len(gain)):  # The direction in which a step moves the state.
        gain[i] = 1.0 if i == PHASE else -1.0 if i >= OFFSETS and kind == PHASE_STEP else 0.0
    if kind == NEW_NOISE:
        tag["noise"], tag["freedom"] = tag["noise"] * width**2, freedom
    elif kind == PHASE_STEP:
        tag["step_chance"] = priors.STEP_AGAIN
        if not tag["step_toas"]:
            tag["step_s"], tag["step_age_s"], tag["step_toas"] = -branch["surprise_s"], 0.0, 1
            tag["step_mjd"] = reading.mjd
        for i in range(len(gain) if counted else 0):
            for j in range(len(gain)):
                cov[i, j] += width**2 * gain[i] * gain[j]
    elif kind == WANDER or (kind >= GLITCH and _is_recovery(tag, mean, size, width)):
        kalman.jolt(cov, span_s, width**2, priors.drift_variance(kind, width**2))
    elif kind >= GLITCH:
        _begin_glitch(tag, mean, cov, span_s, size, width)
        tag["before_glitch_mjd"], tag["after_glitch_mjd"] = reading.previous_mjd, reading.mjd
        if kind == GLITCH:
            gain[LEAD] = 1.0
        else:
            cov[LEAD, LEAD] += reading.turn_s**2
    mean[PHASE] = -branch["surprise_s"]
    if counted:
        for i in range(len(gain)):
            gain[i] = cov[PHASE, i] / branch["variance_s2"]
        if kind != OUTLIER:
            share = white_s2 / branch["variance_s2"]
            tag["freedom"] = min(tag["freedom"] + share, _NOISE_MEMORY)
            chi2 = branch["surprise_s"] ** 2 / branch["variance_s2"]
            tag["noise"] *= 1 + share * (chi2 - 1) / tag["freedom"]
    kalman.update(mean, cov, gain, branch["surprise_s"], white_s2, row)
    # With no pause before it, the first TOA of a step is a mean over both sides, and shows a part.
    if kind == PHASE_STEP and not reading.step_chance:
        cov[PHASE, PHASE] += branch["surprise_s"] ** 2 / 2
    if tag["step_toas"] == 2 and kind != OUTLIER and not reading.step_chance:
        tag["step_s"] -= branch["surprise_s"]


@inlined
def _is_recovery(tag: np.void, mean: Floats, size: float, width: float) -> bool:
    """A lesser step of either sign must not take the place of a glitch that is still news."""
    return bool(tag["untold"] or tag["told"]) and size == 0 and width < mean[SIZE] / 2


@inlined
def _begin_glitch(
    tag: np.void, mean: Floats, cov: Floats, span_s: float, size: float, width: float
) -> None:
    """Its epoch is anywhere in the span, so its lead is the size times a uniform number."""
    tag["untold"], tag["glitch_toas"] = True, 1
    tag["glitch_age_s"], tag["glitch_gap_s"] = 0.0, span_s
    for i in range(len(mean)):
        cov[i, SIZE] = cov[SIZE, i] = cov[i, LEAD] = cov[LEAD, i] = 0.0
    mean[RATE] += size
    mean[SIZE], mean[LEAD] = size, size * span_s / 2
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


@inlined
def _find_like(tags: Table, means: Floats, variances: Floats, new: int) -> int:
    """The first history that is much the same as the new one, or the new one itself.

    Their variances are within a factor 3, and their means within the lesser error.
    """
    tag = tags[new]
    for old in range(new):
        other = tags[old]
        if other["untold"] != tag["untold"] or other["told"] != tag["told"]:
            continue
        for i in range(means.shape[1]):
            if i in (COSINE, SINE) or (i in (SIZE, LEAD) and not (tag["untold"] or tag["told"])):
                continue
            a, b = variances[old, i], variances[new, i]
            if a > 3 * b or b > 3 * a or (means[old, i] - means[new, i]) ** 2 > min(a, b):
                break
        else:
            alike = 1 / 3 < other["freedom"] / tag["freedom"] < 3
            alike &= 2 / 3 < other["noise"] / tag["noise"] < 3 / 2
            if alike and other["drift_noise_hz3"] == tag["drift_noise_hz3"]:
                return old
    return new


@inlined
def _merge(tags: Table, means: Floats, covs: Floats, old: int, new: int) -> None:
    """Keep the mean and the covariance of the two together, and the story of the likelier."""
    tag, other = tags[old], tags[new]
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
