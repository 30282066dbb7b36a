"""Choose where `fit` puts its window: mid-rotation, unless the pulse is elsewhere."""

import math
from collections.abc import Sequence

import numpy as np

from monitor.fitting.model import Model
from monitor.fitting.rotations import Rotation
from monitor.logs import file_logger
from monitor.prefilter.gated_search import fills_rows, locate
from monitor.prefilter.search import find_pulse
from monitor.records.arrays import Float32s
from monitor.settings.schema import FEWEST_BINS

log = file_logger(__name__)

# The window stays in the middle for a pulse within this many half-widths of the prior on tau, so
# that one near the prior's edge gets the paper's model whichever side the noise puts its peak.
_CENTRED_REACHES = 2


class Centring:
    """A centring gives the window's shift, in bins from the middle of a rotation.

    A shift depends only on its own block of rotations and on the first block, so `-p` does not
    change a pulse's fit.
    """

    def __init__(self, first: Sequence[Rotation], model: Model) -> None:
        self._nbin = len(first[0].flux)
        self._turn_bins = first[0].turn_bins
        self._gated = first[0].tsamp_s is not None
        self._window_bins = len(model.window_bins(self._nbin, self._turn_bins))
        self._by_peak = model.tau_centre == "auto" or model.tau_reach >= 1
        # The reach is capped at the usual one, so that a wider prior does not move the window.
        usual_reach = model.settings.tau_windows
        reach = 0.5 / _CENTRED_REACHES if self._by_peak else min(model.tau_reach, usual_reach)
        self._prior_bins = self._window_bins * model.tau_reach
        self._reach_bins = self._window_bins * reach
        held = model.tau_centre not in (None, "auto") or self._turn_bins < FEWEST_BINS
        self._held = held or (self._by_peak and self._window_bins == self._turn_bins)
        self._first_place = self._place_of(first)
        unplaced = self._first_place is None and first[0].may_be_gated
        self.pulse_fills_rows = unplaced and fills_rows(_rows_of(first))
        """This is true if the pulse was not found because it is as wide as the gated rows."""
        self._first_shift = self._shift = self._choose_first(self._first_place)
        self._block = first

    def shift(self, block: Sequence[Rotation]) -> int:
        if block is not self._block:
            self._block = block
            self._shift = self._choose_later(self._place_of(block))
        return self._shift

    def _place_of(self, block: Sequence[Rotation]) -> int | None:
        """Return how many bins the pulse lies from the middle, or None if it is held or unseen."""
        if self._held:
            return None
        if self._gated:
            pulse = locate(_rows_of(block), self._window_bins)
            return None if pulse is None else round(pulse.centre - self._nbin / 2)
        detection = find_pulse(_rows_of(block), self._window_bins, None)
        return None if detection is None else round(detection.centre_bin - self._nbin / 2)

    def _choose_first(self, place: int | None) -> int:
        if place is None and not (self._held or self.pulse_fills_rows):
            log.info(
                "No pulse stands out at the start of the data: fitting mid-%s.",
                "row" if self._gated else "rotation",
            )
        if self._gated:  # The middle of a gate is no special phase, so always centre the pulse.
            return place or 0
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
        """Return a later block's shift, which follows a pulse only once it has plainly moved.

        That is when it is near the edge of the prior, and far from where it was in the first block.
        """

        def is_near(other: int | None, reaches: float) -> bool:
            """Compare modulo a turn, or a pulse at its end would be skipped or fitted twice."""
            if place is None or other is None:
                return False
            return abs(math.remainder(place - other, self._nbin)) <= reaches * self._reach_bins

        if place is None or is_near(self._first_shift, 0.75) or is_near(self._first_place, 0.5):
            return self._first_shift
        log.info("The pulse moves, and the window follows it (--toa-prior-time 0.5 holds it).")
        return place


def _rows_of(block: Sequence[Rotation]) -> Float32s:
    """Return the block's flux, repeated if the block is short.

    The search needs several rotations, but one bright pulse shows its place just as well.
    """
    return np.repeat([rotation.flux for rotation in block], 4 if len(block) < 4 else 1, axis=0)
