"""Turn the members' bulletins into findings like a daemon's.

The network goes through the data in steps of a second, and does no I/O and reads no clock. So live
members and finished stores give the same results, provided that each step has every member's
rotations.
"""

import math
from bisect import bisect_left
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any, ClassVar

import numpy as np

from monitor.alert import messages
from monitor.alert.stage import Alerter
from monitor.network.bulletin import Bulletin, Claim, TimingItem
from monitor.network.glitches import Glitches
from monitor.network.matching import YOUNGEST_TURNS, Group, age_s, groups_of
from monitor.network.member import Member
from monitor.network.pulses import Combiner
from monitor.network.relay import Relay
from monitor.records.alerts import Alert, AlertStatus, Level
from monitor.records.arrays import DAY_S, Table
from monitor.records.chunks import OBSERVATION_GAP_S
from monitor.records.dates import when
from monitor.records.faults import Fault
from monitor.records.findings import Findings, merge
from monitor.records.state import Snapshot, Stateful
from monitor.settings.schema import Settings
from monitor.vetoes.rules import Veto

_STEPS_BETWEEN_MATCHES = 4
# The lead passes to dishes that do not match it only if they are this much more sensitive.
_BETTER_SNR = 1.5
# A TOA is dated in the middle of its minute, and is stored within this time of that.
_TOA_STORED_S = 60.0

Dish = tuple[Member, Table]
"""A dish is a member, with its rotations in one step."""


@dataclass(frozen=True)
class News:
    """A member's alert, TOA or phase step waits as news until the network reaches its time."""

    time_s: float
    member: str
    item: Claim | TimingItem

    @property
    def is_glitch(self) -> bool:
        return isinstance(self.item, Claim) and self.item.spin_up is not None


