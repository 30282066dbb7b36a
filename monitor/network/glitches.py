"""Merge the members' glitch alerts into one, which the other members bear out or put in doubt."""

import math
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, ClassVar

from pydantic import Field

from monitor.alert import messages
from monitor.alert.glitch import is_news
from monitor.alert.sequence import AlertSequence, State
from monitor.network.bulletin import Claim
from monitor.network.member import Member
from monitor.network.witnesses import Quiet, sees_the_same, span_of
from monitor.records.alerts import Alert, Level, SpinUp
from monitor.records.arrays import DAY_S
from monitor.records.faults import Fault
from monitor.records.findings import Findings
from monitor.records.state import Stateful
from monitor.records.timing import Toa
from monitor.vetoes.rules import Veto

# Two alerts are of one glitch if their times come this close. First estimates are rough.
_SAME_GLITCH_DAYS = 600 / DAY_S
# Two alerts are also of one glitch if their sizes agree so well within a day, as a clock may be out
# by hours.
_SAME_SIZE_SIGMA = 3.0
_SAME_SIZE_PART = 0.2
_MOST_GLITCHES = 8


@dataclass
class _Account:
    """An account is one member's alert, with what the other members make of it."""

    member: str
    claim: Claim
    opinions: dict[str, bool] = field(default_factory=dict)
    """This says whether each member that timed the same pulses saw the same."""
    quiet_until_mjd: dict[str, float] = field(default_factory=dict)
    """Each of these members has ruled the glitch out up to this time."""

    @property
    def spin_up(self) -> SpinUp:
        assert self.claim.spin_up
        return self.claim.spin_up


@dataclass
class _Glitch:
    accounts: list[_Account] = field(default_factory=list)
    announced: Annotated[Alert | None, Field(alias="told")] = None
    """This is the last record of the network's own alert."""
    raised_mjd: float = 0.0
    announced_witnesses: Annotated[str, Field(alias="told_witnesses")] = ""
    is_doubted: bool = False

    @property
    def standing(self) -> list[_Account]:
        return [each for each in self.accounts if each.claim.state != "retracted"]


