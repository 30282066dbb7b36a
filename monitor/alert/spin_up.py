"""Telling a spin-up from all else that moves arrival times, and the life of a `glitch`."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from monitor.alert import hinge, wording
from monitor.alert.chance import LEAST_FAR_HZ
from monitor.alert.hinge import DOWN, SPIKE, STEP, UP, Scan
from monitor.alert.series import Series
from monitor.alert.timing import FINE, Timing
from monitor.records.alerts import Alert, Level, SpinUp
from monitor.records.arrays import DAY_S, Floats, Table
from monitor.settings.alerts import AlertSettings

# Jitter passes for a spin-up of z sigma at no more than this rate times exp(-z^2 / 2).
# tests/alert/test_false_alarms.py measures it.
TRIALS_HZ = 0.03

# All of these are differences in chi^2.
_HINT = 12.0  # Search after every average, not every eighth.
_REAL = 25.0  # A step, a spike or a spin-down is there.
_CLEAR = 9.0  # One explanation is better than another.
_SURE = 16.0

_PATIENCE = 8
_LEAST_AVERAGES = 10  # Either side of the epoch: over fewer, a step inside one looks like a hinge.
_GAP_S = 30.0  # Clocks are set, and backends restarted, when nobody is observing.
_LEAST_FREEDOM = 5.0
_ANY_DRIFT_HZ = 1e-5

_UPDATE_AFTER_S = 30.0
_UPDATE_GAIN = 1.2  # In precision.


def far_hz(gain: float, freedom: float) -> tuple[float, float]:
    """The false-alarm rate of a hinge that lowers chi^2 by `gain`, and its Gaussian sigma.

    The noise is only estimated, so gain is Student's t^2: z^2 = (nu - 1/2) ln(1 + t^2 / nu).
    """
    sigma2 = (freedom - 0.5) * math.log1p(gain / freedom)
    return max(TRIALS_HZ * math.exp(-sigma2 / 2), LEAST_FAR_HZ), math.sqrt(sigma2)


@dataclass
class _Glitch:
    epoch_s: float | None
    """Of the best fit. None once there is no more to learn of it."""
    raised_clock_s: float
    told_clock_s: float
    spin_up: SpinUp
    far_hz: float


class SpinUpDetector:
    def __init__(self, settings: AlertSettings) -> None:
        self._settings = settings
        self._timing = Timing()
        self._glitch: _Glitch | None = None
        self.series = Series("glitch")

    def feed(self, verdicts: Table, clock_s: Floats) -> Iterator[tuple[int, Alert]]:
        """Yield each record with the row that caused it."""
        row = 0
        while row < len(verdicts):
            stop = len(verdicts)
            if self._glitch:
                ends_at_s = self._glitch.raised_clock_s + self._settings.quiet_s
                stop = max(row, int(clock_s.searchsorted(ends_at_s)))
            row = self._timing.gather(verdicts, row, stop)
            if row < stop:
                for alert in self._search(verdicts["decided_mjd"].item(row), clock_s.item(row)):
                    yield row, alert
                row += 1
            elif row < len(verdicts):
                yield row, self._end(verdicts["decided_mjd"].item(row))

    def _search(self, mjd: float, clock_s: float) -> Iterator[Alert]:
        timing, glitch = self._timing, self._glitch
        timing.wait(_PATIENCE)
        if glitch and glitch.epoch_s:
            if alert := self._follow(glitch, mjd, clock_s):
                yield alert
        elif (found := self._scan()) and max(found.gains) > _HINT:
            timing.wait(1)
            if found := self._confirm(found):
                if glitch:
                    yield self._end(mjd)
                yield self._begin(found, mjd, clock_s)
        timing.tidy(merge=not self._glitch or not self._glitch.epoch_s)

    def _scan(self, known_s: float | None = None, known_step: bool = False) -> Scan | None:
        """Scan, and take out each spike, step or spin-down that is plainly there."""
        timing = self._timing
        while len(timing.averages) > 2 * _LEAST_AVERAGES and timing.freedom >= _LEAST_FREEDOM:
            found = timing.scan(known_s, known_step)
            second, best = sorted(found.gains)[-2:]
            kind = found.gains.index(best)
            place = found.places[kind]
            if not best > max(_REAL, second + _CLEAR):
                return found
            if kind == SPIKE:
                timing.drop(place, place + 1)
            elif len(timing.averages) - place < 3:
                return found
            elif kind == STEP:
                timing.allow_step(place)
            elif kind == DOWN and not known_s:
                timing.drop(0, place + 1)
            else:
                return found
        return None

    def _confirm(self, found: Scan) -> Scan | None:
        """The scan, if it shows a spin-up that nothing else explains."""
        timing, gain = self._timing, found.gains[UP]
        if far_hz(gain, timing.freedom)[0] > self._settings.glitch_far_hz:
            return None
        times_s, epoch_s = timing.averages["time_s"], found.epoch_s
        if not _LEAST_AVERAGES <= found.places[UP] <= len(times_s) - _LEAST_AVERAGES:
            return None
        margin = _margin(times_s[-1] - epoch_s, gain)
        if np.diff(times_s[found.places[UP] - 1 :][-FINE:]).max() > _GAP_S:
            margin = max(margin, _SURE)
        others = max(found.gains[DOWN], found.gains[SPIKE], self._curve_gain(found))
        if gain < max(found.gains[STEP] + margin, others + _CLEAR):
            return None
        # Anything else that stands out may be what the hinge is leaning on. If it can be taken
        # out, the next search will tell.
        rest = self._scan(epoch_s)
        if not rest or len(rest.rows) != len(found.rows):
            return None
        return found if max(rest.gains) < max(_REAL, gain / 100) else None

    def _curve_gain(self, found: Scan) -> float:
        """That of a steady drift of any size, as in a binary's orbit."""
        return found.chi2 - self._timing.scan(drift_hz=_ANY_DRIFT_HZ).chi2

    def _begin(self, found: Scan, mjd: float, clock_s: float) -> Alert:
        self._timing.learn_noise_after(found.epoch_s)
        self._glitch = _Glitch(found.epoch_s, clock_s, clock_s, *self._measure(found))
        return self.series.begin(Level.GLITCH, mjd, **_facts(self._glitch))

    def _measure(self, found: Scan) -> tuple[SpinUp, float]:
        rate_hz, sigma = far_hz(found.gains[UP], self._timing.freedom)
        return hinge.estimate(self._timing.averages, found, sigma), rate_hz

    def _follow(self, glitch: _Glitch, mjd: float, clock_s: float) -> Alert | None:
        timing, told = self._timing, self.series.latest
        assert glitch.epoch_s
        assert told
        assert told.spin_up
        rest = self._scan(glitch.epoch_s, known_step=True)
        if not rest or timing.nearly_full or not timing.holds(glitch.epoch_s):
            self._settle(glitch)
            return None
        bent = max(rest.gains) > _REAL
        if bent and not _has_bent(rest):
            timing.wait(1)  # A step or a spike soon shows itself for what it is.
            return None
        found = timing.scan()
        rival = max(found.gains[STEP], 0 if bent else self._curve_gain(found))
        if found.gains[UP] < max(_CLEAR, rival - _CLEAR):
            self._glitch = None
            summary = (
                "Retracted: later arrival times show a step, a drift or chance, not a spin-up."
            )
            return self.series.follow("retracted", mjd, summary=summary)
        if bent:
            self._settle(glitch)
            return None
        glitch.epoch_s = found.epoch_s
        glitch.spin_up, glitch.far_hz = self._measure(found)
        if clock_s - glitch.told_clock_s < _UPDATE_AFTER_S or not _is_news(glitch, told.spin_up):
            return None
        glitch.told_clock_s = clock_s
        return self.series.follow("open", mjd, **_facts(glitch))

    def _settle(self, glitch: _Glitch) -> None:
        """Keep the estimate as it stands, and go on from after the glitch."""
        if glitch.epoch_s and self._timing.holds(glitch.epoch_s):
            self._timing.drop_before(glitch.epoch_s + 3 * glitch.spin_up.epoch_error_s)
        glitch.epoch_s = None

    def _end(self, mjd: float) -> Alert:
        glitch, self._glitch = self._glitch, None
        assert glitch
        self._settle(glitch)
        return self.series.follow(
            "ended", mjd, **_facts(glitch, "Ended, with this final estimate. ")
        )

    def snapshot(self) -> dict[str, Any]:
        glitch = self._glitch and asdict(self._glitch)
        return self._timing.snapshot() | {"glitch": self.series.snapshot() | {"fit": glitch}}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._timing.restore(snapshot)
        self.series.restore(snapshot["glitch"])
        fit = snapshot["glitch"]["fit"]
        self._glitch = fit and _Glitch(**fit | {"spin_up": SpinUp(**fit["spin_up"])})


