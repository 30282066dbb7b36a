"""Ask a member that has not announced a glitch what it can say of another member's."""

import math
from dataclasses import dataclass

import numpy as np

from monitor.network.bulletin import Claim
from monitor.network.member import HISTORY_S, Member
from monitor.prefilter.search import SIGMA_PER_MAD
from monitor.records.alerts import SpinUp
from monitor.records.arrays import DAY_S, Floats
from monitor.records.chunks import OBSERVATION_GAP_S
from monitor.records.epoch import Epoch
from monitor.records.timing import Toa
from monitor.timing.upper_limit import LOOK_S
from monitor.vetoes.rules import UNTIMED

# The arrival times before a glitch are taken from this long, and are averaged in blocks.
_BEFORE_S = 300.0
_BLOCK_S = 4.0
_FEWEST_BLOCKS = 8
# A member has given verdicts on its rotations up to this long before the date of its alert.
_DECIDED_S = 1.0
_SURE_SIGMA = 3.0
# A share outside these bounds is not what a fault of the claimant's clock would give.
_LEAST_SHARE = 0.25
_MOST_SHARE = 4.0
# A spin model knows the spin-down to this part of it, and is trusted for so many days.
_SPIN_DOWN_ERROR = 0.05
_LONGEST_DAYS = 3.0
# A glitch at a member's limit is missed one time in ten, and one that is so much larger never.
_LIMIT_MARGIN = 2.0
# Over longer times it is timing noise that hides a glitch.
_LONGEST_LOOK_S = 1200.0


def sees_the_same(claimant: Member, witness: Member, claim: Claim) -> bool | None:
    """Return whether a witness's pulses came early as the claimant's did, or None if unsure.

    The pulsar moves both dishes' pulses alike, by its jitter as by a glitch. So the difference of
    their arrival times holds only noise and clocks. It is fitted with

        a + b t + share * size * max(t - epoch, 0)

    where the share is 0 if the pulsar has spun up, and 1 if only the claimant's clock has changed.
    Once the claimant has ruled out a step of its own clock, one of the witness's is fitted too.
    """
    assert claim.spin_up
    epoch_s = claim.spin_up.epoch_mjd * DAY_S
    if claim.mjd * DAY_S - epoch_s > HISTORY_S - 2 * _BEFORE_S:
        return None
    since_s, lead_s = _differences(claimant, witness, epoch_s - _BEFORE_S, claim.mjd * DAY_S)
    since_s -= _BEFORE_S
    before = since_s < 0
    if before.sum() < _FEWEST_BLOCKS or before.all():
        return None
    ramp_s = claim.spin_up.delta_nu_over_nu * since_s.clip(0)
    design = np.column_stack([ramp_s, np.ones(len(since_s)), since_s])
    if claim.spin_up.clock_step_ruled_out:
        design = np.column_stack([design, _best_step(design, lead_s)])
    solver = np.linalg.pinv(design)[0]
    steps_s = np.diff(lead_s[before])
    noise_s = SIGMA_PER_MAD * np.median(np.abs(steps_s - np.median(steps_s))) / math.sqrt(2)
    share = solver @ lead_s
    margin = _SURE_SIGMA * noise_s * np.linalg.norm(solver)
    if max(margin, _LEAST_SHARE) < share < _MOST_SHARE:
        return False
    return True if abs(share) + margin < 0.5 else None


def _best_step(design: Floats, values: Floats) -> Floats:
    """Return the column, of zeros and then ones, that would add most to a linear fit."""
    steps = np.tri(len(values))[:, 1:]
    unexplained = steps - design @ np.linalg.pinv(design) @ steps
    gains = (values @ unexplained) ** 2 / np.square(unexplained).sum(axis=0).clip(1e-9)
    return steps[:, gains.argmax()]