class Glitches(Stateful):
    SAVED: ClassVar = {"glitches": "_glitches", "quiet": "_quiet", "clocks": "_clock_of"}
    _glitches: list[_Glitch]
    _quiet: dict[str, Quiet]
    _clock_of: dict[str, str]
    """The name of each member's clock is kept even after the member has left."""

    def __init__(self, members: Mapping[str, Member], sequence: AlertSequence) -> None:
        self._members = members
        self._sequence = sequence
        self._glitches = []
        self._quiet = {}
        self._clock_of = {}

    def add_claim(self, name: str, claim: Claim, matched: Container[str]) -> None:
        """Add a record of a member's glitch alert, and ask the members that match its rotations.

        A record that has come before changes nothing.
        """
        account = self._account_of(name, claim)
        if claim.record_number < account.claim.record_number:
            return
        was_ruled_out = account.spin_up.clock_step_ruled_out
        account.claim = claim
        if account.spin_up.clock_step_ruled_out and not was_ruled_out:
            # A witness that only stepped against the claimant had a step of its own.
            account.opinions = {other: True for other, seen in account.opinions.items() if seen}
        self._clock_of |= {each.name: each.clock for each in self._members.values()}
        quiet = self._quiet.setdefault(name, Quiet())
        quiet.since_mjd = max(quiet.since_mjd, span_of(account.spin_up)[1])
        for other, witness in self._members.items():
            if other != name and other in matched:
                opinion = sees_the_same(self._members[name], witness, claim)
                account.opinions |= {} if opinion is None else {other: opinion}
            self._ask_if_quiet(account, other)

    def add_toa(self, name: str, toa: Toa, mjd: float) -> None:
        self._quiet.setdefault(name, Quiet()).add_toa(toa, mjd)
        for glitch in self._glitches:
            for account in glitch.standing:
                self._ask_if_quiet(account, name)

    def decide(self, mjd: float, pulse: int) -> Findings:
        """Return the records, and the doubts, that follow from the claims and TOAs so far."""
        alerts: list[Alert] = []
        faults = []
        for glitch in self._glitches:
            deniers = [self._deniers(glitch, account) for account in glitch.standing]
            believed = [a for a, names in zip(glitch.standing, deniers, strict=True) if not names]
            if believed:
                glitch.is_doubted = False
                alerts += self._announce(glitch, believed, mjd, pulse)
                continue
            why = "The members that announced it have retracted it."
            if deniers:
                why = _doubt(glitch.standing, sorted(set().union(*deniers)))
            if deniers and not glitch.is_doubted:
                faults.append(
                    Fault(pulse, pulse, mjd, mjd, "in doubt", Veto.CONTRADICTED, why, mjd)
                )
            glitch.is_doubted = bool(deniers)
            if glitch.announced and glitch.announced.state != "retracted":
                alerts.append(self._follow(glitch, "retracted", mjd, summary=f"Retracted. {why}"))
        return Findings(alerts=tuple(alerts), faults=tuple(faults))

    def end_alerts(self, mjd: float, raised_before_mjd: float) -> list[Alert]:
        """End the open alerts that are old enough. Later news of one is then a correction."""
        return [
            self._follow(each, "ended", mjd, summary=f"Ended. {each.announced.summary}")
            for each in self._glitches
            if each.announced
            and each.announced.state == "open"
            and each.raised_mjd <= raised_before_mjd
        ]

    def _account_of(self, name: str, claim: Claim) -> _Account:
        glitches = self._glitches
        for account in (account for glitch in glitches for account in glitch.accounts):
            if (account.member, account.claim.id) == (name, claim.id):
                return account
        new = _Account(name, claim)
        same = (each for each in glitches if any(_are_one(new, a) for a in each.standing))
        if not (glitch := next(same, None)):
            glitch = _Glitch()
            # A clock that often steps must not push out a glitch that has been announced.
            spare = [each for each in glitches if not each.standing] or glitches
            glitches.append(glitch)
            if len(glitches) > _MOST_GLITCHES:
                glitches.remove(spare[0])
        glitch.accounts.append(new)
        return new

    def _ask_if_quiet(self, account: _Account, name: str) -> None:
        quiet = self._quiet.get(name)
        both = filter(None, map(self._members.get, (name, account.member)))
        if name == account.member or any(member.is_adrift for member in both):
            return
        if quiet and (mjd := quiet.until_mjd(account.claim)):
            account.quiet_until_mjd[name] = mjd

    def _opinions(self, glitch: _Glitch, account: _Account) -> dict[str, bool]:
        """Return whether each member that can tell has seen the glitch. Its own alert says most."""
        last_mjd = span_of(account.spin_up)[1]
        by_search = {name: False for name, mjd in account.quiet_until_mjd.items() if mjd > last_mjd}
        claimants = {each.member for each in glitch.accounts}
        by_pulses = {name: seen for name, seen in account.opinions.items() if name not in claimants}
        return by_search | by_pulses | {each.member: True for each in glitch.standing}

    def _clocks(self, opinions: Mapping[str, bool]) -> int:
        """Return on how many clocks a glitch was seen."""
        return len({self._clock_of[name] for name in opinions if opinions[name]})

    def _deniers(self, glitch: _Glitch, account: _Account) -> set[str]:
        """Return the members that speak against an alert, unless two clocks bear it out."""
        opinions = self._opinions(glitch, account)
        return {name for name in opinions if not opinions[name] and self._clocks(opinions) < 2}

    def _announce(
        self, glitch: _Glitch, believed: list[_Account], mjd: float, pulse: int
    ) -> list[Alert]:
        opinions: dict[str, bool] = {}
        for account in believed:
            for name, has_seen in self._opinions(glitch, account).items():
                opinions[name] = has_seen or opinions.get(name, False)
        is_independent = self._clocks(opinions) > 1
        quiet_mjds = [
            until_mjd
            for account in believed
            for name, until_mjd in account.quiet_until_mjd.items()
            if name not in opinions
        ]
        spin_up = _best([account.spin_up for account in believed], quiet_mjds)
        if is_independent:
            spin_up = replace(spin_up, clock_step_ruled_out=True)
        # The pulsar's own jitter is the same at every dish, so the rates are not multiplied.
        far_hz = min(account.claim.far_hz for account in believed)
        witnesses = _witnesses(opinions, is_independent)
        summary = messages.glitch(spin_up, far_hz, witnesses)
        facts: dict[str, Any] = {"trigger_mjd": spin_up.epoch_mjd, "far_hz": far_hz}
        facts["spin_up"] = spin_up

        announced = glitch.announced
        records = []
        if not (announced and announced.spin_up) or announced.state == "retracted":
            records = self.end_alerts(mjd, raised_before_mjd=math.inf)
            glitch.announced = self._sequence.begin(
                Level.GLITCH, mjd, pulse, summary=summary, **facts
            )
            glitch.raised_mjd = mjd
            records.append(glitch.announced)
        elif witnesses != glitch.announced_witnesses or _has_changed(announced.spin_up, spin_up):
            preface = "" if announced.state == "open" else "Correction. "
            records = [
                self._follow(glitch, announced.state, mjd, summary=preface + summary, **facts)
            ]
        glitch.announced_witnesses = witnesses
        return records

    def _follow(self, glitch: _Glitch, state: State, mjd: float, **changes: Any) -> Alert:
        assert glitch.announced
        glitch.announced = self._sequence.follow_record(glitch.announced, state, mjd, **changes)
        return glitch.announced


