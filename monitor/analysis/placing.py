"""Where in each rotation `fit` puts its window: in the middle, unless the pulse is elsewhere."""

import logging
import math
from collections.abc import Sequence

import numpy as np

from monitor.analysis.model import Model
from monitor.analysis.rotations import Rotation
from monitor.prefilter.search import find_pulse
from monitor.settings.schema import FEWEST_BINS

log = logging.getLogger(__name__)

# The window stays in the middle for a pulse within this many half-widths of the prior on tau, so
# that one near the prior's edge gets the paper's model whichever side the noise puts its peak.
_CENTRED_REACHES = 2


class Placing:
    """Shifts are in bins from the middle of a rotation.

    Each depends only on its own block and the first, so `-p` does not change a pulse's fit.
    """

    def __init__(self, first: Sequence[Rotation], model: Model) -> None:
        self._nbin = len(first[0].flux)
        self._window_bins = len(model.window_bins(self._nbin))
        self._by_peak = model.tau_centre == "auto" or model.tau_reach >= 1
        usual_reach = (
            model.settings.tau_windows
        )  # So that a wider prior leaves the window as it is.
        reach = 0.5 / _CENTRED_REACHES if self._by_peak else min(model.tau_reach, usual_reach)
        self._prior_bins = self._window_bins * model.tau_reach
        self._reach_bins = self._window_bins * reach
        held = model.tau_centre not in (None, "auto") or self._nbin < FEWEST_BINS
        self._held = held or (self._by_peak and self._window_bins == self._nbin)
        self._first_place = self._place_of(first)
        self._first_shift = self._shift = self._choose_first(self._first_place)
        self._block = first

    def shift(self, block: Sequence[Rotation]) -> int:
        if block is not self._block:
            self._block, self._shift = block, self._choose_later(self._place_of(block))
        return self._shift

    def _place_of(self, block: Sequence[Rotation]) -> int | None:
        if self._held:
            return None
        # The search wants several rotations, but one bright pulse shows its place as well.
        rows = np.repeat([rotation.flux for rotation in block], 4 if len(block) < 4 else 1, axis=0)
        sighting = find_pulse(rows, self._window_bins, None)
        return None if sighting is None else round(sighting.centre_bin - self._nbin / 2)

    def _choose_first(self, place: int | None) -> int:
        if place is None and not self._held:
            log.info("No pulse stands out at the start of the data: fitting mid-rotation.")
        if place is None or abs(place) <= self._reach_bins:
            return 0
        phase = 0.5 + (place + 0.5) / self._nbin
        if abs(place) <= min(_CENTRED_REACHES * self._reach_bins, 0.4 * self._window_bins):
            if not self._by_peak and abs(place) > self._prior_bins:
                log.warning(
                    "the pulse, at phase %.3f, is just outside the prior on its arrival time; "
                    "try --toa-prior-time auto",
                    phase,
                )
            return 0
        log.info(
            "Centring the window on the pulse, at phase %.3f (--toa-prior-time 0.5 holds it).",
            phase,
        )
        return place

    def _choose_later(self, place: int | None) -> int:
        """The window follows a pulse that has plainly moved, and nears the edge of the prior."""

        def is_near(other: int | None, reaches: float) -> bool:
            """Around the rotation, or a pulse at its very end would be skipped or fitted twice."""
            if place is None or other is None:
                return False
            return abs(math.remainder(place - other, self._nbin)) <= reaches * self._reach_bins

        if place is None or is_near(self._first_shift, 0.75) or is_near(self._first_place, 0.5):
            return self._first_shift
        log.info("The pulse moves, and the window follows it (--toa-prior-time 0.5 holds it).")
        return place
