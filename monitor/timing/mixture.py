"""Run one Kalman filter for each likely history of glitches, clock steps and outliers.

At each TOA every history branches: on what may have happened since the last, and on the number of
turns. The branches are weighed by Bayes' rule. Those that have come to the same state are merged,
and the least likely are dropped. So the same code serves TOAs seconds and months apart.
"""

import math

import numpy as np

from monitor.jit import inlined, kernel, lean_kernel
from monitor.records.arrays import Floats, Integers, Table
from monitor.timing import priors
from monitor.timing.histories import HISTORY, Histories, Reading, Tag, find_like, merge
from monitor.timing.kalman import PHASE
from monitor.timing.priors import CHANGES, GLITCH_AND_STEP, NOTHING, OUTLIER, WANDER
from monitor.timing.transitions import BRANCH, age, effect, follow, recoveries

_MOST_HISTORIES = 400
_MOST_BRANCHES = 1 << 14
# A glitch in the last few seconds starts at about exp(-20), and must be kept until it can show.
_LEAST_LN_WEIGHT = -25.0
# An unlikely change is not tried on an unlikely history.
_UNLIKELY = -6.0
# With a phase less sure than this, in turns, the count of turns is given up. A change that blurs
# it by the second figure is taken to leave any phase.
_MOST_TURNS = 24.0
_BLURRED_TURNS = 0.25


@kernel
def advance(old: Histories, reading: Reading, gain: Floats) -> tuple[Histories, float]:
    """Return the histories after one more TOA, and the likeliest branch's innovation variance.

    This overwrites `old`, and fills in `gain` with that branch's Kalman gain.
    """
    branches = np.empty(_MOST_BRANCHES, BRANCH)
    ln_chances = np.empty((2, GLITCH_AND_STEP + 1))
    branches = branches[: _branch(old, reading, recoveries(old, reading), ln_chances, branches)]
    branches = branches[_likeliest_first(branches)[: 8 * _MOST_HISTORIES]]
    room = min(len(branches), _MOST_HISTORIES) + 1
    size = len(gain)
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
    tags, means, covs = new
    count = 0
    total = 0.0
    for branch in branches:
        ln_weight = branch["ln_weight"] - branches[0]["ln_weight"]
        parent = branch["parent"]
        if ln_weight < _LEAST_LN_WEIGHT:
            break
        tags[count] = old.tags[parent]
        tags[count]["ln_weight"] = ln_weight
        for i in range(len(gain)):
            means[count, i] = old.means[parent, i]
            for j in range(len(gain)):
                covs[count, i, j] = old.covs[parent, i, j]
        own_gain = work[-1] if count else gain
        follow(branch, reading, tags[count], means[count], covs[count], own_gain, work[-2])
        for i in range(len(gain)):
            work[count, i] = covs[count, i, i]
        like = find_like(tags, means, work, count)
        if like < count:
            merge(tags, means, covs, like, count)
        elif count < len(tags) - 1:
            count += 1
    for i in range(count):
        total += math.exp(tags[i]["ln_weight"])
    for i in range(count):
        tags[i]["ln_weight"] -= math.log(total)
    return count


@lean_kernel
def _branch(
    old: Histories, reading: Reading, recovery: Floats, ln_chances: Floats, branches: Table
) -> int:
    """Weigh all that may have happened to each history, and return the number of branches."""
    span_s = abs(reading.elapsed_s)
    count = 0
    best = -math.inf
    priors.weigh_kinds(span_s, reading.step_chance, 0.0, ln_chances[0])
    for parent in range(len(old.tags)):
        tag = old.tags[parent]
        mean = old.means[parent]
        cov = old.covs[parent]
        age(tag, mean, cov, reading, recovery[parent])
        restless = int(tag["step_chance"] > 1e-4)
        if restless:
            priors.weigh_kinds(span_s, reading.step_chance, tag["step_chance"], ln_chances[1])
        plain = -math.inf
        for change in range(len(CHANGES)):
            kind = int(CHANGES[change, 0])
            least = best + _LEAST_LN_WEIGHT
            ln_chance = ln_chances[restless, kind]
            if max(tag["ln_weight"], ln_chance) < _UNLIKELY:
                continue
            if kind == OUTLIER:  # An outlier leaves no mark, so it matters only beside its parent.
                least = max(least, plain - 4)
            ln_prior = tag["ln_weight"] + ln_chance + priors.LN_SHARES[change]
            stop = _count_turns(change, ln_prior, least, tag, mean, cov, reading, branches, count)
            for branch in branches[count:stop]:
                branch["parent"] = parent
                branch["change"] = change
                best = max(best, branch["ln_weight"])
            plain = branches[count]["ln_weight"] if kind == NOTHING and stop > count else plain
            count = stop
    return count


@inlined
def _count_turns(
    change: int,
    ln_prior: float,
    least: float,
    tag: Tag,
    mean: Floats,
    cov: Floats,
    reading: Reading,
    branches: Table,
    count: int,
) -> int:
    """Add a branch for each number of turns that weighs more than `least`. Return the new count."""
    kind = int(CHANGES[change, 0])
    turn_s = reading.turn_s
    lead_s, blur_s2, white_s2, freedom = effect(change, tag, reading)
    variance_s2 = cov[PHASE, PHASE] + blur_s2 + white_s2
    nearest_s = -mean[PHASE] - lead_s
    nearest_s -= turn_s * np.rint(nearest_s / turn_s)
    blurred = kind != WANDER and blur_s2 > (_BLURRED_TURNS * turn_s) ** 2
    if blurred or variance_s2 > (_MOST_TURNS * turn_s) ** 2:
        variance_s2 = math.inf
        reach = 0
        ln_peak = ln_prior - math.log(turn_s)
    else:
        reach = 0 if kind == OUTLIER else int(3.5 * math.sqrt(variance_s2) / turn_s + 0.5)
        ln_peak = ln_prior - 0.5 * math.log(2 * math.pi * variance_s2)
    # Only the white part of the variance is in doubt (Satterthwaite).
    freedom = min(freedom * (variance_s2 / white_s2) ** 2, 1e9)
    for turns in range(-reach, reach + 1 if ln_peak > least else -reach):
        innovation_s = nearest_s + turns * turn_s
        ln_weight = ln_peak + _ln_student(innovation_s**2 / variance_s2, freedom)
        if ln_weight > least and count < len(branches):
            branch = branches[count]
            count = count + 1
            branch["ln_weight"] = ln_weight
            branch["innovation_s"] = innovation_s
            branch["variance_s2"] = variance_s2
    return count


@inlined
def _ln_student(chi2: float, freedom: float) -> float:
    """Return ln of Student's t density, over the peak of a Gaussian's."""
    return -0.25 / freedom - (freedom + 1) / 2 * math.log1p(chi2 / freedom)
