"""The life of a `watch` or a `warning`."""

import math
from dataclasses import asdict, dataclass
from typing import Any

from monitor.alert import wording
from monitor.alert.bursts import Bursts, Moment, Run
from monitor.alert.series import Series
from monitor.records.alerts import Alert, Level
from monitor.records.findings import LateVeto
from monitor.settings.alerts import AlertSettings

# At one level, an update needs this much time and this growth in the count of events. A pulsar
# that nulls every second then makes about 30 records in six hours.
_UPDATE_AFTER_S = 60.0
_UPDATE_GROWTH = 1.2

_MOST_PULSES_LISTED = 100


@dataclass
class _Extent:
    """Which runs the latest alert rests on."""

    opened_pulse: int = 0
    last_pulse: int = -1
    last_clock_s: float = 0.0
    told_events: int = 0
    told_clock_s: float = 0.0
    # What is left of its runs that are too old to be kept.
    forgotten_events: int = 0
    forgotten_far_hz: float = 1e99
    forgotten_clock_s: float = 0.0


class Flicker:
    def __init__(self, settings: AlertSettings) -> None:
        self._settings = settings
        self.bursts = Bursts(settings)
        self.series = Series("flicker")
        self._extent = _Extent()

    @property
    def ends_at_s(self) -> float:
        return self._extent.last_clock_s + self._settings.quiet_s if self.series.open else math.inf

    def event(self, now: Moment, own_live_ns: int) -> Alert | None:
        run = self.bursts.add(now, own_live_ns)
        if run is None:
            return None
        alert = self._raise(run, now) if self._level(run.far_hz) else None
        if oldest := self.bursts.forget_oldest():
            self._forget(oldest)
        return alert

    def veto(self, veto: LateVeto, now: Moment) -> Alert | None:
        gone = self.bursts.veto(veto.pulse, now.live_ns)
        latest = self.series.latest
        if not gone or not latest or latest.state == "retracted":
            return None
        runs, far_hz = self._survey()
        level = self._level(far_hz)
        if runs:
            self._extent.last_clock_s = runs[-1].clock_s
        if level >= latest.level and gone.pulse not in latest.pulses:
            return None
        why = f"The event at {wording.utc(gone.mjd)} UTC was vetoed ({veto.veto.reason})"
        if not level:
            summary = f"Retracted. {why}, and nothing unusual is left."
            return self.series.follow("retracted", now.decided_mjd, summary=summary)
        facts = self._tell(runs, far_hz, now, f"{why}. ")
        return self.series.follow(latest.state, now.decided_mjd, **facts)

    def end(self, now: Moment) -> Alert:
        assert self.series.latest
        preface = f"Ended: nothing unusual for {wording.duration(self._settings.quiet_s)}. "
        facts = self._tell(*self._survey(), now, preface) | {"level": self.series.latest.level}
        return self.series.follow("ended", now.decided_mjd, **facts)

    def recent_far_hz(self, clock_s: float) -> float:
        since_s = clock_s - self._settings.quiet_s
        return min((r.far_hz for r in self.bursts.runs if r.clock_s > since_s), default=math.inf)

    def _raise(self, run: Run, now: Moment) -> Alert | None:
        told = self.series.open
        if not told:
            self._extent = _Extent(opened_pulse=run.pulse)
        extent = self._extent
        extent.last_pulse, extent.last_clock_s = run.pulse, run.clock_s
        runs, far_hz = self._survey()
        if not told:
            return self.series.begin(mjd=now.decided_mjd, **self._tell(runs, far_hz, now))
        grown = extent.forgotten_events + len(runs) >= _UPDATE_GROWTH * extent.told_events
        due = grown and now.clock_s - extent.told_clock_s >= _UPDATE_AFTER_S
        if due or self._level(far_hz) > told.level:
            return self.series.follow("open", now.decided_mjd, **self._tell(runs, far_hz, now))
        return None

    def _level(self, far_hz: float) -> Level:
        if far_hz <= self._settings.warning_far_hz:
            return Level.WARNING
        return Level.WATCH if far_hz <= self._settings.watch_far_hz else Level.NONE

    def _carries(self, run: Run) -> bool:
        within = self._extent.opened_pulse <= run.pulse <= self._extent.last_pulse
        return within and run.far_hz <= self._settings.watch_far_hz

    def _survey(self) -> tuple[list[Run], float]:
        """The runs in the latest alert's bursts, and the false-alarm rate of the rarest burst."""
        far_hz = self._extent.forgotten_far_hz
        carriers = [run for run in self.bursts.runs if self._carries(run)]
        if not carriers:
            return [], far_hz
        first, last = min(run.since_pulse for run in carriers), carriers[-1].pulse
        runs = [run for run in self.bursts.runs if first <= run.pulse <= last]
        return runs, min(far_hz, *(run.far_hz for run in carriers))

    def _forget(self, run: Run) -> None:
        extent = self._extent
        if self._carries(run):
            extent.forgotten_far_hz = min(extent.forgotten_far_hz, run.far_hz)
        elif not self.series.open or not any(
            later.since_pulse <= run.pulse and self._carries(later) for later in self.bursts.runs
        ):
            return
        if not extent.forgotten_events:
            extent.forgotten_clock_s = run.clock_s
        extent.forgotten_events += 1

    def _tell(
        self, runs: list[Run], far_hz: float, now: Moment, preface: str = ""
    ) -> dict[str, Any]:
        """The fields of a record."""
        extent, latest = self._extent, self.series.latest
        if not runs:
            assert latest
            return {"summary": f"{preface}{wording.rarity(latest.far_hz)}"}
        extent.told_events, extent.told_clock_s = extent.forgotten_events + len(runs), now.clock_s
        first_s = extent.forgotten_clock_s if extent.forgotten_events else runs[0].clock_s
        span_s = runs[-1].clock_s - first_s
        return {
            "level": self._level(far_hz),
            "trigger_mjd": runs[-1].mjd,
            "far_hz": far_hz,
            "summary": preface + wording.flicker(extent.told_events, span_s, runs[-1].mjd, far_hz),
            "pulses": tuple(pulse for run in runs for pulse in run.pulses)[-_MOST_PULSES_LISTED:],
        }

    def snapshot(self) -> dict[str, Any]:
        return {
            "events": self.bursts.snapshot() | {"extent": asdict(self._extent)},
            "flicker": self.series.snapshot(),
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.bursts.restore(snapshot["events"])
        self._extent = _Extent(**snapshot["events"]["extent"])
        self.series.restore(snapshot["flicker"])
