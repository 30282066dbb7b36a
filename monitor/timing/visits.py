"""Run the spin model visit by visit, and set aside a visit that was the observatory's mistake.

A visit is a run of TOAs with no long gap and no step in frequency. A wrong date or clock rate makes
it disagree with the visits on both sides of it, whereas a glitch lasts. So it may take the next
visit to tell which it was:

1. As each visit ends, `_add_to_past` keeps a checkpoint of the model.
2. `add_toa` runs the model on through the present visit, and keeps the latest TOAs.
3. If the model finds a step in frequency or in date, `_explain` runs those TOAs on from each
   earlier checkpoint. Each such run is a hypothesis: that the visits which it skips were bad.
   The cheapest is adopted, by the costs in `hypotheses`. If the step cannot be a glitch, and no
   hypothesis is cheap enough to explain it, the present visit is put *in doubt*.
4. Once the present visit has lasted, ended or shown a glitch, `rule_on_past` makes the rulings.
   If that visit is worth keeping, those that its hypothesis skips are *set aside*, and the others
   that were in doubt or set aside are *cleared*.

The rulings go out with the findings. When a visit is set aside, the alerter retracts the alerts
that rest on it (`AlertSequence.retract`), and takes its counts out of the background. Its rows stay
in the store, but readers skip them (`store.set_aside`).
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
    FAR_S,
    KEPT_VISITS,
    Hypothesis,
    Price,
    Rerun,
    Visit,
    cheapest,
    cost_after,
    doubt_of,
    price_of,
    ruling_on,
)
from monitor.timing.tracker import Point, Step, Tracker

# Within a visit, a checkpoint is also made after each run of this many TOAs.
_RUN_TOAS = 128
# A step this soon after a visit began is taken to lie in the gap before it.
_OPENING_S = 120.0
# The time of a step is known to about this, so the TOAs just before it are not relied on.
_STEP_ERROR_S = 30.0
# A visit has lasted after this time, by which nine in ten steps of a third of Vela's usual size
# have shown.
_PROOF_S = 450.0
# Visits that agree, and begin within this time, count as one: a night may have many scans.
_NIGHT_S = 12 * 3600.0


@dataclass
class TimingFindings:
    """The timing stage adds its results to these lists as it goes through some verdicts."""

    toas: list[Toa] = field(default_factory=list)
    steps: list[PhaseStep] = field(default_factory=list)
    glitch_updates: list[GlitchUpdate] = field(default_factory=list)
    rulings: list[Ruling] = field(default_factory=list)


class Visits(Stateful):
    """This class keeps the recent visits, the present one, and the model that follows from them."""

    # The keys are those that released stores hold, and `records.state` explains the form. The part
    # `visits` is large, and seldom changes.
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
    """The recent visits stand oldest first. At first there is only a placeholder, of pulse -1."""
    _visit: Visit | None = None
    """The present visit is None during a gap."""
    _hypothesis: Hypothesis = Hypothesis(0, 0.0, None)
    """The adopted hypothesis says which past visit the present one follows."""
    _means: list[tuple[int, Mean]]
    """These are the present visit's latest TOAs, each with the last pulse that went into it."""
    _saves: list[tuple[int, Snapshot | None]]
    """Each entry is an index into `_means`, and a checkpoint of the model just before that TOA."""

    def __init__(self, settings: AlertSettings, tracker: Tracker | None = None) -> None:
        self._settings = settings
        self.tracker = tracker or Tracker()
        self._past = [Visit(-1, 0.0, checkpoint=tracker.checkpoint() if tracker else None)]
        self._means = []
        self._saves = []
        self._announced_pulse = -1
        """The glitch that was last announced to the alerter was found at this pulse."""
        self._has_ruled = False
        """This is true if `rule_on_past` has run since the last step or change of hypothesis."""
        self.doubt = ""
        """These sentences say why the present visit is in doubt. They are empty if it is not."""

    @property
    def last_pulse(self) -> int:
        """Return the last pulse that went into the latest TOA, or -1."""
        return self._means[-1][0] if self._means else -1

    def begin(self, pulse: int, mjd: float, now: Now, findings: TimingFindings) -> None:
        """Begin a visit, under the hypothesis that is cheapest before any of its TOAs is seen."""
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
        """Run the model on by one TOA, explain any step, and pass on any news of a glitch."""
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
        """Set aside or clear past visits as the hypothesis says, if the present one is kept."""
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
        """Find the cheapest hypothesis for a step, and return whether that is a new one.

        A step in the middle of the present visit first splits that in two. The latest TOAs are then
        rerun from each past visit, unless the step lies before all that are kept.
        """
        assert self._visit
        since_s = (step.after_mjd - self._visit.start_mjd) * DAY_S
        is_trusted = self._hypothesis.cost < self._cost_without()
        # A step may show only after several short scans, or several sparse TOAs.
        earliest_s = -_NIGHT_S if frame.kind == "pulses" else -1
        can_rerun = since_s > earliest_s
        if since_s > _OPENING_S:
            can_rerun = self._split_at(step, frame, now, findings)
            # Within one visit a clock does not fail twice, upwards each time.
            can_rerun &= bool(step.why_no_glitch) or not is_trusted
        before = self._hypothesis
        if can_rerun:
            rerun = Rerun(self._means, frame, now, self._settings)
            unbroken = None if step.why_no_glitch else self.tracker
            hypothesis, self.tracker = rerun.choose(self._past, self._visit, before, unbroken)
            if hypothesis is not before:
                self._adopt(hypothesis)
        if step.why_no_glitch and not (can_rerun and self._is_worth_keeping()):
            self._put_in_doubt(step, now, findings)
        return self._hypothesis is not before

    def _split_at(self, step: Step, frame: Frame, now: Now, findings: TimingFindings) -> bool:
        """Begin a new visit at a step. Return False if the step lies before all the kept TOAs."""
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
        """Return the news that the alerter needs, now that the hypothesis has changed."""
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
        """Add the present visit to the past, or merge it into a like visit of the same night."""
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
        """Return whether the present visit began in the same night as the last one."""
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
        """Return whether it costs more to leave out the present visit than to keep it."""
        assert self._visit
        parent = self._past[self._hypothesis.parent]
        if parent.state == "in doubt" and self._same_night():
            return False  # More of the same night does not bear that night out.
        margin = self._cost_without() - self._price(self.tracker).cost
        # The visit wins a tie only by agreeing with a model that had seen the pulsar lately.
        is_recent = (self._visit.start_mjd - parent.end_mjd) * DAY_S < FAR_S
        return margin > 0 or (margin == 0 and self._hypothesis.start is not None and is_recent)

    def _cost_without(self) -> float:
        """Return the cost of the cheapest hypothesis that leaves out the present visit."""
        return cost_after(self._past, cheapest(self._past, further=1), further=1)


def _apart_s(mjd: float, mean: Mean) -> float:
    """Return the seconds by which a TOA comes after a date."""
    return (mean.mjd - mjd) * DAY_S