def _differences(
    claimant: Member, witness: Member, start_s: float, end_s: float
) -> tuple[Floats, Floats]:
    """Return the time of each block after the start, and by how much the claimant led in it."""
    own, other = (
        each.rows[np.isfinite(each.rows["arrival_s"]) & ~np.isin(each.rows["veto"], UNTIMED)]
        for each in (claimant, witness)
    )
    own = own[(start_s <= own["mjd"] * DAY_S) & (own["mjd"] * DAY_S < end_s - _DECIDED_S)]
    if not (len(own) and len(other)):
        return np.empty(0), np.empty(0)
    period_s = float(own["period_s"][-1])
    own_s = own["time_s"] + claimant.offset_s
    other_s = other["time_s"] + witness.offset_s
    lead_s = other_s[other_s.searchsorted(own_s - period_s / 2).clip(max=len(other) - 1)] - own_s
    is_paired = np.abs(lead_s) <= period_s / 2
    since_s = own["mjd"][is_paired] * DAY_S - start_s
    lead_s = np.unwrap(lead_s[is_paired], period=period_s)
    edges = np.flatnonzero(np.diff(since_s // _BLOCK_S)) + 1
    blocks = [block for block in np.split(np.arange(len(since_s)), edges) if len(block) > 1]
    return (
        np.array([since_s[block].mean() for block in blocks]),
        np.array([np.median(lead_s[block]) for block in blocks]),
    )


@dataclass
class Quiet:
    """This record holds what a member's own search for glitches has ruled out."""

    since_mjd: float = 0.0
    """Since this date, the member's spin model has had no restart and has found no glitch."""
    visit_mjd: float = 0.0
    """The member's latest visit began at this date."""
    last_mjd: float = 0.0
    tested: Toa | None = None
    """This is the latest TOA that lies far enough into a visit to say what could be seen."""
    tested_s: float = 0.0
    """The `tested` TOA lies this far into its visit."""

    def add_toa(self, toa: Toa, mjd: float) -> None:
        if not 0 <= (mjd - self.last_mjd) * DAY_S < OBSERVATION_GAP_S:
            self.visit_mjd = mjd
        self.last_mjd = mjd
        if toa.glitch_limit is None or not self.since_mjd:
            self.since_mjd = mjd
            self.tested = None
        elif (mjd - self.visit_mjd) * DAY_S > LOOK_S:
            self.tested = toa
            self.tested_s = (mjd - self.visit_mjd) * DAY_S

    def until_mjd(self, claim: Claim) -> float | None:
        """Return a time up to which the claimed glitch had not happened, if one is known."""
        toa = self.tested
        spin_up = claim.spin_up
        assert spin_up
        size = min([spin_up.delta_nu_over_nu, *spin_up.aliases])
        if not (toa and toa.glitch_limit):
            return None
        # The least glitch that shows falls as the 3/2 power of the time since it.
        needed_s = LOOK_S * (_LIMIT_MARGIN * toa.glitch_limit / size) ** (2 / 3)
        mjd = Epoch(toa.mjd_day, toa.seconds).as_mjd()
        first_mjd, last_mjd = span_of(spin_up)
        if needed_s > min(self.tested_s, _LONGEST_LOOK_S) or mjd > last_mjd + _LONGEST_DAYS:
            return None
        is_comparable = self.since_mjd <= first_mjd or _spins_as_before(toa, claim.before, size)
        return float(mjd - needed_s / DAY_S) if is_comparable else None


def span_of(spin_up: SpinUp) -> tuple[float, float]:
    """Return the MJDs between which a glitch lies."""
    if spin_up.gap_start_mjd is not None and spin_up.gap_end_mjd is not None:
        return spin_up.gap_start_mjd, spin_up.gap_end_mjd
    reach_days = _SURE_SIGMA * spin_up.epoch_error_s / DAY_S
    return spin_up.epoch_mjd - reach_days, spin_up.epoch_mjd + reach_days


def _spins_as_before(toa: Toa, before: Toa | None, size: float) -> bool:
    """Return whether a TOA has the frequency that another member measured before its glitch."""
    if not before or {toa.reference, before.reference} != {"barycentre"}:
        return False
    elapsed_s = Epoch(toa.mjd_day, toa.seconds).seconds_since(Epoch(before.mjd_day, before.seconds))
    slowing_hz = before.frequency_derivative_hz_s * elapsed_s
    errors_hz = toa.frequency_error_hz, before.frequency_error_hz, _SPIN_DOWN_ERROR * slowing_hz
    rise_hz = toa.frequency_hz - before.frequency_hz - slowing_hz
    return abs(rise_hz) + _SURE_SIGMA * math.hypot(*errors_hz) < size * toa.frequency_hz / 2
