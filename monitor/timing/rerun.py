"""Running the latest TOAs on from each earlier visit, to find the cheapest account of them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from monitor.records.state import Snapshot
from monitor.records.timing import Frame, GlitchUpdate
from monitor.settings.alerts import AlertSettings
from monitor.timing.accounts import Account, Visit, cost_after, price_of, restart
from monitor.timing.averaging import Mean
from monitor.timing.tracker import Point, Step, Tracker


@dataclass(frozen=True)
class Rerun:
    means: list[tuple[int, Mean]]
    """The TOAs, each with the last pulse that went into it."""
    frame: Frame
    now: GlitchUpdate
    settings: AlertSettings

    def faults(self, tracker: Tracker) -> Iterator[Step]:
        """Run a model on through the TOAs, and yield each fault as it is found."""
        for pulse, mean in self.means:
            then = replace(self.now, pulse=pulse, mjd=mean.decided_mjd)
            step = tracker.take(Point.of(mean, self.frame), self.frame, then, self.settings).step
            if step and step.fault:
                yield step

    def run_from(self, saved: Snapshot | None) -> Tracker:
        """Return the model after the TOAs. It begins again at any fault."""
        tracker = Tracker.from_checkpoint(saved)
        for _ in self.faults(tracker):
            tracker.begin_again(self.frame)
        return tracker

    def choose(
        self, past: list[Visit], visit: Visit, present: Account, tracker: Tracker | None
    ) -> tuple[Account, Tracker]:
        """Return the cheapest account and its model. The present one has none if it met a fault."""

        def rank(account: Account, cost: float) -> tuple[float, bool, int]:
            """Of equals, the account that follows a later visit wins, unless that is in doubt."""
            return cost, past[account.parent].state == "in doubt", -account.parent

        def cost_of(account: Account, model: Tracker) -> float:
            return price_of(past, account, model.glitch_since(visit.first_pulse)).cost

        best = (present, tracker) if tracker else None
        least = rank(present, cost_of(present, tracker) if tracker else math.inf)
        for index, earlier in reversed([*enumerate(past)]):
            rival = Account(index, cost_after(past, index), earlier.checkpoint)
            is_present = index == present.parent and present.start is not None
            if is_present or not rival.start or rank(rival, rival.cost) >= least:
                continue
            model = Tracker.from_checkpoint(rival.start)
            if not any(self.faults(model)) and rank(rival, cost_of(rival, model)) < least:
                best = rival, model
                least = rank(rival, cost_of(rival, model))
        # A new model would fit any data, so it is the last resort.
        return best or (restart(past), self.run_from(None))
