"""Timing as a stage: verdicts in; TOAs, phase steps and news of spin-ups out."""

import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from monitor.records.arrays import Table, from_plain, to_plain
from monitor.records.epoch import FIRST_DATE_MJD, Epoch
from monitor.records.sites import GEOCENTRE, Site
from monitor.records.timing import (
    COMPARABLE_S,
    Frame,
    GlitchLimit,
    GlitchUpdate,
    PhaseStep,
    Reference,
    Toa,
)
from monitor.settings.schema import Settings
from monitor.timing import averaging
from monitor.timing.artefacts import ArtefactCheck
from monitor.timing.averaging import Mean, Minute
from monitor.timing.barycentre import delay_s, leap_seconds
from monitor.timing.detection import GlitchDetector
from monitor.timing.glitch_fit import GAP_S
from monitor.timing.histories import Reading
from monitor.timing.spin_model import SpinModel

# Time that goes back further is another clock's. A period that is further off is another pulsar's.
_REWOUND_S, _SAME_PULSAR = 60.0, 0.01
# The chance of a phase step: at a system's first TOA, where the folding is new, and after any
# other pause. Clocks are set, and backends restarted, when nobody is observing.
_NEW_SYSTEM_STEP, _BREAK_STEP, _PAUSE_STEP = 0.9, 0.1, 3e-3
_EARTH_SPEED = 1e-4
# A frequency that is less sure is no use for folding.
_FOLDING_ERROR = 2e-5
_JOURNAL_TOAS = 32


@dataclass
class Timed:
    """What some verdicts gave."""

    toas: list[Toa] = field(default_factory=list)
    steps: list[PhaseStep] = field(default_factory=list)
    glitch_updates: list[GlitchUpdate] = field(default_factory=list)


