"""Choose which of the recent visits to believe, by the hypothesis that assumes least.

A hypothesis is a chain of visits, each compared with the one before it in the chain. The visits
that it leaves out are the observatory's mistakes. Its cost is the sum of what it must assume, and
the costs are chosen only to give this order:

    glitch < bad visit       A step up is a glitch, until a later visit speaks against it.
    bad visit < 2nd glitch   A visit that disagrees with both its neighbours is left out.
    2nd glitch < 2 visits    Two visits that agree are not left out to save one glitch.
    restart < 3 bad visits   What lasts so long is the observatory's new normal.

A restart begins the model again, and so compares the present visit with none. Bad visits in a row
cost 20, 30, 40 and so on.

Suppose that Monday is good, and that Tuesday's clock runs slow. On Tuesday, a glitch (10) is
cheaper than a bad visit (20), and so is announced. Wednesday agrees with Monday, which would be a
step down from Tuesday. To follow Tuesday would now take a restart (10 + 35), and to follow Monday
takes one bad visit (20). So Tuesday is set aside, and its alert is retracted.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from monitor.records.arrays import DAY_S
from monitor.records.chunks import OBSERVATION_GAP_S
from monitor.records.dates import when
from monitor.records.faults import Fault, FaultState
from monitor.records.state import Snapshot
from monitor.records.timing import Frame, GlitchUpdate
from monitor.settings.alerts import AlertSettings
from monitor.timing.averaging import Mean
from monitor.timing.detection import Now
from monitor.timing.tracker import REWOUND_S, Point, Step, Tracker
from monitor.vetoes.rules import Veto

GLITCH = 10.0
BAD_VISIT = 20.0
SECOND_GLITCH = 22.0
RESTART = 35.0
# A fault that has begun is likely to last.
_FURTHER_BAD_VISIT = 10.0
# Of two hypotheses that are otherwise alike, the one with a glitch of Vela's usual size wins.
_SMALL_GLITCH = 0.5
_LEAST_USUAL_SIZE = 8e-7

KEPT_VISITS = 8
"""This many past visits are kept. To leave out most of them would cost more than a restart."""
FAR_S = 20 * DAY_S
"""A bad visit that lies so far from both its neighbours is taken to have the wrong date."""


@dataclass(eq=False)
class Visit:
    """A visit is a run of TOAs with no long gap and no step in frequency."""

    first_pulse: int
    start_mjd: float
    last_pulse: int = -1
    end_mjd: float = 0.0
    cost: float = 0.0
    """The hypothesis that ends in this visit has this cost."""
    has_glitch: bool = False
    left_out: list[int] = field(default_factory=list)
    """The hypothesis that ends in this visit omits the recent visits with these first pulses."""
    state: FaultState | None = None
    """The latest ruling on the visit gave it this state. It is None if there has been none."""
    checkpoint: Snapshot | None = None
    """This is the model at the visit's end. The placeholder for the very beginning has none."""


class Hypothesis(NamedTuple):
    """A hypothesis says which past visit the present one follows. Any in between are bad."""

    parent: int
    """The present visit follows the past visit at this index."""
    cost: float
    """This cost leaves out that of any glitch in the present visit."""
    start: Snapshot | None
    """The model runs on from this checkpoint, or begins again if it is None."""


class Price(NamedTuple):
    """A price is a hypothesis's whole cost, with the first pulse of each visit that it omits."""

    cost: float
    left_out: list[int]


def cost_after(visits: list[Visit], parent: int, further: int = 0) -> float:
    """Return the cost of following one visit, with all later ones and some `further` left out."""
    count = len(visits) - 1 - parent + further
    return visits[parent].cost + (BAD_VISIT + _FURTHER_BAD_VISIT * (count - 1) if count else 0.0)


def cheapest(visits: list[Visit], further: int = 0) -> int:
    """Return the index of the visit that the next should follow. Of equals, it is the latest."""
    indices = [index for index, visit in enumerate(visits) if visit.checkpoint] or [0]
    return min(reversed(indices), key=lambda index: cost_after(visits, index, further))


def restart(visits: list[Visit]) -> Hypothesis:
    """Return the cheapest hypothesis in which the model begins again."""
    parent = cheapest(visits)
    cost = cost_after(visits, parent) + RESTART
    # A young monitor may do better to leave out all that it has seen.
    if not visits[0].checkpoint and cost_after(visits, 0) < cost:
        return Hypothesis(0, cost_after(visits, 0), None)
    return Hypothesis(parent, cost, None)


def price_of(visits: list[Visit], hypothesis: Hypothesis, glitch: GlitchUpdate | None) -> Price:
    """Return the price of a hypothesis, with any glitch that it finds in the present visit."""
    earlier = visits[hypothesis.parent].left_out
    kept = [v for v in visits[: hypothesis.parent + 1] if v.first_pulse not in earlier]
    left_out = [visit.first_pulse for visit in visits if visit not in kept]
    if not (glitch and glitch.spin_up):
        return Price(hypothesis.cost, left_out)
    cost = hypothesis.cost + _SMALL_GLITCH * (glitch.spin_up.delta_nu_over_nu < _LEAST_USUAL_SIZE)
    glitches = [index for index, visit in enumerate(kept) if visit.has_glitch]
    if not glitches:
        return Price(cost + GLITCH, left_out)
    # At first, kept[0] is the placeholder for the beginning, and kept[1] is the very first visit.
    only_glitch_follows_first_visit = glitches == [2] and not kept[0].checkpoint
    if only_glitch_follows_first_visit and _is_apart(kept[1], kept[2]):
        # The earlier glitch rests on the very first visit, which nothing has borne out.
        cost -= kept[2].cost - kept[1].cost
        return Price(cost + BAD_VISIT + GLITCH, [kept[1].first_pulse, *left_out])
    return Price(cost + SECOND_GLITCH, left_out)


