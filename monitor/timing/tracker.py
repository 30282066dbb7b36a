"""Run the spin model through TOAs, and report each glitch, phase step and timing fault."""

import math
from dataclasses import dataclass, field, replace
from typing import Annotated, ClassVar, NamedTuple, Self

from pydantic import PlainSerializer, PlainValidator

from monitor.records.alerts import SpinUp
from monitor.records.arrays import DAY_S, YEAR_S
from monitor.records.dates import duration
from monitor.records.epoch import FIRST_DATE_MJD, Epoch
from monitor.records.sites import BARYCENTRE, GEOCENTRE, Site
from monitor.records.state import Snapshot, Stateful
from monitor.records.timing import COMPARABLE_S, Frame, GlitchUpdate, PhaseStep, Position, Reference
from monitor.settings.alerts import AlertSettings
from monitor.settings.schema import SAME_PERIOD, is_vela_period
from monitor.timing import averaging
from monitor.timing.averaging import Mean
from monitor.timing.barycentre import barycentric_mjd, delay_s, leap_seconds, topocentric_mjd
from monitor.timing.detection import GlitchDetector, Now
from monitor.timing.glitch_fit import GAP_S
from monitor.timing.histories import Reading
from monitor.timing.spin_model import Sizes, SpinModel

REWOUND_S = 60.0
"""A date that goes back by more than this must come from another clock."""
LONGEST_GAP_S = 2 * YEAR_S
"""A longer gap probably holds a glitch, and the spin-down is too little known to size it."""
# Two folding periods, each with its own Doppler shift and error, may disagree by this part.
_FOLDING_LEEWAY = 5e-4
# These are the chances of a phase step at a system's first TOA, where the folding is new, and after
# any other pause. Clocks are set, and backends restarted, when nobody is observing.
_NEW_SYSTEM_STEP = 0.9
_BREAK_STEP = 0.1
_PAUSE_STEP = 3e-3
_EARTH_SPEED = 1e-4
# Vela's largest glitch is 3.1e-6, and the largest in any isolated pulsar is under 1e-4.
_LARGEST_OF_VELA = 1.5e-5
_LARGEST_OF_ANY = 1.2e-4
# A glitch may give back this part of its step. The most that Vela's have is a few percent.
_MOST_RECOVERY = 0.1
# A timing fault puts a whole visit in doubt, so it needs better odds than an alert does.
_FAULT_ODDS = 20.0
# A checkpoint keeps only the likeliest histories, as there may be hundreds.
_SAVED_HISTORIES = 16


class Point(NamedTuple):
    """A point is a TOA as the model uses it."""

    time: Epoch
    delay_s: float
    """The delay to the barycentre is 0 if it is not known."""
    mean: Mean

    @classmethod
    def of(cls, mean: Mean, frame: Frame) -> Self:
        time = Epoch.from_mjd(mean.mjd).after(mean.arrival_s)
        site = frame.systems[mean.system].site
        return cls(time, delay_for(frame, reference_of(frame, site, mean.mjd), site, time), mean)


class Step(NamedTuple):
    """A step is a change of frequency, or of date, between two TOAs."""

    before_mjd: float
    after_mjd: float
    why_no_glitch: str
    """This clause says why the step cannot be a glitch. It is empty if the step can be one."""
    is_of_date: bool = False


class Outcome(NamedTuple):
    """An outcome is what one TOA showed."""

    update: GlitchUpdate | None = None
    phase_step: PhaseStep | None = None
    step: Step | None = None


_SavedModel = Annotated[
    SpinModel, PlainValidator(SpinModel.from_plain), PlainSerializer(SpinModel.to_plain)
]