def _are_one(first: _Account, second: _Account) -> bool:
    """Return whether two alerts are of the same glitch."""
    starts, ends = zip(span_of(first.spin_up), span_of(second.spin_up), strict=True)
    apart_days = max(starts) - min(ends)
    sizes = first.spin_up.delta_nu_over_nu, second.spin_up.delta_nu_over_nu
    error = math.hypot(first.spin_up.delta_nu_over_nu_error, second.spin_up.delta_nu_over_nu_error)
    is_alike = math.isclose(*sizes, rel_tol=_SAME_SIZE_PART, abs_tol=_SAME_SIZE_SIGMA * error)
    is_anothers = first.member != second.member
    return bool(apart_days < (1.0 if is_alike and is_anothers else _SAME_GLITCH_DAYS))


def _best(spin_ups: Sequence[SpinUp], quiet_mjds: Sequence[float]) -> SpinUp:
    """Return the best size, with the best epoch that lies in every member's gap.

    Members time the same pulses, so a mean of their estimates would claim too small an error.
    """
    sized = min(spin_ups, key=lambda each: each.delta_nu_over_nu_error)
    dated = min(spin_ups, key=lambda each: (each.gap_start_mjd is not None, each.epoch_error_s))
    best = replace(
        dated,
        delta_nu_over_nu=sized.delta_nu_over_nu,
        delta_nu_over_nu_error=sized.delta_nu_over_nu_error,
        aliases=sized.aliases,
        sigma=max(each.sigma for each in spin_ups),
        clock_step_ruled_out=any(each.clock_step_ruled_out for each in spin_ups),
    )
    starts, ends = zip(*map(span_of, spin_ups), strict=True)
    start_mjd = max(*starts, *quiet_mjds, 0.0)
    end_mjd = min(ends)
    if best.gap_start_mjd is None or start_mjd >= end_mjd:
        return best
    best = replace(best, gap_start_mjd=start_mjd, gap_end_mjd=end_mjd)
    anywhere_s = (end_mjd - start_mjd) * DAY_S / math.sqrt(12)
    is_narrower = (start_mjd, end_mjd) != span_of(dated)
    if is_narrower and (
        best.epoch_error_s > anywhere_s or not start_mjd < best.epoch_mjd < end_mjd
    ):
        moved_days = (start_mjd + end_mjd) / 2 - best.epoch_mjd
        best = replace(
            best,
            epoch_mjd=best.epoch_mjd + moved_days,
            epoch_tdb_mjd=best.epoch_tdb_mjd and best.epoch_tdb_mjd + moved_days,
            epoch_error_s=anywhere_s,
        )
    return best


def _has_changed(announced: SpinUp, now: SpinUp) -> bool:
    gaps = [(each.gap_start_mjd, each.gap_end_mjd) for each in (announced, now)]
    return is_news(announced, now) or gaps[0] != gaps[1]


def _witnesses(opinions: Mapping[str, bool], is_independent: bool) -> str:
    seen = sorted(name for name in opinions if opinions[name])
    unseen = sorted(name for name in opinions if not opinions[name])
    words = f"It was seen by {messages.listed(seen)}, on independent clocks."
    if not is_independent:
        who = (
            f"only by {seen[0]}" if len(seen) == 1 else f"by {messages.listed(seen)}, on one clock"
        )
        words = f"It was seen {who}, so a wrong rate of that clock would look the same."
    return f"{words} It did not show at {messages.listed(unseen)}." if unseen else words


def _doubt(accounts: Sequence[_Account], deniers: Sequence[str]) -> str:
    claimants = messages.listed(sorted({account.member for account in accounts}))
    return (
        f"{claimants} reported that the pulsar spun up {messages.epoch(accounts[0].spin_up)}. "
        f"That should have shown at {messages.listed(deniers)} too, and did not. "
        f"Check the clock at {claimants}."
    )