def _is_apart(first: Visit, second: Visit) -> bool:
    return (second.start_mjd - first.end_mjd) * DAY_S > OBSERVATION_GAP_S


@dataclass(frozen=True)
class Rerun:
    """A rerun runs the latest TOAs on from earlier checkpoints, to test other hypotheses."""

    means: list[tuple[int, Mean]]
    """Each TOA comes with the last pulse that went into it."""
    frame: Frame
    now: Now
    settings: AlertSettings

    def faults(self, tracker: Tracker) -> Iterator[Step]:
        """Run a model on through the TOAs, and yield each fault as it is found."""
        for pulse, mean in self.means:
            then = Now(self.now.row, mean.decided_mjd, pulse)
            step = tracker.add_toa(Point.of(mean, self.frame), self.frame, then, self.settings).step
            if step and step.why_no_glitch:
                yield step

    def run_from(self, saved: Snapshot | None) -> Tracker:
        """Run the TOAs on from a checkpoint, and return the model. It begins again at any fault."""
        tracker = Tracker.from_checkpoint(saved)
        for _ in self.faults(tracker):
            tracker.begin_again(self.frame)
        return tracker

    def choose(
        self, past: list[Visit], visit: Visit, present: Hypothesis, tracker: Tracker | None
    ) -> tuple[Hypothesis, Tracker]:
        """Return the cheapest hypothesis that meets no fault, and its model.

        `tracker` is the model of the present hypothesis, or None if that has met a fault.
        """

        def rank(hypothesis: Hypothesis, cost: float) -> tuple[float, bool, int]:
            """Rank by cost. Of equals, the later parent wins, unless it is in doubt."""
            return cost, past[hypothesis.parent].state == "in doubt", -hypothesis.parent

        def cost_of(hypothesis: Hypothesis, model: Tracker) -> float:
            return price_of(past, hypothesis, model.glitch_since(visit.first_pulse)).cost

        best = (present, tracker) if tracker else None
        least = rank(present, cost_of(present, tracker) if tracker else math.inf)
        for index, earlier in reversed([*enumerate(past)]):
            rival = Hypothesis(index, cost_after(past, index), earlier.checkpoint)
            is_present = index == present.parent and present.start is not None
            if is_present or not rival.start or rank(rival, rival.cost) >= least:
                continue
            model = Tracker.from_checkpoint(rival.start)
            if not any(self.faults(model)) and rank(rival, cost_of(rival, model)) < least:
                best = rival, model
                least = rank(rival, cost_of(rival, model))
        # A new model would fit any data, so it is the last resort.
        return best or (restart(past), self.run_from(None))


def doubt_of(visit: Visit, step: Step, pulse: int, mjd: float) -> Fault:
    """Return the ruling on a visit that begins with a timing fault, as of that pulse and time."""
    summary = (
        f"Timing fault at {when(step.after_mjd)}: {step.why_no_glitch}. Check the clock, the date, "
        "the sample rate and pulsar.site. A glitch at the same time would be hidden."
    )
    reason = Veto.WRONG_DATE if step.is_of_date else Veto.WRONG_RATE
    span = visit.first_pulse, pulse, visit.start_mjd, visit.end_mjd
    return Fault(*span, "in doubt", reason, summary, mjd)


def ruling_on(visits: list[Visit], index: int, left_out: list[int], mjd: float) -> Fault:
    """Return the ruling on one of the visits, by a hypothesis that leaves out those given."""
    visit = visits[index]
    what = f"The data from {when(visit.start_mjd)} to {when(visit.end_mjd)}"
    span = visit.first_pulse, visit.last_pulse, visit.start_mjd, visit.end_mjd
    if visit.first_pulse not in left_out:
        summary = f"{what} is kept, as later visits agree with it."
        return Fault(*span, "cleared", Veto.NONE, summary, mjd)
    before = [each for each in visits[:index] if each.first_pulse not in (-1, *left_out)]
    after = [each for each in visits[index:] if each.first_pulse not in left_out]
    in_turn = [*before[-1:], visit, *after[:1]]
    gap_s = min(later.start_mjd - earlier.end_mjd for earlier, later in pairwise(in_turn)) * DAY_S
    is_misdated = not -REWOUND_S < gap_s < FAR_S
    wrong = "date" if is_misdated else "spin frequency"
    summary = f"{what} is set aside, as its {wrong} disagrees with the visits around it."
    reason = Veto.WRONG_DATE if is_misdated else Veto.WRONG_RATE
    return Fault(*span, "set aside", reason, summary, mjd)
