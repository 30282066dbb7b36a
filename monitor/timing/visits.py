"""The spin model, visit by visit, so that it can be run again without a bad one.

The model is saved at the end of each recent visit, and the latest TOAs are kept. When it finds a
step in frequency, those TOAs are run on from each earlier visit in turn, and the cheapest account
wins. The visits that it leaves out are set aside once the present one has borne it out.
"""

from dataclasses import dataclass, field, replace
from typing import ClassVar

from monitor.records.arrays import DAY_S
from monitor.records.chunks import OBSERVATION_GAP_S
from monitor.records.faults import Ruling
from monitor.records.state import Snapshot, Stateful
from monitor.records.timing import Frame, GlitchUpdate, PhaseStep, Toa
from monitor.settings.alerts import AlertSettings
from monitor.timing.averaging import Mean
from monitor.timing.detection import Now
from monitor.timing.hypotheses import (
    KEPT_VISITS,
    Hypothesis,
    Price,
    Rerun,
    Visit,
    cheapest,
    cost_after,
    price_of,
)
from monitor.timing.rulings import FAR_S, doubt_of, ruling_on
from monitor.timing.tracker import Point, Step, Tracker

# The model is also saved after each run of this many TOAs, and the last two runs are kept.
_RUN_TOAS = 128
# A step this soon after a visit began is taken to lie in the gap before it.
_OPENING_S = 120.0
# The time of a step is known to about this, so the TOAs just before it are not relied on.
_STEP_ERROR_S = 30.0
# Nine in ten steps of a third of Vela's usual size have shown by then.
_PROOF_S = 450.0
# Visits that agree, and begin within this time, count as one: a night may have many scans.
_NIGHT_S = 12 * 3600.0


@dataclass
class TimingFindings:
    """What some verdicts gave."""

    toas: list[Toa] = field(default_factory=list)
    steps: list[PhaseStep] = field(default_factory=list)
    glitch_updates: list[GlitchUpdate] = field(default_factory=list)
    rulings: list[Ruling] = field(default_factory=list)