@dataclass
class Tracker(Stateful):
    """A tracker is one run of the spin model, which can be saved and run on from later."""

    SAVED: ClassVar = {
        "model": "model",
        "last": "last",
        "pursuit": "detector",
        "position": "position",
        "began_mjd": "began_mjd",
        "glitch": "glitch",
    }
    ADDED_LATER = ("position", "began_mjd", "glitch")

    model: _SavedModel | None = None
    last: Point | None = None
    detector: GlitchDetector = field(default_factory=GlitchDetector)
    position: Position | None = None
    began_mjd: float = 0.0
    glitch: GlitchUpdate | None = None
    """This is the latest news of the latest glitch. Its `pulse` is where the glitch was found."""

    def add_toa(self, point: Point, frame: Frame, now: Now, settings: AlertSettings) -> Outcome:
        """Run the model on to a TOA, or begin it again if that cannot be compared with the last."""
        model = self.model
        last = self.last
        self.last = point
        reference = reference_of(frame, frame.systems[point.mean.system].site, point.mean.mjd)
        fault = _misdating(frame, reference, last, point) if model and last else ""
        if model and last and not fault and _goes_on(model, frame, reference, last, point):
            if self.position and frame.position and self.position != frame.position:
                moved = math.radians(math.dist(self.position, frame.position))
                model.loosen(_EARTH_SPEED * moved)
            self.position = frame.position
            if last.mean.segment < 0 <= point.mean.segment:  # TOAs from a store end here.
                model.forget_noise()
            return self._advance(model, _reading(model, frame, last, point), frame, now, settings)
        ending = self._note(now.news("settled")) if self.detector.toas else None
        self.begin_again(frame)
        step = Step(point.mean.mjd, point.mean.mjd, fault, is_of_date=True)
        return Outcome(ending, None, step if fault else None)

    def begin_again(self, frame: Frame) -> None:
        """Start a new model from the last TOA."""
        assert self.last
        mean = self.last.mean
        reference = reference_of(frame, frame.systems[mean.system].site, mean.mjd)
        start = mean.period_s, _system_of(frame, mean), mean.variance_s2
        self.model = SpinModel.start(frame, reference, *start)
        self.detector = GlitchDetector()
        self.position = frame.position
        self.began_mjd = mean.mjd
        self.glitch = None

    def glitch_since(self, pulse: int) -> GlitchUpdate | None:
        """Return the latest glitch, if it was found at this pulse or later."""
        return self.glitch if self.glitch and self.glitch.pulse >= pulse else None

    def _advance(
        self,
        model: SpinModel,
        reading: Reading,
        frame: Frame,
        now: Now,
        settings: AlertSettings,
    ) -> Outcome:
        assert self.last
        is_new = model.use_system(_system_of(frame, self.last.mean))
        if is_new:
            reading = reading._replace(step_chance=_NEW_SYSTEM_STEP)
        sizes = self._sizes(model, reading, settings)
        odds = model.update(reading, sizes)
        if is_new:
            model.excuse_step()
        update = self.detector.detect(model, odds, reading, now, settings, sizes.largest)
        if update and update.spin_up:
            site = frame.systems[self.last.mean.system].site
            update = replace(update, spin_up=_dated(update.spin_up, frame, model.reference, site))
        step = None
        if odds.fault > _FAULT_ODDS:
            before_mjd, after_mjd, size = model.dismiss_fault(sizes)
            why = "which is too large for a glitch" if size > 0 else "and a glitch is a step up"
            step = Step(before_mjd, after_mjd, f"the frequency stepped by {size:+.2e}, {why}")
        elif update and update.news == "found":
            step = Step(*model.dates_of_announced(), "")
            if update.spin_up and self._returns_to_ephemeris(model, frame, update.spin_up):
                step = step._replace(
                    why_no_glitch="the first visit's frequency was not the ephemeris's"
                )
                self.detector.stop(model)
                update = None
        return Outcome(update and self._note(update), model.settled_step(), step)

    def _rests_on_one_visit(self, spin_up: SpinUp) -> bool:
        return bool(spin_up.gap_start_mjd and spin_up.gap_start_mjd - self.began_mjd < 0.9)

    def _returns_to_ephemeris(self, model: SpinModel, frame: Frame, spin_up: SpinUp) -> bool:
        """Return whether a step from the first visit lands on the frequency of the `.par` file."""
        assert self.last
        if frame.kind != "toas" or not self._rests_on_one_visit(spin_up):
            return False
        elapsed_s = (self.last.mean.mjd - self.began_mjd) * DAY_S
        excess = model.spin()[0] * model.period_s - 1 - (frame.drift_hz or 0.0) * elapsed_s
        return abs(excess) < spin_up.delta_nu_over_nu / 4

    def _sizes(self, model: SpinModel, reading: Reading, settings: AlertSettings) -> Sizes:
        spin_up = self.glitch and self.glitch.spin_up
        recovery = _MOST_RECOVERY * spin_up.delta_nu_over_nu if spin_up else 0.0
        # Residuals that are not of single pulses have Vela's period only by default.
        is_assumed = model.reference == "residuals" and reading.elapsed_s > GAP_S
        is_vela = is_vela_period(model.period_s) and not is_assumed
        largest = _LARGEST_OF_VELA if is_vela else _LARGEST_OF_ANY
        return Sizes(settings.min_glitch_size, max(settings.min_glitch_size, recovery), largest)

    def _note(self, update: GlitchUpdate) -> GlitchUpdate:
        """Remember the news of a glitch, and return it with what else could explain it."""
        if update.news != "found":
            update = replace(update, pulse=self.glitch.pulse if self.glitch else -1)
        if update.spin_up:
            update = replace(update, doubt=self._doubt(update.spin_up, update.mjd))
            self.glitch = update
        elif update.news == "refuted":
            self.glitch = None
        return update

    def _doubt(self, spin_up: SpinUp, now_mjd: float) -> str:
        """Return any caveats. A clock that runs at a wrong rate shows only beside another day."""
        doubts = []
        if self._rests_on_one_visit(spin_up):
            doubts.append(
                "The frequency before it rests on one visit, so a wrong clock rate or date in "
                "that visit would look the same."
            )
        if now_mjd - (spin_up.gap_end_mjd or spin_up.epoch_mjd) < 0.5:
            doubts.append("Only a later visit can rule out a change in the clock's rate.")
        return " ".join(doubts)

    def checkpoint(self) -> Snapshot:
        """Return a small snapshot, from which the model can be run on."""
        return replace(self, model=self.model and self.model.pruned(_SAVED_HISTORIES)).snapshot()

    @classmethod
    def from_checkpoint(cls, checkpoint: Snapshot | None) -> Self:
        """Return the tracker that a checkpoint holds, or a new one if there is no checkpoint."""
        tracker = cls()
        if checkpoint:
            tracker.restore(checkpoint)
        return tracker


