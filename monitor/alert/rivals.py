"""Telling a spin-up from all else that moves arrival times."""

import math

import numpy as np

from monitor.alert.chance import LEAST_FAR_HZ
from monitor.alert.hinge import DOWN, SPIKE, STEP, UP, Scan
from monitor.alert.timing import FINE, Timing

# Jitter passes for a spin-up of z sigma at no more than this rate times exp(-z^2 / 2). Simulated
# jitter gave 0.004 Hz at 4 sigma and 0.017 Hz at 5; tests/alert/test_false_alarms.py checks it.
_TRIALS_HZ = 0.03

# These are differences in chi^2.
REAL = 25.0  # A feature is there.
_CLEAR = 9.0  # One explanation is better than another.
_SURE = 16.0

_LEAST_AVERAGES = 10  # Either side of the epoch: over fewer, a step inside one looks like a hinge.
_GAP_S = 30.0  # Clocks are set, and backends restarted, when nobody is observing.
_LEAST_FREEDOM = 5.0
_ANY_DRIFT_HZ = 1e-5


def far_hz(gain: float, freedom: float) -> tuple[float, float]:
    """The false-alarm rate of a hinge that lowers chi^2 by `gain`, and its Gaussian sigma.

    The noise is only estimated, so gain is Student's t^2: z^2 = (nu - 1/2) ln(1 + t^2 / nu).
    """
    sigma2 = (freedom - 0.5) * math.log1p(gain / freedom)
    return max(_TRIALS_HZ * math.exp(-sigma2 / 2), LEAST_FAR_HZ), math.sqrt(sigma2)


def clean(timing: Timing, known_s: float | None = None, known_step: bool = False) -> Scan | None:
    """Take out each plain spike, step or spin-down, and scan what is left, if that is enough."""
    while len(timing.averages) > 2 * _LEAST_AVERAGES and timing.freedom >= _LEAST_FREEDOM:
        found = timing.scan(known_s, known_step)
        second, best = sorted(found.gains)[-2:]
        if not best > max(REAL, second + _CLEAR):
            return found
        kind = found.gains.index(best)
        place = found.places[kind]
        lasting = len(found.rows) - place >= 3
        if kind == SPIKE:
            timing.drop(place, place + 1)
        elif kind == STEP and lasting:
            timing.allow_step(place)
        elif kind == DOWN and lasting and not known_s:
            timing.drop(0, place + 1)
        else:
            return found
    return None


def is_spin_up(timing: Timing, found: Scan, most_far_hz: float) -> bool:
    """Whether the best hinge is significant, and nothing else explains it."""
    gain, place, times_s = found.gains[UP], found.places[UP], timing.averages["time_s"]
    if far_hz(gain, timing.freedom)[0] > most_far_hz:
        return False
    if not _LEAST_AVERAGES <= place <= len(times_s) - _LEAST_AVERAGES:
        return False
    after_gap = np.diff(times_s[place - 1 :][-FINE:]).max() > _GAP_S
    margin = _SURE if after_gap else _step_margin(times_s[-1] - found.epoch_s, gain)
    others = max(found.gains[DOWN], found.gains[SPIKE], _curve_gain(timing, found))
    if gain < max(found.gains[STEP] + margin, others + _CLEAR):
        return False
    # Anything else that stands out may be what the hinge is leaning on. If it can be taken out,
    # the next search will tell.
    rest = clean(timing, found.epoch_s)
    if not rest or len(rest.rows) != len(found.rows):
        return False
    return max(rest.gains) < max(REAL, gain / 100)


def is_refuted(timing: Timing, found: Scan, bent: bool) -> bool:
    """Whether a spin-up has faded or lost to a rival. Two bends may well look like one curve."""
    rival = max(found.gains[STEP], 0 if bent else _curve_gain(timing, found))
    return found.gains[UP] < max(_CLEAR, rival - _CLEAR)


def has_bent(found: Scan) -> bool:
    """Whether the spin has plainly changed, either way."""
    kind = UP if found.gains[UP] > found.gains[DOWN] else DOWN
    lasting = len(found.rows) - found.places[kind] >= _LEAST_AVERAGES
    return lasting and found.gains[kind] > found.gains[STEP] + _CLEAR


def _curve_gain(timing: Timing, found: Scan) -> float:
    """That of a steady drift of any size, as in a binary's orbit."""
    return found.chi2 - timing.scan(drift_hz=_ANY_DRIFT_HZ).chi2


def _step_margin(age_s: float, gain: float) -> float:
    """By how much a hinge of this age and gain must beat the best step.

    The best step takes 8/9 of a hinge's gain. So two minutes after a glitch like that of 2016,
    which is then just significant, the two are close to a tie. Then, and only then, the glitch has
    the benefit of the doubt.
    """
    by_age = np.interp(age_s, (60, 80, 120, 180), (_SURE, 0, 0, _CLEAR))
    return max(float(by_age), min((gain - 40) / 8, _SURE))
