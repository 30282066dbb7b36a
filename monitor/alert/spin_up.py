"""The life of a `glitch`: finding a spin-up, and following it until its estimate settles."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

from monitor.alert import hinge, rivals, wording
from monitor.alert.hinge import UP, Scan
from monitor.alert.series import Series
from monitor.alert.timing import Timing
from monitor.records.alerts import Alert, Level, SpinUp
from monitor.records.arrays import DAY_S, Floats, Table
from monitor.settings.alerts import AlertSettings

# Search after every eighth average, or after each once some feature lowers chi^2 by this much.
_PATIENCE, _HINT = 8, 12.0

_UPDATE_AFTER_S = 30.0
_UPDATE_GAIN = 1.2  # In precision.

_RETRACTED = "Retracted: later arrival times show a step, a drift or chance, not a spin-up."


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
        elif (found := rivals.clean(timing)) and max(found.gains) > _HINT:
            timing.wait(1)
            if rivals.is_spin_up(timing, found, self._settings.glitch_far_hz):
                if glitch:
                    yield self._end(mjd)
                yield self._begin(found, mjd, clock_s)
        timing.tidy(merge=not self._glitch or not self._glitch.epoch_s)

    def _begin(self, found: Scan, mjd: float, clock_s: float) -> Alert:
        self._timing.learn_noise_after(found.epoch_s)
        self._glitch = _Glitch(found.epoch_s, clock_s, clock_s, *self._measure(found))
        return self.series.begin(Level.GLITCH, mjd, **_facts(self._glitch))

    def _measure(self, found: Scan) -> tuple[SpinUp, float]:
        rate_hz, sigma = rivals.far_hz(found.gains[UP], self._timing.freedom)
        return hinge.estimate(self._timing.averages, found, sigma), rate_hz

    def _follow(self, glitch: _Glitch, mjd: float, clock_s: float) -> Alert | None:
        timing, told = self._timing, self.series.latest
        assert glitch.epoch_s
        assert told
        assert told.spin_up
        rest = rivals.clean(timing, glitch.epoch_s, known_step=True)
        if not rest or timing.nearly_full or not timing.holds(glitch.epoch_s):
            self._settle(glitch)
            return None
        bent = max(rest.gains) > rivals.REAL
        if bent and not rivals.has_bent(rest):
            timing.wait(1)  # A step or a spike soon shows itself for what it is.
            return None
        found = timing.scan()
        if rivals.is_refuted(timing, found, bent):
            self._glitch = None
            return self.series.follow("retracted", mjd, summary=_RETRACTED)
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