def reference_of(frame: Frame, site: Site | None, mjd: float) -> Reference:
    if frame.kind == "residuals":
        return "residuals"
    return "barycentre" if frame.reaches_barycentre(site) and mjd > FIRST_DATE_MJD else "telescope"


def delay_for(frame: Frame, reference: Reference, site: Site | None, time: Epoch) -> float:
    """Return the seconds that are added to a time at the site to give that of the reference."""
    if reference == "barycentre" and site and frame.position:
        return delay_s(site, frame.position, time)
    return 0.0


def _dated(spin_up: SpinUp, frame: Frame, reference: Reference, site: Site | None) -> SpinUp:
    """Return a spin-up with its epoch at the barycentre, if the times can be taken there."""
    if spin_up.epoch_mjd < FIRST_DATE_MJD:
        return spin_up
    if site == BARYCENTRE:
        return replace(spin_up, epoch_tdb_mjd=spin_up.epoch_mjd)
    if not frame.position:
        return spin_up
    site = site or GEOCENTRE  # No telescope is over 21 ms from the geocentre.
    # The model counts back from the first TOA after the glitch, in the seconds of its reference.
    end_mjd = spin_up.gap_end_mjd if reference == "barycentre" else None
    end_mjd = end_mjd or spin_up.epoch_mjd
    tdb_mjd = barycentric_mjd(site, frame.position, end_mjd) - (end_mjd - spin_up.epoch_mjd)
    epoch_mjd = topocentric_mjd(site, frame.position, tdb_mjd)
    return replace(spin_up, epoch_mjd=epoch_mjd, epoch_tdb_mjd=tdb_mjd)


def _system_of(frame: Frame, mean: Mean) -> str:
    site, name = frame.systems[mean.system]
    return f"{site} {name}"


def _reading(model: SpinModel, frame: Frame, last: Point, point: Point) -> Reading:
    late_s = elapsed_s = point.time.seconds_since(last.time) + point.delay_s - last.delay_s
    if model.reference == "residuals":
        late_s = point.mean.residual_s - last.mean.residual_s
    turn_s = averaging.turn_of(model.period_s, frame.residual_span_s)
    return Reading(
        previous_mjd=last.time.as_mjd(),
        mjd=point.time.as_mjd(),
        elapsed_s=elapsed_s,
        lead_s=-math.remainder(late_s, turn_s),
        variance_s2=point.mean.variance_s2,
        turn_s=turn_s,
        step_chance=_step_chance(last, point),
    )


def _step_chance(last: Point, point: Point) -> float:
    days = last.time.mjd, point.time.mjd
    leapt = days[0] != days[1] and leap_seconds(days[0]) != leap_seconds(days[1])
    if leapt or point.mean.segment != last.mean.segment:
        return _BREAK_STEP
    alone = point.mean.arrivals == 1 and not point.mean.width_s > 0  # A fade is not a pause.
    paused = alone or point.time.seconds_since(last.time) > GAP_S
    return _PAUSE_STEP if paused or point.mean.lock != last.mean.lock else 0.0


def _misdating(frame: Frame, reference: Reference, last: Point, point: Point) -> str:
    """Return why two TOAs cannot both have their true dates, or nothing if they can."""
    elapsed_s = point.time.seconds_since(last.time)
    if elapsed_s < -REWOUND_S:
        return f"the date went back by {duration(-elapsed_s)}"
    is_dated = reference == "barycentre" and last.mean.mjd > FIRST_DATE_MJD
    if frame.kind == "pulses" and frame.drift_hz and is_dated and elapsed_s > LONGEST_GAP_S:
        slowing = point.mean.period_s / last.mean.period_s - 1
        if _FOLDING_LEEWAY < abs(slowing + frame.drift_hz * elapsed_s) < SAME_PERIOD:
            return (
                f"the date went on by {duration(elapsed_s)}, and the pulsar has not aged to match"
            )
    return ""


def _goes_on(
    model: SpinModel, frame: Frame, reference: Reference, last: Point, point: Point
) -> bool:
    """Return whether a TOA can be compared with those that the model has seen."""
    longest_s = LONGEST_GAP_S if frame.kind == "pulses" else math.inf
    if reference == "telescope":
        longest_s = COMPARABLE_S
    same_pulsar = abs(point.mean.period_s * model.spin()[0] - 1) < SAME_PERIOD
    is_near = point.time.seconds_since(last.time) <= longest_s
    return reference == model.reference and same_pulsar and is_near