class _Point(NamedTuple):
    """A TOA of the model."""

    time: Epoch
    delay_s: float
    """To the barycentre; 0 if that is not known."""
    mean: Mean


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
        self._minute, self._detector, self._source = Minute(), GlitchDetector(), ArtefactCheck()
        self._checkpoint: dict[str, Any] | None = None
        self._journal: list[Mean] = []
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

    def start_again(self) -> Timed:
        """Forget the frequency."""
        timed = self.flush()
        self._model = None
        return timed

    def apparent_period_s(self, time: Epoch) -> float | None:
        """That at the telescope, by the model. With no site it is the latest that was measured."""
        model, last, site = self._model, self._last, self._frame.systems[0].site
        if not (model and last) or self._frame.kind != "pulses":
            return None
        ahead_s = time.seconds_since(last.time) if model.reference == "barycentre" else 0.0
        frequency_hz, error_hz, _ = model.spin(ahead_s)
        hour = Epoch(time.mjd, time.seconds // 3600 * 3600)  # It holds no leap second.
        first_s, later_s = (self._delay_s(model.reference, site, hour.after(s)) for s in (0, 1800))
        frequency_hz *= 1 + (later_s - first_s) / 1800
        return 1 / frequency_hz if error_hz < _FOLDING_ERROR * frequency_hz else None

    def seen_ago_s(self, time: Epoch) -> float:
        return abs(time.seconds_since(self._last.time)) if self._last else math.inf

    def _use_up(self, timed: Timed) -> None:
        if self._mean["arrivals"][0]:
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
            self._model.loosen(_EARTH_SPEED * moved)

    def _reference_of(self, site: Site | None, mjd: float) -> Reference:
        if self._frame.kind == "residuals":
            return "residuals"
        placed = self._frame.reaches_barycentre(site)
        return "barycentre" if placed and mjd > FIRST_DATE_MJD else "telescope"

    def _delay_s(self, reference: Reference, site: Site | None, time: Epoch) -> float:
        position = self._frame.position
        return (
            delay_s(site, position, time)
            if reference == "barycentre" and site and position
            else 0.0
        )

    def _take_mean(self, row: int, timed: Timed) -> None:
        averaging.close(self._mean, self._rows, self._frame.kind != "residuals")
        mean = Mean(*self._mean.item(0))
        self._mean["arrivals"] = 0
        self._take(mean, row, timed)
        if self._checkpoint and len(self._journal) < _JOURNAL_TOAS:
            self._journal.append(mean)
        else:
            self._checkpoint = None

    def _take(self, mean: Mean, row: int, timed: Timed) -> None:
        source = self._source.judge(mean.lock, mean.rotations, mean.snr_sum, mean.snr_square_sum)
        if source == "artefact":
            return
        frame, last, model = self._frame, self._last, self._model
        time, site = Epoch.from_mjd(mean.mjd).after(mean.arrival_s), frame.systems[mean.system].site
        reference = self._reference_of(site, mean.mjd)
        point = _Point(time, self._delay_s(reference, site, time), mean)
        blank = GlitchUpdate(row, mean.decided_mjd, "settled", None, math.inf)
        if last and model and source == "same" and _goes_on(model, reference, last, point):
            if self._minute.is_over(time) or _setup(mean) != _setup(last.mean):
                self._keep_minute(timed)
            self._advance(model, last, point, blank, timed)
        else:
            self._keep_minute(timed)
            timed.glitch_updates += [blank] * bool(self._detector.toas)
            start = mean.period_s, self._system_of(mean), mean.variance_s2
            self._model, self._detector = (
                SpinModel.start(frame, reference, *start),
                GlitchDetector(),
            )
        self._last = point
        residual_s = mean.residual_s if reference == "residuals" else None
        turn_s = averaging.turn_of(mean.period_s, frame.residual_span_s)
        self._minute.add(time, residual_s, mean.variance_s2, mean.arrivals, turn_s)

    def _system_of(self, mean: Mean) -> str:
        site, name = self._frame.systems[mean.system]
        return f"{site} {name}"

    def _advance(
        self, model: SpinModel, last: _Point, point: _Point, blank: GlitchUpdate, timed: Timed
    ) -> None:
        late_s = elapsed_s = point.time.seconds_since(last.time) + point.delay_s - last.delay_s
        if model.reference == "residuals":
            late_s = point.mean.residual_s - last.mean.residual_s
        turn_s = averaging.turn_of(model.period_s, self._frame.residual_span_s)
        is_new = model.use_system(self._system_of(point.mean))
        reading = Reading(
            previous_mjd=last.time.as_mjd(),
            mjd=point.time.as_mjd(),
            elapsed_s=elapsed_s,
            lead_s=-math.remainder(late_s, turn_s),
            variance_s2=point.mean.variance_s2,
            turn_s=turn_s,
            step_chance=_NEW_SYSTEM_STEP if is_new else _step_chance(last, point),
        )
        odds = model.take(reading, self._alerts.min_glitch_size)
        if is_new:
            model.excuse_step()
        if update := self._detector.judge(model, odds, reading, blank, self._alerts):
            timed.glitch_updates.append(update)
        if step := model.settled_step():
            timed.steps.append(step)

    def _keep_minute(self, timed: Timed) -> None:
        model, last, position = self._model, self._last, self._frame.position
        if not (self._minute.rows and model and last):
            return
        site, name = self._frame.systems[last.mean.system]
        limit = model.limit.delta_nu_over_nu if model.limit else None
        code = site.code if site and model.reference != "residuals" else ""
        blank = Toa(0, 0.0, 0.0, code, name, 0, None, model.reference, *model.spin(), limit)
        toa = self._minute.close(blank, model.noise)
        if site and position and not code and model.reference == "barycentre":
            # Other programs know no such site, so the TOA is moved to one that they do.
            time = Epoch(toa.mjd_day, toa.seconds)
            time = time.after(delay_s(site, position, time) - delay_s(GEOCENTRE, position, time))
            toa = replace(toa, mjd_day=time.mjd, seconds=time.seconds, site=GEOCENTRE.code)
        timed.toas.append(toa)

    def snapshot(self) -> dict[str, Any]:
        """The model is large, so it is saved seldom, with the TOAs since then beside it."""
        if not self._checkpoint:
            self._journal, last = [], self._last
            self._checkpoint = {
                "frame": asdict(self._frame),
                "model": self._model and self._model.snapshot(),
                "last": last and [asdict(last.time), last.delay_s, last.mean],
                "minute": asdict(self._minute),
                "pursuit": asdict(self._detector),
                "source": asdict(self._source),
            }
        rows = self._rows[: self._mean["arrivals"][0]].tolist()
        mean = to_plain(self._mean) | {"rows": rows}
        return {"checkpoint": self._checkpoint, "journal": self._journal.copy(), "mean": mean}

    def restore(self, snapshot: dict[str, Any]) -> None:
        saved = self._checkpoint = snapshot["checkpoint"]
        self._given, self._frame = None, Frame.from_plain(saved["frame"])
        self._model = saved["model"] and SpinModel.restore(saved["model"])
        last = saved["last"]
        self._last = last and _Point(Epoch(**last[0]), last[1], Mean(*last[2]))
        self._minute, self._detector = (
            Minute.restore(saved["minute"]),
            GlitchDetector(**saved["pursuit"]),
        )
        self._source = ArtefactCheck(**saved["source"])
        self._journal = [Mean(*mean) for mean in snapshot["journal"]]
        for mean in self._journal:
            self._take(mean, 0, Timed())
        from_plain(snapshot["mean"], self._mean)
        self._rows[: self._mean["arrivals"][0]] = np.reshape(snapshot["mean"]["rows"], (-1, 3))


def _setup(mean: Mean) -> tuple[int, int]:
    return mean.segment, mean.system


def _step_chance(last: _Point, point: _Point) -> float:
    days = last.time.mjd, point.time.mjd
    leapt = days[0] != days[1] and leap_seconds(days[0]) != leap_seconds(days[1])
    if leapt or point.mean.segment != last.mean.segment:
        return _BREAK_STEP
    paused = point.mean.arrivals == 1 or point.time.seconds_since(last.time) > GAP_S
    return _PAUSE_STEP if paused or point.mean.lock != last.mean.lock else 0.0


def _goes_on(model: SpinModel, reference: Reference, last: _Point, point: _Point) -> bool:
    """Whether a TOA can be compared with those that the model has seen."""
    longest_s = COMPARABLE_S if reference == "telescope" else math.inf
    same_pulsar = abs(point.mean.period_s / model.period_s - 1) < _SAME_PULSAR
    in_order = -_REWOUND_S < point.time.seconds_since(last.time) <= longest_s
    return reference == model.reference and same_pulsar and in_order
