"""From the odds of a glitch to news of it: found, measured better, settled or refuted."""

from dataclasses import dataclass, replace

from monitor.records.timing import Bulletin
from monitor.settings.alerts import AlertSettings
from monitor.timing.estimate import estimate
from monitor.timing.model import Odds, SpinModel
from monitor.timing.priors import GLITCH_HZ

# The odds at which a clock step counts as ruled out, and the part of those that raised an alert at
# which it is retracted.
_SURE, _REFUTED = 1000.0, 0.01
# An alert stays open for the first number of TOAs, and for up to the second until it is sure.
_FEWEST_TOAS, _MOST_TOAS = 8, 32


@dataclass
class Pursuit:
    """The odds, over the rate of glitches, are a Shiryaev-Roberts statistic.

    So if the rest of the model is right, false alarms come at no more than that rate over the odds.
    """

    toas: int = 0
    """Since a spin-up was found; 0 if none is being followed."""
    followed_s: float = 0.0

    def judge(
        self,
        model: SpinModel,
        odds: Odds,
        elapsed_s: float,
        turn_s: float,
        toa_mjd: float,
        blank: Bulletin,
        settings: AlertSettings,
    ) -> Bulletin | None:
        least_odds = GLITCH_HZ / settings.glitch_far_hz
        if odds.untold >= least_odds:
            model.tell(again=False)
            self.toas, self.followed_s, support = 1, 0.0, odds.untold
            bulletin = replace(blank, news="found")
        elif not self.toas:
            return None
        elif (support := odds.told) < _REFUTED * min(least_odds, 1):
            self.stop(model)
            return replace(blank, news="refuted")
        else:
            model.tell(again=True)
            self.toas, self.followed_s = self.toas + 1, self.followed_s + abs(elapsed_s)
            settled = self.toas >= (_FEWEST_TOAS if support > _SURE else _MOST_TOAS)
            bulletin = replace(blank, news="settled" if settled else "measured")
        chosen, spin_up = model.with_told(), None
        if chosen.any():
            spin_up = estimate(model.histories, chosen, toa_mjd, turn_s, support > _SURE)
        if bulletin.news == "settled" and self.followed_s >= settings.quiet_s:
            self.stop(model)
        return replace(bulletin, spin_up=spin_up, far_hz=GLITCH_HZ / support)

    def stop(self, model: SpinModel) -> None:
        model.forget_told()
        self.toas = 0
