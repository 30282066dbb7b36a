"""Raise, update, retract and end the alerts of flicker, which are a `watch` or a `warning`."""

import math
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

from pydantic import Field

from monitor.alert import messages
from monitor.alert.bursts import Dip, Evidence, FaintPulse, Moment, Run, Span
from monitor.alert.depolarisation import Depolarisation
from monitor.alert.ladder import Ladder
from monitor.alert.sequence import AlertSequence
from monitor.records.alerts import Alert, Level
from monitor.records.dates import duration, when
from monitor.records.findings import LateVeto
from monitor.records.state import Stateful
from monitor.settings.alerts import AlertSettings

# At one level, an update needs this much time and this growth in the count of faint pulses. A
# pulsar that nulls every second then makes about 30 records in six hours.
_UPDATE_AFTER_S = 60.0
_UPDATE_GROWTH = 1.2

_MOST_PULSES_LISTED = 100


@dataclass
class _Extent:
    """The extent says how far the latest alert reaches, and what its last record announced."""

    opened_pulse: int = 0
    last_pulse: int = -1
    last_clock_s: float = 0.0
    announced_count: Annotated[int, Field(alias="told_count")] = 0
    announced_clock_s: Annotated[float, Field(alias="told_clock_s")] = 0.0


class Flicker(Stateful):
    SAVED: ClassVar = {
        "extent": "_extent",
        "flicker": "sequence",
        "**": ["ladder", "depolarisation"],
    }
    _extent: _Extent

    def __init__(self, settings: AlertSettings, sequence: AlertSequence) -> None:
        self._settings = settings
        self.ladder = Ladder(settings)
        self.depolarisation = Depolarisation()
        self.sequence = sequence
        self._extent = _Extent()

    @property
    def ends_at_s(self) -> float:
        return (
            self._extent.last_clock_s + self._settings.quiet_s if self.sequence.open else math.inf
        )

    def dip(self, dip: Dip) -> Alert | None:
        unusual = any(self._level(run.far_hz) for run in self.ladder.add(dip))
        alert = self._raise(dip.at) if unusual else None
        span = self._span()
        for bursts in (*self.ladder.rungs[: dip.rungs], self.ladder.pairs, self.ladder.events):
            bursts.forget_oldest(span)
        return alert

    def veto(self, veto: LateVeto, now: Moment) -> Alert | None:
        gone = self.ladder.veto(veto.pulse)
        latest = self.sequence.latest
        if not gone or not latest or latest.state == "retracted":
            return None
        found = self._evidence()
        level = self._level(min(each.far_hz for each in found))
        if ends_s := [each.runs[-1].clock_s for each in found if each.runs]:
            self._extent.last_clock_s = max(ends_s)
        named_mjds = (gone.mjd, *(each.mjd for each in gone.later))
        was_named = gone.pulse in latest.pulses or latest.trigger_mjd in named_mjds
        if level >= latest.level and not was_named:
            return None
        what = "faint pulse" if gone.flux_ratio else "event"
        why = f"The {what} at {when(gone.mjd)} was vetoed ({veto.veto.reason})"
        if not level:
            summary = f"Retracted. {why}, and nothing unusual is left."
            return self.sequence.follow("retracted", now.decided_mjd, summary=summary)
        facts = self._describe(found, now, f"{why}. ")
        return self.sequence.follow(latest.state, now.decided_mjd, **facts)

    def end(self, now: Moment) -> Alert:
        assert self.sequence.latest
        preface = f"Ended: nothing unusual for {duration(self._settings.quiet_s)}. "
        facts = self._describe(self._evidence(), now, preface) | {
            "level": self.sequence.latest.level
        }
        return self.sequence.follow("ended", now.decided_mjd, **facts)

    def recent_far_hz(self, clock_s: float) -> float:
        """Return the least false-alarm rate among the recent events and unusual dips.

        Dips come all the time, so ordinary ones are left out.
        """
        since_s = clock_s - self._settings.quiet_s
        rates_hz = [math.inf]
        for bursts in self.ladder.tests:
            for run in reversed(bursts.runs):
                if run.clock_s <= since_s:
                    break
                if not run.flux_ratio or self._level(run.far_hz):
                    rates_hz.append(run.far_hz)
        return min(rates_hz)

    def _raise(self, now: Moment) -> Alert | None:
        announced = self.sequence.open
        if not announced:
            self._extent = _Extent(opened_pulse=now.pulse)
            for bursts in self.ladder.tests:
                bursts.begin_alert()
        extent = self._extent
        extent.last_pulse = now.pulse
        extent.last_clock_s = now.clock_s
        found = self._evidence()
        if not announced:
            return self.sequence.begin(
                mjd=now.decided_mjd, pulse=now.pulse, **self._describe(found, now)
            )
        grown = max(each.number for each in found) >= _UPDATE_GROWTH * extent.announced_count
        due = grown and now.clock_s - extent.announced_clock_s >= _UPDATE_AFTER_S
        due = due or now.pulse in self.depolarisation.remarks
        if due or self._level(min(each.far_hz for each in found)) > announced.level:
            facts = self._describe(found, now)
            if facts["level"] > announced.level or facts["summary"] != announced.summary:
                return self.sequence.follow("open", now.decided_mjd, **facts)
        return None

    def _level(self, far_hz: float) -> Level:
        if far_hz <= self._settings.warning_far_hz:
            return Level.WARNING
        return Level.WATCH if far_hz <= self._settings.watch_far_hz else Level.NONE

    def _span(self) -> Span:
        return Span(self._extent.opened_pulse, self._extent.last_pulse, self._settings.watch_far_hz)

    def _evidence(self) -> list[Evidence]:
        """Return the evidence for the latest alert at each rung, and last that of the pairs."""
        span = self._span()
        return [bursts.evidence(span) for bursts in self.ladder.tests]

    def _describe(self, found: list[Evidence], now: Moment, preface: str = "") -> dict[str, Any]:
        """Return the fields of a record on the rarest burst and any pair, and note its count."""
        far_hz = min(each.far_hz for each in found)
        runs = [r for each in found for r in each.runs]
        if not runs:
            assert self.sequence.latest
            return {"summary": f"{preface}{messages.rarity(self.sequence.latest.far_hz)}"}
        self._extent.announced_count = max(each.number for each in found)
        self._extent.announced_clock_s = now.clock_s
        *rungs, pairs = found
        deepest_first = (each for each in reversed(rungs) if each.runs)
        burst = min(deepest_first, key=lambda each: each.far_hz, default=None)
        counted = {pulse for run in runs for pulse in run.pulses}
        events = [run for run in self.ladder.events.runs if counted.intersection(run.pulses)]
        trigger, which = _trigger(burst.runs if burst else [], events, pairs.runs)
        sentences = []
        if burst:
            sentences.append(
                messages.flicker(burst.number, burst.flux_ratio, burst.span_s, trigger.mjd, which)
            )
        if pairs.runs:
            sentences.append(messages.pair(pairs.runs[-1].deepest.mjd))
        sentences.append(messages.rarity(far_hz))
        if pairs.far_hz == far_hz:
            sentences.append(messages.INDEPENDENCE)
        pulses = sorted(counted.intersection(pulse for run in events for pulse in run.pulses))
        pulses = pulses[-_MOST_PULSES_LISTED:]
        sentences += filter(None, [self.depolarisation.remark_on(pulses)])
        return {
            "level": self._level(far_hz),
            "trigger_mjd": trigger.mjd,
            "far_hz": far_hz,
            "summary": preface + " ".join(sentences),
            "pulses": tuple(pulses),
        }


def _trigger(
    burst: list[Run], events: list[Run], pairs: list[Run]
) -> tuple[FaintPulse, messages.Which | None]:
    """Return the pulse that dates an alert, and what the sentence on the burst should call it.

    That is the last event, or the last null after a broad pulse. Shallow dips come all the time, so
    one dates an alert only if there is nothing else, and then it is the deepest.
    """
    if not (events or pairs):
        deepest = (run.deepest for run in reversed(burst))
        return min(deepest, key=lambda each: each.flux_ratio), "most deeply"
    last = max([*pairs, *events], key=lambda run: run.deepest.pulse)
    if burst and last.deepest.pulse in burst[-1].pulses:
        return last.deepest, "last"
    # A pair has a sentence of its own, with its time.
    return last.deepest, None if last in pairs else "last event"
