"""Timing as a stage: verdicts in; TOAs, phase steps and news of spin-ups out."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from monitor.records.arrays import DAY_S, Table, from_plain, to_plain
from monitor.records.epoch import FIRST_DATE_MJD, Epoch
from monitor.records.sites import BARYCENTRE, GEOCENTRE, Site
from monitor.records.timing import (
    COMPARABLE_S,
    Bulletin,
    Frame,
    GlitchLimit,
    PhaseStep,
    Reference,
    Toa,
)
from monitor.settings.schema import Settings
from monitor.timing import averaging
from monitor.timing.barycentre import delay_s, leap_seconds
from monitor.timing.estimate import GAP_S
from monitor.timing.histories import Reading
from monitor.timing.minutes import Minute
from monitor.timing.model import SpinModel
from monitor.timing.pursuit import Pursuit

# Time that goes back further is another clock's. A period that is further off is another pulsar's.
_REWOUND_S, _SAME_PULSAR = 60.0, 0.01
# The chance of a phase step: at a system's first TOA, where the folding or the template is new,
# and after any other pause. Clocks are set, and backends restarted, when nobody is observing.
_NEW_SYSTEM_STEP, _BREAK_STEP, _PAUSE_STEP = 0.9, 0.1, 3e-3
_TEMPLATE_ERROR_TURNS = 3e-4
_EARTH_SPEED = 1e-4
# A frequency that is less sure is no use for folding.
_FOLDING_ERROR = 2e-5
_JOURNAL_TOAS = 32


@dataclass
class Timed:
    """What some verdicts gave."""

    toas: list[Toa] = field(default_factory=list)
    steps: list[PhaseStep] = field(default_factory=list)
    bulletins: list[Bulletin] = field(default_factory=list)


class _Point(NamedTuple):
    """A TOA of the model."""

    mjd: int
    seconds: float
    delay_s: float
    """To the barycentre; 0 if that is not known."""
    residual_s: float | None
    segment: int
    lock: int
    system: int

    @property
    def time(self) -> Epoch:
        return Epoch(self.mjd, self.seconds)


class Timing:
    """Its results do not depend on how the stream is cut, nor on a stop and a `restore`."""

    def __init__(self, settings: Settings) -> None:
        self._pulsar, self._alerts = settings.pulsar, settings.alerts
        self._given: Frame | None = None
        self._frame = Frame()
        self._mean = np.zeros(1, averaging.MEAN)
        self._rows = np.zeros((averaging.MOST_ARRIVALS, 3))
        self._model: SpinModel | None = None
        self._last: _Point | None = None
        self._minute, self._pursuit = Minute(), Pursuit()
        self._checkpoint: dict[str, Any] | None = None
        self._journal: list[tuple[Any, ...]] = []
        """The means that have come since the checkpoint."""

    @property
    def limit(self) -> GlitchLimit | None:
        return self._model.limit if self._model else None

    def feed(self, verdicts: Table, frame: Frame) -> Timed:
        timed = Timed()
        if frame is not self._given:
            self._given = frame
            self._change_frame(self._pulsar.over(frame), timed)
        row, how = 0, (self._frame.kind != "residuals", self._frame.residual_span_s)
        while (row := averaging.gather(verdicts, row, *how, self._mean, self._rows)) < len(
            verdicts
        ):
            self._take_mean(row, timed)
        return timed

    def flush(self) -> Timed:
        """Use what waits, as the data has ended or paused."""
        timed = Timed()
        self._use_up(timed)
        return timed

    def apparent_period_s(self, time: Epoch) -> float | None:
        """That at the telescope, by the model. With no site it is the latest that was measured."""
        model, last, site = self._model, self._last, self._frame.systems[0].site
        if not (model and last) or self._frame.kind != "pulses":
            return None
        placed = model.reference == "barycentre" and self._frame.position and site
        frequency_hz, error_hz, _ = model.spin(time.seconds_since(last.time) if placed else 0.0)
        if placed and site and self._frame.position:
            hour = Epoch(time.mjd, time.seconds // 3600 * 3600)
            first_s, later_s = (
                delay_s(site, self._frame.position, hour.after(s)) for s in (0, 1800)
            )
            frequency_hz *= 1 + (later_s - first_s) / 1800
        return 1 / frequency_hz if error_hz < _FOLDING_ERROR * frequency_hz else None

    def seen_ago_s(self, time: Epoch) -> float:
        return abs(time.seconds_since(self._last.time)) if self._last else math.inf

    def _use_up(self, timed: Timed) -> None:
        if self._mean["count"][0]:
            self._take_mean(0, timed)
        self._keep_minute(timed)
        self._checkpoint = None

    def _change_frame(self, frame: Frame, timed: Timed) -> None:
        if frame == self._frame:
            return
        self._use_up(timed)
        old, self._frame = self._frame, frame
        if old.kind != frame.kind:
            self._model = None
        elif self._model and old.position and frame.position:
            moved = math.radians(math.dist(old.position, frame.position))
            self._model.loosen(rate=_EARTH_SPEED * moved)

    def _reference_of(self, site: Site | None, mjd: float) -> Reference:
        if self._frame.kind == "residuals":
            return "residuals"
        placed = site == BARYCENTRE or (site and self._frame.position)
        return "barycentre" if placed and mjd > FIRST_DATE_MJD else "telescope"

    def _take_mean(self, row: int, timed: Timed) -> None:
        averaging.close(self._mean, self._rows, self._frame.kind != "residuals")
        mean = self._mean.item(0)
        self._mean["count"] = 0
        self._take(mean, row, timed)
        if self._checkpoint and len(self._journal) < _JOURNAL_TOAS:
            self._journal.append(mean)
        else:
            self._checkpoint = None

    def _take(self, mean: Sequence[Any], row: int, timed: Timed) -> None:
        frame, absolute = self._frame, self._frame.kind != "residuals"
        mjd, arrival_s, residual_s, variance_s2, decided_mjd, period_s, count, *labels, _ = mean
        time, (site, name) = Epoch.from_mjd(mjd).after(arrival_s), frame.systems[labels[-1]]
        reference, delay = self._reference_of(site, mjd), 0.0
        if reference == "barycentre" and site and frame.position:
            delay = delay_s(site, frame.position, time)
        point = _Point(time.mjd, time.seconds, delay, None if absolute else residual_s, *labels)
        last, model = self._last, self._model
        if last and (self._minute.is_over(time) or point[-3:] != last[-3:]):
            self._keep_minute(timed)
        system = f"{site} {name}"
        if last and model and _goes_on(model, reference, period_s, time.seconds_since(last.time)):
            blank = Bulletin(row, decided_mjd, "measured", None, math.inf)
            self._advance(model, last, point, system, variance_s2, count, blank, timed)
        else:
            self._keep_minute(timed)
            if self._pursuit.toas:
                timed.bulletins.append(Bulletin(row, decided_mjd, "settled", None, math.inf))
            self._model = SpinModel.start(frame, reference, period_s, system, variance_s2)
            self._pursuit = Pursuit()
        self._last = point
        turn_s = averaging.turn_of(period_s, frame.residual_span_s)
        self._minute.add(time, point.residual_s, variance_s2, count, turn_s)

    def _advance(
        self,
        model: SpinModel,
        last: _Point,
        point: _Point,
        system: str,
        variance_s2: float,
        count: int,
        blank: Bulletin,
        timed: Timed,
    ) -> None:
        elapsed_s = point.time.seconds_since(last.time) + point.delay_s - last.delay_s
        turn_s = averaging.turn_of(model.period_s, self._frame.residual_span_s)
        late_s = elapsed_s
        if point.residual_s is not None and last.residual_s is not None:
            late_s = point.residual_s - last.residual_s
        step_chance = _PAUSE_STEP if count == 1 or elapsed_s > GAP_S else 0.0
        leapt = point.mjd != last.mjd and leap_seconds(point.mjd) != leap_seconds(last.mjd)
        if leapt or (point.segment, point.lock) != (last.segment, last.lock):
            step_chance = _BREAK_STEP
        if point.lock != last.lock:
            model.loosen(phase_s=_TEMPLATE_ERROR_TURNS * model.period_s)
        if is_new := model.use_system(system):
            step_chance = _NEW_SYSTEM_STEP
        dates, lead_s = (last.time.as_mjd(), point.time.as_mjd()), -math.remainder(late_s, turn_s)
        reading = Reading(*dates, elapsed_s, lead_s, variance_s2, turn_s, step_chance)
        odds = model.take(reading, self._alerts.min_glitch_size)
        if is_new:
            model.excuse_step()
        if bulletin := self._pursuit.judge(model, odds, reading, blank, self._alerts):
            timed.bulletins.append(bulletin)
        if step := model.settled_step():
            timed.steps.append(step)

    def _keep_minute(self, timed: Timed) -> None:
        model, last, position = self._model, self._last, self._frame.position
        if not (self._minute.rows and model and last):
            return
        site, name = self._frame.systems[last.system]
        limit = model.limit.delta_nu_over_nu if model.limit else None
        code = site.code if site and model.reference != "residuals" else ""
        blank = Toa(
            0, 0.0, 0.0, code, name, last.lock, 0, None, model.reference, *model.spin(), limit
        )
        toa = self._minute.close(blank, model.noise)
        if site and position and not code and model.reference == "barycentre":
            # Other programs know no such site, so the TOA is moved to one that they do.
            time = Epoch(toa.mjd_day, toa.seconds)
            bary_s = delay_s(site, position, time)
            time = time.after(bary_s - delay_s(GEOCENTRE, position, time))
            toa = replace(toa, mjd_day=time.mjd, seconds=time.seconds, site=GEOCENTRE.code)
        timed.toas.append(toa)

    def snapshot(self) -> dict[str, Any]:
        """The model is large, so it is saved seldom, with the TOAs since then beside it."""
        if not self._checkpoint:
            self._journal = []
            self._checkpoint = {
                "frame": asdict(self._frame),
                "model": self._model and self._model.snapshot(),
                "last": self._last and list(self._last),
                "minute": asdict(self._minute),
                "pursuit": asdict(self._pursuit),
            }
        rows = self._rows[: self._mean["count"][0]].tolist()
        mean = to_plain(self._mean) | {"rows": rows}
        return {"checkpoint": self._checkpoint, "journal": self._journal.copy(), "mean": mean}

    def restore(self, snapshot: dict[str, Any]) -> None:
        saved = self._checkpoint = snapshot["checkpoint"]
        self._given, self._frame = None, Frame.from_plain(saved["frame"])
        self._model = saved["model"] and SpinModel.restore(saved["model"])
        self._last = saved["last"] and _Point(*saved["last"])
        self._minute, self._pursuit = Minute.restore(saved["minute"]), Pursuit(**saved["pursuit"])
        self._journal = [tuple(mean) for mean in snapshot["journal"]]
        for mean in self._journal:
            self._take(mean, 0, Timed())
        from_plain(snapshot["mean"], self._mean)
        self._rows[: self._mean["count"][0]] = np.reshape(snapshot["mean"]["rows"], (-1, 3))


def _goes_on(model: SpinModel, reference: Reference, period_s: float, elapsed_s: float) -> bool:
    """Whether a TOA can be compared with those that the model has seen."""
    longest_s = COMPARABLE_S if reference == "telescope" else 1e5 * DAY_S
    same = reference == model.reference and abs(period_s / model.period_s - 1) < _SAME_PULSAR
    return same and -_REWOUND_S < elapsed_s <= longest_s