def _has_bent(found: Scan) -> bool:
    """Whether the spin has plainly changed, either way."""
    kind = UP if found.gains[UP] > found.gains[DOWN] else DOWN
    lasting = len(found.rows) - found.places[kind] >= _LEAST_AVERAGES
    return lasting and found.gains[kind] > found.gains[STEP] + _CLEAR


def _margin(age_s: float, gain: float) -> float:
    """By how much a hinge of this age and gain must beat the best step.

    The best step takes 8/9 of a hinge's gain. So two minutes after a glitch like that of 2016,
    which is then just significant, the two are close to a tie. Then, and only then, the glitch has
    the benefit of the doubt.
    """
    by_age = np.interp(age_s, (60, 80, 120, 180), (_SURE, 0, 0, _CLEAR))
    return max(float(by_age), min((gain - 40) / 8, _SURE))


def _is_news(glitch: _Glitch, told: SpinUp) -> bool:
    now = glitch.spin_up
    return (
        now.delta_nu_over_nu_error * _UPDATE_GAIN < told.delta_nu_over_nu_error
        or abs(now.delta_nu_over_nu - told.delta_nu_over_nu) > now.delta_nu_over_nu_error
        or abs(now.epoch_mjd - told.epoch_mjd) * DAY_S > now.epoch_error_s
    )


def _facts(glitch: _Glitch, preface: str = "") -> dict[str, Any]:
    return {
        "trigger_mjd": glitch.spin_up.epoch_mjd,
        "far_hz": glitch.far_hz,
        "summary": preface + wording.glitch(glitch.spin_up, glitch.far_hz),
        "spin_up": glitch.spin_up,
    }
