"""List what may happen between two TOAs, and how often.

Each distribution of sizes is a sum of Gaussians, so that it can span decades.
"""

import math
from typing import NamedTuple

import numpy as np

from monitor.jit import inlined
from monitor.records.arrays import DAY_S, Floats
from monitor.records.timing import Frame, Reference

NOTHING, OUTLIER, NEW_NOISE, PHASE_STEP, WANDER, GLITCH, GLITCH_AND_STEP = range(7)

GLITCH_HZ = 1 / (1000 * DAY_S)
"""Vela glitches at this rate."""
_WANDER_HZ = 1 / (100 * DAY_S)
_PHASE_STEP_HZ = 1 / (30 * DAY_S)
_OUTLIER_CHANCE = 3e-3
_NEW_NOISE_CHANCE = 1e-4

# An observatory that has just stepped is likely to step again. This is the chance at the next TOA,
# and the part of it that is left at each later one.
STEP_AGAIN = 0.2
STEP_AGAIN_DECAY = 0.7

# A glitch relaxes on all time scales. The frequency is let wander by this part of the step each
# time that its age grows by a factor e, from this age on.
RECOVERY = 0.004
RECOVERY_START_S = 100.0

# These give a share, a mean and a width in delta nu / nu. Half of glitches are like Vela's giant
# ones, and the rest are of any size and sign.
_GLITCHES = (
    (0.15, 0, 4e-8),
    (0.15, 0, 4e-7),
    (0.5, 1.8e-6, 1e-6),
    (0.15, 0, 1e-5),
    (0.05, 0, 2e-4),
)
CHANGES = np.array(
    [
        (NOTHING, 1, 0, 0),
        # The width is a factor on the TOA's error.
        (OUTLIER, 0.8, 0, 5),
        (OUTLIER, 0.2, 0, 200),
        (NEW_NOISE, 0.5, 0, 3),
        (NEW_NOISE, 0.5, 0, 1 / 3),
        # The width of a phase step is in seconds.
        (PHASE_STEP, 0.15, 0, 1e-4),
        (PHASE_STEP, 0.15, 0, 3e-4),
        (PHASE_STEP, 0.1, 0, 1.5e-3),
        (PHASE_STEP, 0.2, 0, 1e-2),
        (PHASE_STEP, 0.4, 0, 0.3),
        # Red noise has heavy tails. A step in frequency that these explain is no glitch.
        (WANDER, 0.8, 0, 1e-9),
        (WANDER, 0.2, 0, 5e-9),
        *((kind, *sizes) for kind in (GLITCH, GLITCH_AND_STEP) for sizes in _GLITCHES),
    ]
)
"""Each row holds a kind of change, its share of that kind, and the mean and width of its size."""
LN_SHARES = np.log(CHANGES[:, 1])


@inlined
def weigh_kinds(span_s: float, known_step: float, step_again: float, ln_chances: Floats) -> None:
    """Fill in ln of the chance of each kind of change.

    `known_step` is the chance of a phase step for a known cause, and `step_again` that of one which
    follows another.
    """
    step = 1 - (1 - known_step) * (1 - step_again) * math.exp(-_PHASE_STEP_HZ * span_s)
    glitch = -math.expm1(-GLITCH_HZ * span_s)
    wander = -math.expm1(-_WANDER_HZ * span_s)
    calm = (1 - glitch) * (1 - step) * (1 - wander)
    ln_chances[NOTHING] = calm
    ln_chances[OUTLIER] = calm * _OUTLIER_CHANCE
    ln_chances[NEW_NOISE] = calm * (_NEW_NOISE_CHANCE + known_step)
    ln_chances[PHASE_STEP] = (1 - glitch) * step
    ln_chances[WANDER] = (1 - glitch) * (1 - step) * wander
    ln_chances[GLITCH] = glitch * (1 - step)
    ln_chances[GLITCH_AND_STEP] = glitch * step
    for kind in range(len(ln_chances)):
        ln_chances[kind] = math.log(max(ln_chances[kind], 1e-300))


@inlined
def drift_variance(kind: int, rate_variance: float) -> float:
    """Return the variance of the step in spin-down that comes with a step in frequency.

    The one would undo the other in about 30 days for wander, or 500 for a glitch.
    """
    return rate_variance / ((30 if kind == WANDER else 500) * DAY_S) ** 2


class Start(NamedTuple):
    """A start is one prior for the spin at the first TOA. Each begins a history."""

    weight: float
    rate_error: float
    drift_hz: float
    drift_error_hz: float
    daily_s: float = 0.0
    drift_noise_hz3: float = 1e-37
    """The default is a random walk that gives Vela's F2 over a hundred days."""


# These are the Earth's radius in light seconds, and twice the most drift that its orbit gives.
_EARTH_S = 0.021
_ORBIT_DRIFT_HZ = 5e-11
# Each binary has a chance, a drift and a random walk of the drift. The first orbit is wide, and the
# others last ten days, a day and two hours.
_BINARIES = ((3e-3, 3e-9, 1e-29), (1e-5, 3e-9, 1e-24), (3e-3, 1e-7, 1e-20), (3e-3, 1e-6, 1e-16))


def starts_of(frame: Frame, reference: Reference) -> list[Start]:
    """Return the priors for a new model.

    The Earth's motion may be in the times or not, and an unknown pulsar may have an orbit.
    """
    drift_hz = frame.drift_hz or 0.0
    drift_errors = [(0.8, 1e-14), (0.19, 1e-12), (0.01, 2e-11)]
    if drift_hz:
        drift_errors = [(0.98, 0.01 * abs(drift_hz) + 1e-15), (0.02, 0.3 * abs(drift_hz) + 1e-14)]
    # A folding period has the Doppler shift in it. A timing model may be fresh, or years old.
    rate_errors = [(0.6, 2e-8), (0.3, 1e-6), (0.09, 2e-5), (0.01, 3e-4)]
    if frame.kind == "pulses":
        rate_errors = [(1.0, 3e-4)]
    moving = {"telescope": 1.0, "residuals": 0.1, "barycentre": 1e-6}[reference]
    still = [
        Start((1 - moving) * share * part, rate_error, drift_hz, drift_error_hz)
        for share, rate_error in rate_errors
        for part, drift_error_hz in drift_errors
        if moving < 1
    ]
    binaries = [
        Start(chance * share, rate_error, 0.0, error_hz, 0.0, noise_hz3)
        for share, rate_error in rate_errors
        for chance, error_hz, noise_hz3 in _BINARIES
        if not drift_hz
    ]
    return [*still, Start(moving, 3e-4, drift_hz, _ORBIT_DRIFT_HZ, _EARTH_S, 1e-29), *binaries]