class Network(Stateful):
    SAVED: ClassVar = {
        "network.steps": [["cursor_s", "_end_s", "_matched_s"], "lead", "groups"],
        "network.news": "news",
        "network.pulses": "combiner",
        "network.glitches": "_glitches",
    }
    news: list[News]
    groups: list[Group]

    def __init__(self, settings: Settings, names: Iterable[str]) -> None:
        given = settings.network.members
        self.members = {
            name: Member(name, settings.pulsar, given[name].clock if name in given else "")
            for name in sorted(names)
        }
        self.alerter = Alerter(settings.alerts)
        self.combiner = Combiner(settings)
        self._glitches = Glitches(self.members, self.alerter.glitch_sequence)
        self._relays = {name: Relay(member) for name, member in self.members.items()}
        self._quiet_days = settings.alerts.quiet_s / DAY_S
        self._period_s = settings.pulsar.period
        self._step_s = math.ceil(4 * self._period_s)
        self.cursor_s = -DAY_S
        """All the rotations before this time of the network's have been used."""
        self._end_s = -DAY_S
        self.news = []
        self.lead = ""
        """The latest rotations have the times of this member."""
        self.groups = []
        self.shifts_s: dict[str, float] = {}
        """Each member had this offset when it last matched another."""
        self._matched_s = -DAY_S

    def receive(self, name: str, bulletin: Bulletin, now_s: float = 0.0) -> None:
        """Add a member's bulletin, which came at that time of the caller's own clock."""
        member = self.members[name]
        member.add(bulletin, self.cursor_s, now_s)

        def utc(mjd: float) -> float:
            return member.utc_mjd(np.array([mjd])).item()

        for timed in bulletin.timing:
            self.news.append(News(utc(timed.mjd) * DAY_S + _TOA_STORED_S, name, timed))
        for claim in bulletin.claims:
            changes: Any = {"mjd": utc(claim.mjd), "trigger_mjd": utc(claim.trigger_mjd)}
            if spin_up := claim.spin_up:
                times = ("epoch_mjd", "gap_start_mjd", "gap_end_mjd")
                moved: Any = {key: utc(mjd) for key in times if (mjd := getattr(spin_up, key))}
                changes["spin_up"] = replace(spin_up, **moved)
            self.news.append(News(changes["mjd"] * DAY_S, name, claim.model_copy(update=changes)))
        self.news.sort(key=lambda news: (news.time_s, news.member))

    def alert_status(self) -> AlertStatus:
        status = self.alerter.alert_status()
        relayed = (relay.sequence.open for relay in self._relays.values())
        alerts = (*filter(None, relayed), *status.open_alerts)
        level = max((alert.level for alert in alerts), default=Level.NONE)
        return replace(status, level=level, open_alerts=alerts)

    @property
    def next_end_s(self) -> float:
        """Return the time at which the next step ends, which is infinite if no rotation waits."""
        waiting = ((each, each.between(self.cursor_s, math.inf)) for each in self.members.values())
        firsts_s = [rows["time_s"].item(0) + each.offset_s for each, rows in waiting if len(rows)]
        if not firsts_s:
            return math.inf
        return self._step_s * (max(min(firsts_s), self._end_s) // self._step_s + 1)

    def step(self, end_s: float) -> Findings:
        """Go on to `next_end_s`, with the rotations that have come."""
        opens = end_s - self._end_s > OBSERVATION_GAP_S
        earlier = self.use_news_before(end_s - self._step_s)
        dishes = [(each, each.between(self.cursor_s, end_s)) for each in self.members.values()]
        dishes = [(member, rows) for member, rows in dishes if len(rows)]
        chosen = self._choose(dishes)

        # The step ends between two pulses, so that no rotation is parted from its matches.
        lead, rows = chosen[0]
        last_s = rows["time_s"].item(-1) + lead.offset_s
        period_s = rows["period_s"].item(-1)
        cut_s = last_s + ((end_s - last_s) // period_s + 0.5) * period_s
        cut = [(member, member.between(self.cursor_s, cut_s)) for member, _ in chosen]
        mjd = rows["mjd"].item(-1) + (cut_s - last_s + period_s) / DAY_S
        found = self.combiner.feed([dish for dish in cut if len(dish[1])], mjd)
        late_vetoes = self.combiner.review(dishes, cut_s)
        alerts = self.alerter.feed(found.verdicts, late_vetoes)
        alerts += self._glitches.end_alerts(mjd, mjd - self._quiet_days)
        for relay in self._relays.values():
            alerts += relay.end_alert(mjd, mjd - self._quiet_days)
        faults = self._leave_out(dishes, chosen, mjd)
        self.cursor_s = cut_s
        self._end_s = end_s
        if end_s // self._step_s % _STEPS_BETWEEN_MATCHES == 0:
            self._match()
        found = replace(found, late_vetoes=tuple(late_vetoes), alerts=tuple(alerts), faults=faults)
        return replace(merge([earlier, found, self.use_news_before(end_s)]), opens=opens)

    def use_news_before(self, end_s: float) -> Findings:
        """Use the members' alerts, TOAs and phase steps up to a time."""
        count = bisect_left(self.news, end_s, key=lambda news: news.time_s)
        due = self.news[:count]
        del self.news[:count]
        return merge([self._use(list(same)) for _, same in groupby(due, self._step_of)])

    def use_late_news(self) -> Findings:
        """Use the news that has come after the step to which it belongs."""
        return self.use_news_before(self._end_s)

    def use_claims(self) -> Findings:
        """Use the records of glitches that wait, though the network has not reached their time."""
        due = [news for news in self.news if news.is_glitch]
        self.news = [news for news in self.news if not news.is_glitch]
        return self._use(due)

    def _use(self, due: list[News]) -> Findings:
        """Use some news together, so that an alert which was already retracted wakes nobody."""
        pulse = max(self.combiner.pulse, 0)
        mjd = due[-1].time_s / DAY_S
        toas = []
        steps = []
        relayed = []
        for news in due:
            item = news.item
            if isinstance(item, Claim) and item.spin_up:
                self._glitches.add_claim(news.member, item, self._group_of(news.member))
            elif isinstance(item, Claim):
                relayed += self._relay(news.member, item, mjd, pulse)
            elif item.toa:
                self._glitches.add_toa(news.member, item.toa, item.mjd)
                system = f"{news.member} {item.toa.system}".strip()
                toas.append(replace(item.toa, system=system, pulse=pulse))
            elif item.step:
                steps.append(replace(item.step, pulse=pulse))
        found = self._glitches.decide(mjd, pulse)
        alerts = (*relayed, *found.alerts)
        return replace(found, alerts=alerts, toas=tuple(toas), phase_steps=tuple(steps))

    def _relay(self, name: str, claim: Claim, mjd: float, pulse: int) -> list[Alert]:
        if claim.mjd < self.cursor_s / DAY_S - self._quiet_days and claim.state == "open":
            return []  # The alert would have ended by now.
        is_warned = any(each.level == Level.WARNING for each in self.alert_status().open_alerts)
        return self._relays[name].pass_on(claim, is_warned, mjd, pulse)

    def go_back_to(self, time_s: float) -> None:
        """Use rotations from an earlier time on, as those that were last used had a wrong date."""
        self.cursor_s = self._end_s = self._matched_s = time_s

    def drop_waiting(self, name: str) -> None:
        """Give up a member's waiting rotations and news, but not its glitches, as misdated."""
        self.members[name].drop_from(self.cursor_s)
        self.news = [n for n in self.news if n.member != name or n.is_glitch]

    def _step_of(self, news: News) -> float:
        return news.time_s // self._step_s

    def _choose(self, dishes: list[Dish]) -> list[Dish]:
        """Return the most sensitive dishes that match each other, with the lead first."""
        sets: dict[int | str, list[Dish]] = {}
        for member, rows in sorted(dishes, key=lambda dish: dish[0].name != self.lead):
            is_unbroken = rows[-1]["run_start_s"] + member.offset_s < self._matched_s
            indices = (i for i, group in enumerate(self.groups) if member.name in group)
            key = next(indices, member.name) if is_unbroken else member.name
            sets.setdefault(key, []).append((member, rows))
        chosen, *others = sets.values()
        for other in others:
            is_young = age_s(other[0][1]) < YOUNGEST_TURNS * self._period_s
            if _snr_of(other) > _BETTER_SNR * _snr_of(chosen) and not (
                is_young and _snr_of(chosen)
            ):
                chosen = other
        self.lead = chosen[0][0].name
        return chosen

    def _match(self) -> None:
        """Match the members anew. The lead keeps its offset, so that time does not jump."""
        self.groups = groups_of(list(self.members.values()), self._end_s, self._period_s)
        self._matched_s = self._end_s
        offsets_s = {self.lead: self.members[self.lead].offset_s}
        for group in self.groups:
            zero_s = offsets_s[self.lead] - group[self.lead] if self.lead in group else 0.0
            offsets_s |= {name: zero_s + group[name] for name in group if name != self.lead}
        for name, member in self.members.items():
            member.offset_s = offsets_s.get(name, 0.0)
        self.shifts_s |= {name: offsets_s[name] for name in offsets_s if self.is_matched(name)}

    def _leave_out(self, dishes: list[Dish], chosen: list[Dish], mjd: float) -> tuple[Fault, ...]:
        """Return a fault that names the live dishes which have now been left out for long."""
        names = []
        for member, rows in dishes:
            was_adrift = member.is_adrift
            is_chosen = any(member is each for each, _ in chosen)
            if not is_chosen:
                member.pass_over(rows)
            if (is_chosen and len(chosen) > 1) or age_s(rows) < self._step_s:
                member.unmatched_turns = 0
            elif not is_chosen and chosen[0][1]["live"].any():
                member.unmatched_turns += int(np.count_nonzero(rows["live"]))
            if member.is_adrift and not was_adrift:
                names.append(member.name)
        if not names:
            return ()
        summary = (
            f"By {when(mjd)}, the rotations of {messages.listed(names)} could not be matched to "
            f"those of {self.lead}. They are not combined until they can be. Check the clocks, and "
            "that the source is the same."
        )
        pulse = self.combiner.pulse
        return (Fault(pulse, pulse, mjd, mjd, "in doubt", Veto.NONE, summary, mjd),)

    def is_matched(self, name: str) -> bool:
        """Return whether a member's rotations were last matched to another's."""
        return bool(self._group_of(name))

    def _group_of(self, name: str) -> Group:
        return next((group for group in self.groups if name in group), {})

    def snapshot(self) -> Snapshot:
        """Return what a restart needs, as named parts of plain data."""
        return super().snapshot() | {
            **{f"member.{name}": member.snapshot() for name, member in self.members.items()},
            **{f"relay.{name}": relay.snapshot() for name, relay in self._relays.items()},
            **{f"alert.{part}": value for part, value in self.alerter.snapshot().items()},
        }

    def restore(self, snapshot: Snapshot) -> None:
        """Go on from a snapshot, if there is one. Members may have been added or removed."""
        if "network.steps" not in snapshot:
            return
        super().restore(snapshot)
        self.news = [each for each in self.news if each.member in self.members]
        self.alerter.restore({key.removeprefix("alert."): part for key, part in snapshot.items()})
        for name, member in self.members.items():
            if part := snapshot.get(f"member.{name}"):
                member.restore(part)
                self._relays[name].restore(snapshot[f"relay.{name}"])


def _snr_of(dishes: list[Dish]) -> float:
    return math.hypot(*(rows["usual_snr"][-1] for _, rows in dishes if rows["usable"].any()))
