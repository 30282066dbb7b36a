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
from monitor.timing import accounts
from monitor.timing.accounts import Account, Price, Rerun, Visit, cheapest, cost_after, price_of
from monitor.timing.averaging import Mean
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
class Timed:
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
            "told_pulse": "_told_pulse",
            "is_settled": "_is_settled",
            "doubt": "doubt",
        },
        "visits": {"past": "_past", "account": "_account", "saves": "_saves"},
    }
    _past: list[Visit]
    _visit: Visit | None = None
    _account: Account = Account(0, 0.0, None)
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
        self._told_pulse = -1
        """Names the glitch of which the alerter was last told."""
        self._is_settled = False
        self.doubt = ""
        """Why the present visit is in doubt, if it is."""

    @property
    def last_pulse(self) -> int:
        return self._means[-1][0] if self._means else -1

    def begin(self, pulse: int, mjd: float, now: GlitchUpdate, timed: Timed) -> None:
        """Begin a visit, in the account that is likeliest before any of its TOAs."""
        if self._visit:
            self.end(replace(now, pulse=self.last_pulse, mjd=self._visit.end_mjd), timed)
        self._visit = Visit(pulse, mjd)
        parent = cheapest(self._past)
        start = self._past[parent].checkpoint
        if parent < len(self._past) - 1:
            self.tracker = Tracker.from_checkpoint(start)
        self._means = []
        self._follow(Account(parent, cost_after(self._past, parent), start))
        self.mark(self._visit.first_pulse, now.row, timed)

    def mark(self, pulse: int, row: int, timed: Timed) -> None:
        """Have the alerter note its counts, as a visit may begin at this pulse."""
        firsts = tuple(visit.first_pulse for visit in self._past)
        timed.rulings.append(Ruling(row, None, (*firsts, pulse)))

    def take(self, mean: Mean, frame: Frame, now: GlitchUpdate, timed: Timed) -> None:
        visit = self._visit
        if not visit or (self._means and _apart_s(visit.end_mjd, mean) > OBSERVATION_GAP_S):
            self.begin(now.pulse, mean.mjd, now, timed)
        assert self._visit
        if len(self._means) - self._saves[-1][0] >= _RUN_TOAS:
            first, earlier = self._saves[-1]
            del self._means[:first]
            self._saves = [(0, earlier), (len(self._means), self.tracker.checkpoint())]
        self._means.append((now.pulse, mean))
        self._visit.end_mjd = mean.decided_mjd
        outcome = self.tracker.take(Point.of(mean, frame), frame, now, self._settings)
        if outcome.phase_step:
            timed.steps.append(replace(outcome.phase_step, pulse=now.pulse))
        update = outcome.update
        if outcome.step and self._weigh(outcome.step, frame, now, timed):
            update = self._news_of_account(now)
        self._is_settled &= not outcome.step
        if self._own_glitch(self.tracker) or _apart_s(self._visit.start_mjd, mean) >= _PROOF_S:
            self.settle(now, timed)
        if update and (update.news == "found" or update.pulse == self._told_pulse):
            self._told_pulse = update.pulse
            timed.glitch_updates.append(update)

    def end(self, now: GlitchUpdate, timed: Timed) -> None:
        """End the present visit, if there is one, with all the rotations up to now."""
        self.settle(now, timed)
        if self._visit:
            self._visit.end_mjd = now.mjd
            self._keep(self._visit, now.pulse, self.tracker)

    def settle(self, now: GlitchUpdate, timed: Timed) -> None:
        """Rule on the past visits, if the present one is believed."""
        if self._is_settled or not self._visit:
            return
        self._is_settled = True
        if not self._is_believed():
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
            timed.rulings.append(Ruling(now.row, fault))
            is_cleared = fault.state == "cleared"
            if glitch and is_cleared and fault.underlies(glitch.pulse, glitch.spin_up):
                self._tell_late(glitch, was == "set aside", now, timed)
        if not self.tracker.detector.toas and self._told_pulse >= 0:
            # No more news of any glitch will come, so an open alert may end.
            timed.glitch_updates.append(now)

    def _tell_late(
        self, glitch: GlitchUpdate, was_retracted: bool, now: GlitchUpdate, timed: Timed
    ) -> None:
        """Announce a glitch that was withheld or retracted with a visit which is now cleared."""
        if was_retracted or glitch.pulse != self._told_pulse:
            self._told_pulse = glitch.pulse
            timed.glitch_updates.append(replace(glitch, row=now.row, mjd=now.mjd, news="found"))

    def _weigh(self, step: Step, frame: Frame, now: GlitchUpdate, timed: Timed) -> bool:
        """Place a step, and choose the account of it. Return whether that is another account."""
        assert self._visit
        since_s = (step.after_mjd - self._visit.start_mjd) * DAY_S
        is_trusted = self._account.cost < self._cost_without()
        # A step may show only after several short scans, or several sparse TOAs.
        can_rerun = since_s > (-_NIGHT_S if frame.kind == "pulses" else -1)
        if since_s > _OPENING_S:
            can_rerun = self._cut(step, frame, now, timed)
            # Within one visit a clock does not fail twice, upwards each time.
            can_rerun &= bool(step.fault) or not is_trusted
        before = self._account
        if can_rerun:
            rerun = Rerun(self._means, frame, now, self._settings)
            live = None if step.fault else self.tracker
            account, self.tracker = rerun.choose(self._past, self._visit, before, live)
            if account is not before:
                self._follow(account)
        if step.fault and not (can_rerun and self._is_believed()):
            self._doubt(step, now, timed)
        return self._account is not before

    def _cut(self, step: Step, frame: Frame, now: GlitchUpdate, timed: Timed) -> bool:
        """End the present visit at a step within it, unless that lies before the kept TOAs."""
        assert self._visit
        count = sum(_apart_s(step.before_mjd, mean) < -_STEP_ERROR_S for _, mean in self._means)
        if not count:
            return False
        earlier = self._means[:count]
        later = [each for each in self._means if each[1].mjd > step.after_mjd] or self._means[-1:]
        tracker = Rerun(earlier, frame, now, self._settings).run_from(self._saves[0][1])
        self._visit.end_mjd = earlier[-1][1].decided_mjd
        self._keep(self._visit, earlier[-1][0], tracker)
        self._visit = Visit(earlier[-1][0] + 1, self._means[count][1].mjd, end_mjd=now.mjd)
        self._means = later
        parent = len(self._past) - 1
        self._follow(Account(parent, self._past[parent].cost, self._past[parent].checkpoint))
        self.mark(self._visit.first_pulse, now.row, timed)
        return True

    def _follow(self, account: Account) -> None:
        self._account = account
        self._saves = [(0, account.start)]
        self._is_settled = False

    def _news_of_account(self, now: GlitchUpdate) -> GlitchUpdate | None:
        """Return what the alerter must hear of the present visit, now that its account is new."""
        assert self._visit
        was_told = self._told_pulse >= self._visit.first_pulse
        glitch = self._own_glitch(self.tracker)
        # A visit that is a fault beside one neighbour is no glitch beside another, until it lasts.
        if glitch and (not self._visit.state or self._is_believed()):
            self._told_pulse = glitch.pulse
            return replace(
                glitch, row=now.row, mjd=now.mjd, news="measured" if was_told else "found"
            )
        return replace(now, news="refuted", pulse=self._told_pulse) if was_told else None

    def _doubt(self, step: Step, now: GlitchUpdate, timed: Timed) -> None:
        """Put the present visit in doubt. One ruling serves for all of a bad night."""
        assert self._visit
        fault = doubt_of(self._visit, step, now.pulse, now.mjd)
        if not (self._visit.state or (self._past[-1].state == "in doubt" and self._same_night())):
            timed.rulings.append(Ruling(now.row, fault))
        self._visit.state = fault.state
        self.doubt = fault.summary

    def _keep(self, visit: Visit, last_pulse: int, tracker: Tracker) -> None:
        """Add the present visit to the past, perhaps as more of the last."""
        last = self._past[-1]
        visit.last_pulse = last_pulse
        visit.cost, visit.left_out = self._price(tracker)
        visit.has_glitch = bool(self._own_glitch(tracker))
        visit.checkpoint = tracker.checkpoint()
        agrees = self._account.parent == len(self._past) - 1 and visit.cost == last.cost
        is_in_doubt = visit.state == "in doubt"
        if self._same_night() and (last.state == "in doubt" if is_in_doubt else agrees):
            last.last_pulse = last_pulse
            last.end_mjd = visit.end_mjd
            last.checkpoint = visit.checkpoint
        else:
            self._past = [*self._past, visit][-accounts.KEPT_VISITS :]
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
        return price_of(self._past, self._account, self._own_glitch(tracker))

    def _is_believed(self) -> bool:
        """Whether it costs more to leave out the present visit than to keep it."""
        assert self._visit
        parent = self._past[self._account.parent]
        if parent.state == "in doubt" and self._same_night():
            return False  # More of the same night does not bear that night out.
        margin = self._cost_without() - self._price(self.tracker).cost
        # It wins a tie only by agreeing with a model that had seen the pulsar lately.
        is_recent = (self._visit.start_mjd - parent.end_mjd) * DAY_S < FAR_S
        return margin > 0 or (margin == 0 and self._account.start is not None and is_recent)

    def _cost_without(self) -> float:
        """Return the cost of the cheapest account that leaves out the present visit."""
        return cost_after(self._past, cheapest(self._past, further=1), further=1)


def _apart_s(mjd: float, mean: Mean) -> float:
    return (mean.mjd - mjd) * DAY_S
