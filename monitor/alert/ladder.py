"""Run the Poisson test at every depth, and the test for a broad pulse with a null after it."""

from typing import ClassVar

from monitor.alert.background import EVENTS, FIRST_RUNG, Background, Conditions, History, Rate
from monitor.alert.bursts import Bursts, Dip, Run
from monitor.alert.poisson import LEAST_FAR_HZ
from monitor.records.dips import RARITIES, UNSORTED
from monitor.records.faults import Fault
from monitor.records.state import Snapshot, Stateful
from monitor.settings.alerts import AlertSettings

# The false alarms are shared out in these parts. The deepest rung has the most, as nulls are likely
# to reach it. One burst trips several rungs at once, so the shares add up to more than 1: together
# the rungs spend about half of the budget, as measured in docs/methods.md.
_RUNG_SHARES = (0.15,) * (len(RARITIES) - 1) + (0.35,)
_PAIR_SHARE = 0.2

# These live times run from the last event before the 2016 glitch back to the two before it.
_FLICKER_SPANS_S = [105.3, 1382.1]
# So many events give the rate to 20%. If it is then too high for a warning, more time will not
# help.
_ENOUGH_EVENTS = 25


class Ladder(Stateful):
    SAVED: ClassVar = {"conditions": "_conditions", "**": ["history"]}
    _conditions: Conditions

    def __init__(self, settings: AlertSettings) -> None:
        self._warning_far_hz = settings.warning_far_hz
        self._background = Background(settings.background)
        self.history = History(settings.background.delay_s, self._background.given_s)
        self.rungs = [Bursts(share, settings.longest_burst_s) for share in _RUNG_SHARES]
        self.pairs = Bursts(_PAIR_SHARE, 0)
        self.events = Bursts(0, 0)
        """Events are only counted here. They are tested at the rungs that they reach."""
        self.tests = [*self.rungs, self.pairs]
        self._conditions = Conditions(UNSORTED, 1.0, 0.0)

    def add(self, dip: Dip) -> list[Run]:
        """Count and test a faint pulse. Return the runs that it begins."""
        self._conditions = dip.conditions
        begun = []
        newest = self.history.newest
        snr_range = dip.conditions.snr_range
        if dip.follows_broad and (run := self.pairs.add(dip)):
            run.far_hz = self._pair_far_hz(dip)
            begun.append(run)
        if dip.is_event and self.events.add(dip):
            newest[snr_range, EVENTS] += 1
        for rung, bursts in enumerate(self.rungs[: dip.rungs]):
            if run := bursts.add(dip):
                newest[snr_range, FIRST_RUNG + rung] += 1
                bursts.set_false_alarm_rates(self._rate(rung))
                begun.append(run)
        return begun

    def veto(self, pulse: int) -> Run | None:
        """Remove a pulse, and test those after it again. Return a run that has gone, if any."""
        gone = [self.pairs.veto(pulse), self.events.veto(pulse)]
        if gone[-1]:
            self.history.remove(gone[-1][1].live_ns, gone[-1][1].snr_range, EVENTS)
        for rung, bursts in enumerate(self.rungs):
            if found := bursts.veto(pulse):
                index, run = found
                self.history.remove(run.live_ns, run.snr_range, FIRST_RUNG + rung)
                bursts.set_false_alarm_rates(self._rate(rung), index)
                gone.append(found)
        return next((found[1] for found in gone if found), None)

    def apply_ruling(self, fault: Fault) -> None:
        """Remove a stretch of data from the background and the bursts, or put its counts back."""
        self.history.apply_ruling(fault)
        if fault.state == "set aside":
            for bursts in self._parts().values():
                bursts.drop(fault)

    def _rate(self, rung: int) -> Rate | None:
        return self._background.rate(self.history.joined, rung, self._conditions)

    def _pair_far_hz(self, null: Dip) -> float:
        """Return the rate of broad pulses, times the chance that the next pulse is so faint.

        A pair is no part of a burst of its own kind, so all the history before it is used.
        """
        own = self.history.whole()
        now = null.conditions
        rate = self._background.rate(own, null.rungs - 1, now)
        chance = min(rate.mean_hz * now.period_s, 1.0) if rate else 1.0
        return max(self._background.broad_hz(own) * chance / _PAIR_SHARE, LEAST_FAR_HZ)

    def background_events(self) -> tuple[int, float]:
        return self._background.events(self.history.joined)

    def is_learning(self) -> bool:
        """Return whether too little is known for a flicker like 2016's to raise a warning."""
        events, live_s = self.background_events()
        far_hz, _ = Rate(events + 0.5, live_s).far_hz(_FLICKER_SPANS_S)
        return events < _ENOUGH_EVENTS and far_hz / _RUNG_SHARES[-1] > self._warning_far_hz

    def _parts(self) -> dict[str, Bursts]:
        rungs = {
            f"rung {rarity:g}": each for rarity, each in zip(RARITIES, self.rungs, strict=True)
        }
        return rungs | {"pairs": self.pairs, "event runs": self.events}

    def snapshot(self) -> Snapshot:
        return super().snapshot() | {key: each.snapshot() for key, each in self._parts().items()}

    def restore(self, snapshot: Snapshot) -> None:
        super().restore(snapshot)
        for key, bursts in self._parts().items():
            bursts.restore(snapshot[key])