class Visits(Stateful):
    """Each method that takes `now` is given news of no glitch, with the row, time and pulse."""

    # The second part is large, and seldom changes.
    SAVED: ClassVar = {
        "checkpoint": {
            "**": ["tracker"],
            "visit": "_visit",
            "means": "_means",
            "told_pulse": "_announced_pulse",
            "is_settled": "_has_ruled",
            "doubt": "doubt",
        },
        "visits": {"past": "_past", "account": "_hypothesis", "saves": "_saves"},
    }
    _past: list[Visit]
    _visit: Visit | None = None
    _hypothesis: Hypothesis = Hypothesis(0, 0.0, None)
    _means: list[tuple[int, Mean]]
    """The latest TOAs of the present visit, each with the last pulse that went into it."""
    _saves: list[tuple[int, Snapshot | None]]
    """Each is an index among those, and the model just before it."""

    def __init__(self, settings: AlertSettings, tracker: Tracker | None = None) -> None:
        self._settings = settings
        self.tracker = tracker or Tracker()
        self._past = [Visit(-1, 0.0, checkpoint=tracker.checkpoint() if tracker else None)]
        self._means = []
        self._saves = []
        self._announced_pulse = -1
        """Names the glitch of which the alerter was last told."""
        self._has_ruled = False
        self.doubt = ""
        """Why the present visit is in doubt, if it is."""

    @property
    def last_pulse(self) -> int:
        return self._means[-1][0] if self._means else -1

    def begin(self, pulse: int, mjd: float, now: Now, findings: TimingFindings) -> None:
        """Begin a visit, in the account that is likeliest before any of its TOAs."""
        if self._visit:
            self.end(Now(now.row, self._visit.end_mjd, self.last_pulse), findings)
        self._visit = Visit(pulse, mjd)
        parent = cheapest(self._past)
        start = self._past[parent].checkpoint
        if parent < len(self._past) - 1:
            self.tracker = Tracker.from_checkpoint(start)
        self._means = []
        self._adopt(Hypothesis(parent, cost_after(self._past, parent), start))
        self.mark_start(self._visit.first_pulse, now.row, findings)

    def mark_start(self, pulse: int, row: int, findings: TimingFindings) -> None:
        """Have the alerter note its counts, as a visit may begin at this pulse."""
        firsts = tuple(visit.first_pulse for visit in self._past)
        findings.rulings.append(Ruling(row, None, (*firsts, pulse)))

    def add_toa(self, mean: Mean, frame: Frame, now: Now, findings: TimingFindings) -> None:
        visit = self._visit
        if not visit or (self._means and _apart_s(visit.end_mjd, mean) > OBSERVATION_GAP_S):
            self.begin(now.pulse, mean.mjd, now, findings)
        assert self._visit
        self._remember(now.pulse, mean)
        self._visit.end_mjd = mean.decided_mjd
        outcome = self.tracker.add_toa(Point.of(mean, frame), frame, now, self._settings)
        if outcome.phase_step:
            findings.steps.append(replace(outcome.phase_step, pulse=now.pulse))
        update = outcome.update
        if outcome.step and self._explain(outcome.step, frame, now, findings):
            update = self._news_after_change(now)
        if outcome.step:
            self._has_ruled = False
        has_lasted = _apart_s(self._visit.start_mjd, mean) >= _PROOF_S
        if has_lasted or self._own_glitch(self.tracker):
            self.rule_on_past(now, findings)
        if update and (update.news == "found" or update.pulse == self._announced_pulse):
            self._announced_pulse = update.pulse
            findings.glitch_updates.append(update)

    def _remember(self, pulse: int, mean: Mean) -> None:
        """Keep a TOA for reruns. Only the last two runs are kept, each with the model before it."""
        first, checkpoint = self._saves[-1]
        if len(self._means) - first >= _RUN_TOAS:
            del self._means[:first]
            self._saves = [(0, checkpoint), (len(self._means), self.tracker.checkpoint())]
        self._means.append((pulse, mean))

    def end(self, now: Now, findings: TimingFindings) -> None:
        """End the present visit, if there is one, with all the rotations up to now."""
        self.rule_on_past(now, findings)
        if self._visit:
            self._visit.end_mjd = now.mjd
            self._add_to_past(self._visit, now.pulse, self.tracker)

    def rule_on_past(self, now: Now, findings: TimingFindings) -> None:
        """Rule on the past visits, if the present one is believed."""
        if self._has_ruled or not self._visit:
            return
        self._has_ruled = True
        if not self._is_worth_keeping():
            return
        left_out = self._price(self.tracker).left_out
        glitch = None if self._own_glitch(self.tracker) else self.tracker.glitch
        for index, visit in enumerate(self._past):
            was = visit.state
            if not was and visit.first_pulse not in left_out:
                continue
            fault = ruling_on([*self._past, self._visit], index, left_out, now.mjd)
            visit.state = fault.state
            if fault.state == was:
                continue
            findings.rulings.append(Ruling(now.row, fault))
            is_cleared = fault.state == "cleared"
            if glitch and is_cleared and fault.underlies(glitch.pulse, glitch.spin_up):
                self._announce_late(glitch, was == "set aside", now, findings)
        if not self.tracker.detector.toas and self._announced_pulse >= 0:
            # No more news of any glitch will come, so an open alert may end.
            findings.glitch_updates.append(now.news("settled"))

    def _announce_late(
        self, glitch: GlitchUpdate, was_retracted: bool, now: Now, findings: TimingFindings
    ) -> None:
        """Announce a glitch that was withheld or retracted with a visit which is now cleared."""
        if was_retracted or glitch.pulse != self._announced_pulse:
            self._announced_pulse = glitch.pulse
            findings.glitch_updates.append(replace(glitch, row=now.row, mjd=now.mjd, news="found"))

    def _explain(self, step: Step, frame: Frame, now: Now, findings: TimingFindings) -> bool:
        """Place a step, and choose the account of it. Return whether that is another account."""
        assert self._visit
        since_s = (step.after_mjd - self._visit.start_mjd) * DAY_S
        is_trusted = self._hypothesis.cost < self._cost_without()
        # A step may show only after several short scans, or several sparse TOAs.
        earliest_s = -_NIGHT_S if frame.kind == "pulses" else -1
        can_rerun = since_s > earliest_s
        if since_s > _OPENING_S:
            can_rerun = self._split_at(step, frame, now, findings)
            # Within one visit a clock does not fail twice, upwards each time.
            can_rerun &= bool(step.fault) or not is_trusted
        before = self._hypothesis
        if can_rerun:
            rerun = Rerun(self._means, frame, now, self._settings)
            unbroken = None if step.fault else self.tracker
            hypothesis, self.tracker = rerun.choose(self._past, self._visit, before, unbroken)
            if hypothesis is not before:
                self._adopt(hypothesis)
        if step.fault and not (can_rerun and self._is_worth_keeping()):
            self._put_in_doubt(step, now, findings)
        return self._hypothesis is not before

    def _split_at(self, step: Step, frame: Frame, now: Now, findings: TimingFindings) -> bool:
        """End the present visit at a step within it, unless that lies before the kept TOAs."""
        assert self._visit
        count = sum(_apart_s(step.before_mjd, mean) < -_STEP_ERROR_S for _, mean in self._means)
        if not count:
            return False
        earlier = self._means[:count]
        later = [each for each in self._means if each[1].mjd > step.after_mjd] or self._means[-1:]
        tracker = Rerun(earlier, frame, now, self._settings).run_from(self._saves[0][1])
        self._visit.end_mjd = earlier[-1][1].decided_mjd
        self._add_to_past(self._visit, earlier[-1][0], tracker)
        self._visit = Visit(earlier[-1][0] + 1, self._means[count][1].mjd, end_mjd=now.mjd)
        self._means = later
        parent = len(self._past) - 1
        self._adopt(Hypothesis(parent, self._past[parent].cost, self._past[parent].checkpoint))
        self.mark_start(self._visit.first_pulse, now.row, findings)
        return True

    def _adopt(self, hypothesis: Hypothesis) -> None:
        self._hypothesis = hypothesis
        self._saves = [(0, hypothesis.start)]
        self._has_ruled = False

    def _news_after_change(self, now: Now) -> GlitchUpdate | None:
        """Return what the alerter must hear of the present visit, now that its account is new."""
        assert self._visit
        was_announced = self._announced_pulse >= self._visit.first_pulse
        glitch = self._own_glitch(self.tracker)
        # A visit that is a fault beside one neighbour is no glitch beside another, until it lasts.
        if glitch and (not self._visit.state or self._is_worth_keeping()):
            self._announced_pulse = glitch.pulse
            return replace(
                glitch, row=now.row, mjd=now.mjd, news="measured" if was_announced else "found"
            )
        return replace(now.news("refuted"), pulse=self._announced_pulse) if was_announced else None

    def _put_in_doubt(self, step: Step, now: Now, findings: TimingFindings) -> None:
        """Put the present visit in doubt. One ruling serves for all of a bad night."""
        assert self._visit
        fault = doubt_of(self._visit, step, now.pulse, now.mjd)
        is_same_bad_night = self._past[-1].state == "in doubt" and self._same_night()
        if not (self._visit.state or is_same_bad_night):
            findings.rulings.append(Ruling(now.row, fault))
        self._visit.state = fault.state
        self.doubt = fault.summary

    def _add_to_past(self, visit: Visit, last_pulse: int, tracker: Tracker) -> None:
        """Add the present visit to the past, perhaps as more of the last."""
        last = self._past[-1]
        visit.last_pulse = last_pulse
        visit.cost, visit.left_out = self._price(tracker)
        visit.has_glitch = bool(self._own_glitch(tracker))
        visit.checkpoint = tracker.checkpoint()
        agrees = self._hypothesis.parent == len(self._past) - 1 and visit.cost == last.cost
        is_in_doubt = visit.state == "in doubt"
        is_like_last = last.state == "in doubt" if is_in_doubt else agrees
        if self._same_night() and is_like_last:
            last.last_pulse = last_pulse
            last.end_mjd = visit.end_mjd
            last.checkpoint = visit.checkpoint
        else:
            self._past = [*self._past, visit][-KEPT_VISITS:]
        self._visit = None
        self.doubt = ""

    def _same_night(self) -> bool:
        assert self._visit
        last = self._past[-1]
        since_s = (self._visit.start_mjd - last.start_mjd) * DAY_S
        return last.first_pulse >= 0 and 0 <= since_s < _NIGHT_S

    def _own_glitch(self, tracker: Tracker) -> GlitchUpdate | None:
        """Return the glitch that a model has found in the present visit, if it has found one."""
        return tracker.glitch_since(self._visit.first_pulse) if self._visit else None

    def _price(self, tracker: Tracker) -> Price:
        return price_of(self._past, self._hypothesis, self._own_glitch(tracker))

    def _is_worth_keeping(self) -> bool:
        """Whether it costs more to leave out the present visit than to keep it."""
        assert self._visit
        parent = self._past[self._hypothesis.parent]
        if parent.state == "in doubt" and self._same_night():
            return False  # More of the same night does not bear that night out.
        margin = self._cost_without() - self._price(self.tracker).cost
        # It wins a tie only by agreeing with a model that had seen the pulsar lately.
        is_recent = (self._visit.start_mjd - parent.end_mjd) * DAY_S < FAR_S
        return margin > 0 or (margin == 0 and self._hypothesis.start is not None and is_recent)

    def _cost_without(self) -> float:
        """Return the cost of the cheapest account that leaves out the present visit."""
        return cost_after(self._past, cheapest(self._past, further=1), further=1)


def _apart_s(mjd: float, mean: Mean) -> float:
    return (mean.mjd - mjd) * DAY_S
