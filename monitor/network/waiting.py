"""Decide how long a live network waits for its members, so that none holds up another.

A step is taken once every member that is awaited has passed it. A member that is `wait_s` behind
the first to pass is no longer awaited, until it has caught up. The caller supplies the clock.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from monitor.network.bulletin import Bulletin
from monitor.network.member import Member
from monitor.network.stage import Network, News
from monitor.records.arrays import DAY_S
from monitor.records.chunks import OBSERVATION_GAP_S
from monitor.records.epoch import UNIX_EPOCH_MJD
from monitor.records.findings import Findings

UNREACHABLE_S = 3.0
"""A member that has not answered for this long is not waited for."""
# A glitch alert waits this long for the other members' pulses, and no longer.
_GLITCH_WAIT_S = 3.0
# No more is asked of a member that has this many rotations and TOAs waiting.
_MOST_WAITING = 16_384
# Data that is dated further ahead of this host's clock has a wrong date.
_FUTURE_S = 2.0
_MOST_STEPS = 64


@dataclass
class Presence:
    heard_s: float
    is_awaited: bool = True
    is_paused: bool = False
    """This is true if the member's stream is silent, and all that it has stored has come."""


class Waiting:
    """This class times a live network's steps.

    Each `now_s` is a time of a monotonic clock, and each `unix_s` one of this host's own.
    """

    def __init__(self, network: Network, wait_s: float, now_s: float) -> None:
        self._network = network
        self._wait_s = wait_s
        self.presence = {name: Presence(now_s) for name in network.members}
        self._catching_up_s = now_s
        """A member that is awaited last said at this time that it had more to send."""
        self._claims: list[tuple[float, News]] = []
        """Each glitch record that waits is listed with the time at which it came."""

    def wants_more(self, name: str) -> bool:
        rows = self._network.members[name].between(self._network.cursor_s, math.inf)
        return len(rows) + sum(news.member == name for news in self._network.news) < _MOST_WAITING

    def receive(self, name: str, bulletin: Bulletin, now_s: float, unix_s: float) -> None:
        network = self._network
        presence = self.presence[name]
        if len(bulletin.rows):
            first_s = bulletin.rows["mjd"].item(0) * DAY_S
            if _is_future(network.cursor_s, unix_s + self._wait_s) and not _is_future(
                bulletin.rows["mjd"].item(-1) * DAY_S, unix_s
            ):
                network.go_back_to(first_s)
        before_s = network.members[name].front_s
        network.receive(name, bulletin, now_s)
        front_s = network.members[name].front_s
        presence.heard_s = now_s
        has_news = len(bulletin.rows) or bulletin.more
        presence.is_paused = bulletin.heartbeat.state == "silent" and not has_news
        presence.is_awaited |= len(bulletin.rows) > 0 and front_s > network.cursor_s - self._wait_s
        # A member that only trickles its backlog is not catching up.
        if bulletin.more and presence.is_awaited and front_s - before_s > self._wait_s:
            self._catching_up_s = now_s

    def advance(self, now_s: float, unix_s: float) -> Iterator[Findings]:
        """Yield the findings of the steps that need wait no longer, and of the news that is due."""
        network = self._network
        yield network.use_late_news()
        for _ in range(_MOST_STEPS):
            if (end_s := network.next_end_s) == math.inf:
                if all(self._is_idle(each, now_s) for each in network.members.values()):
                    yield network.use_news_before(math.inf)
                break
            if not self._may_step(end_s, now_s, unix_s):
                break
            yield network.step(end_s)
        else:
            self._catching_up_s = now_s
        came_s = {id(news): time_s for time_s, news in self._claims}
        claims = [news for news in network.news if news.is_glitch]
        self._claims = [(came_s.get(id(news), now_s), news) for news in claims]
        if any(now_s > max(s, self._catching_up_s) + _GLITCH_WAIT_S for s, _ in self._claims):
            yield network.use_claims()

    def is_reachable(self, name: str, now_s: float) -> bool:
        return now_s < self.presence[name].heard_s + UNREACHABLE_S or not self.wants_more(name)

    def _is_idle(self, member: Member, now_s: float) -> bool:
        return self.presence[member.name].is_paused or not self.is_reachable(member.name, now_s)

    def _may_step(self, end_s: float, now_s: float, unix_s: float) -> bool:
        cursor_s = self._network.cursor_s
        passed_s = {}
        behind = []
        for name, member in self._network.members.items():
            later = member.between(end_s, math.inf)
            if len(later):
                passed_s[name] = later["received_s"].item(0)
            elif member.front_s >= cursor_s and self._is_idle(member, now_s):
                passed_s[name] = member.rows["received_s"].item(-1)
            elif self.is_reachable(name, now_s):
                behind.append(member)
        # Any member may be about to begin a new observation too.
        opens = end_s - cursor_s > OBSERVATION_GAP_S
        awaited = [each for each in behind if opens or self.presence[each.name].is_awaited]
        if not (passed_s and awaited):
            return bool(passed_s)
        if now_s < max(min(passed_s.values()), self._catching_up_s) + self._wait_s:
            return False
        flowing = (each for each in awaited if len(each.rows) and not self._is_idle(each, now_s))
        if any(not _is_future(each.front_s, unix_s) for each in flowing):
            members = (self._network.members[name] for name in passed_s)
            if misdated := [each for each in members if _is_future(each.front_s, unix_s)]:
                for member in misdated:
                    self._network.drop_waiting(member.name)
                return False
        for member in awaited:
            self.presence[member.name].is_awaited = False
        return True


def _is_future(time_s: float, unix_s: float) -> bool:
    return time_s - UNIX_EPOCH_MJD * DAY_S > unix_s + _FUTURE_S
