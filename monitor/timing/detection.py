"""Turn the odds of a glitch into news that it is found, measured, settled or refuted."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from monitor.records.alerts import SpinUp
from monitor.records.timing import GlitchUpdate, News
from monitor.settings.alerts import AlertSettings
from monitor.timing.glitch_fit import estimate
from monitor.timing.histories import Reading
from monitor.timing.priors import GLITCH_HZ
from monitor.timing.spin_model import Odds, SpinModel

# This false-alarm rate is quoted at even odds. The factor allows for an observatory whose clock
# takes small steps more often than the priors say.
_EVEN_ODDS_HZ = 5 * GLITCH_HZ
# A clock step counts as ruled out when it has less than this chance. An alert is retracted at these
# odds, or at this part of those that raise one if that is less.
_RULED_OUT = 1e-3
_REFUTED = 0.004
# An alert stays open for the first number of TOAs, and for up to the second until it is sure.
_FEWEST_TOAS = 8
_MOST_TOAS = 32


class Now(NamedTuple):
    """The stream has come this far. News and rulings are dated by it."""

    row: int
    """This index counts among the verdicts that are being fed."""
    mjd: float
    pulse: int

    def news(
        self, news: News, spin_up: SpinUp | None = None, far_hz: float = math.inf
    ) -> GlitchUpdate:
        return GlitchUpdate(self.row, self.mjd, news, spin_up, far_hz, self.pulse)


@dataclass
class GlitchDetector:
    """The detector announces a glitch once its odds are high enough, and then follows it.

    The odds, over the rate of glitches, are a Shiryaev-Roberts statistic. So if the rest of the
    model is right, false alarms come at no more than that rate over the odds. An open flicker alert
    does not lower the odds that are needed.
    """

    toas: int = 0
    """This many TOAs have come since a spin-up was found. It is 0 if none is being followed."""
    followed_s: float = 0.0
    awaits_size: bool = False
    """This is true if the spin-up is settled, and is followed only until one alias wins."""

    def detect(
        self,
        model: SpinModel,
        odds: Odds,
        reading: Reading,
        now: Now,
        settings: AlertSettings,
        largest_size: float,
    ) -> GlitchUpdate | None:
        """Return the news of a glitch after one more TOA, or None if there is none."""
        least_odds = _EVEN_ODDS_HZ / settings.glitch_far_hz
        found = odds.unannounced >= least_odds
        if not (found or self.toas):
            return None
        if not found and odds.announced < _REFUTED * min(least_odds, 1):
            ending: News = "settled" if self.awaits_size else "refuted"
            self.stop(model)
            return now.news(ending)
        model.mark_announced(again=not found)
        self.toas = 1 if found else self.toas + 1
        self.followed_s = 0.0 if found else self.followed_s + abs(reading.elapsed_s)
        chosen = model.with_announced(largest_size)
        spin_up = None
        sure = False
        if chosen.any():
            sure = model.chance_of_no_change(int(chosen.argmax())) < _RULED_OUT
            spin_up = estimate(model.histories, chosen, reading.turn_s, sure)
        settled = self.toas >= (_FEWEST_TOAS if sure else _MOST_TOAS)
        settled |= self.awaits_size and not found
        self.awaits_size = bool(settled and self.followed_s >= settings.quiet_s)
        if self.awaits_size and not (spin_up and spin_up.aliases):
            self.stop(model)
        news: News = "found" if found else "settled" if settled else "measured"
        far_hz = _EVEN_ODDS_HZ / (odds.unannounced if found else odds.announced)
        return now.news(news, spin_up, far_hz)

    def stop(self, model: SpinModel) -> None:
        model.forget_announced()
        self.toas = 0
        self.awaits_size = False
