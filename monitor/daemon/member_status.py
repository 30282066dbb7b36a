"""Describe how each member of a live network stands, for the metrics, the log and the page."""

import logging
import math
import time
from collections import Counter
from collections.abc import Mapping
from typing import Any

from monitor.daemon.metrics import Metrics
from monitor.daemon.state import STATES
from monitor.network.bulletin import JUNK
from monitor.network.member import Member
from monitor.network.stage import Network
from monitor.network.waiting import Waiting
from monitor.records.arrays import DAY_S
from monitor.records.dates import unix_s
from monitor.records.epoch import UNIX_EPOCH

log = logging.getLogger(__name__)

_STATES = (*STATES, "unreachable")
_FATES = ("received", "combined", "late", "misdated")
# Junk and unused rotations count as a trouble for this long after the last of them.
_LATELY_S = 30.0
# Only more unused rotations than this are a trouble. A new visit's first seconds always come late,
# as its daemon is still finding the pulse.
_MANY_LATE = 256
_HOURS = 24


class MemberStatus:
    def __init__(self, network: Network, waiting: Waiting, metrics: Metrics) -> None:
        self._network = network
        self._waiting = waiting
        self._metrics = metrics
        self.description: dict[str, Any] = {}
        """The page shows this description. Like `troubles`, it is only ever replaced whole."""
        self.troubles: dict[str, str] = {}
        """This holds a sentence for each member that needs attention."""
        self._junk: dict[str, tuple[float, str]] = {}
        """This holds when each member last sent junk, and what was wrong with it."""
        self._unused: dict[str, tuple[float, int]] = {}
        """This holds when each member's rotations last went unused, and how many did in a row."""
        self._counted = {name: Counter[str]() for name in network.members}

        gauge = metrics.gauge
        self._state = gauge(
            "member_state", "1 for the state that a member is in.", "member", "state"
        )
        self._matched = gauge("member_matched", "1 while it matches another member.", "member")
        self._offset = gauge("member_offset_seconds", "How late its pulses are dated.", "member")
        self._snr = gauge("member_usual_snr", "The S/N of its median pulse.", "member")
        self._rotations = metrics.counter("member_rotations", "Its rotations.", member=(), fate=())
        self._dropped = metrics.counter("member_junk", "What was dropped.", member=(), reason=())
        for name in network.members:  # Each series starts at 0, so that a first rise shows.
            for reason in JUNK:
                self._dropped.labels(name, reason)

    def count_junk(self, name: str, junk: Mapping[str, int], why: str = "") -> None:
        """Count the dropped parts of a message or, if `why` is given, a whole dropped message."""
        for reason, count in junk.items():
            self._dropped.labels(name, reason).inc(count)
            words = "are of another period" if reason == "pulsar" else "make no sense"
            self._junk[name] = time.monotonic(), why or f"some of its rows {words}"

    def refresh(self, now_s: float, unix_time_s: float) -> None:
        members = self._network.members.values()
        hours = [hour for member in members for hour in member.live_s_by_hour]
        now_hour = math.floor(24 * UNIX_EPOCH.after(unix_time_s).as_mjd())
        # Old recordings that are sent to the members are shown at their own date.
        is_current = not hours or min(abs(hour - now_hour) for hour in hours) < 7 * _HOURS
        last_hour = now_hour if is_current else max(hours)
        day = range(last_hour - _HOURS + 1, last_hour + 1)
        rows = [self._describe(member, day, now_s) for member in members]
        self.description = {"start_s": round(unix_s(day[0] / 24)), "members": rows}

        troubles = {row["name"]: row["trouble"] for row in rows if row["trouble"]}
        for name, trouble in troubles.items() - self.troubles.items():
            # The reason for junk may change with every message, so only the first is logged.
            if name not in self.troubles or name not in self._junk:
                log.warning("%s", trouble)
        for name in self.troubles.keys() - troubles.keys():
            log.info("All is well with %s again.", name)
        self.troubles = troubles

    def _describe(self, member: Member, day: range, now_s: float) -> dict[str, Any]:
        name = member.name
        heartbeat = member.heartbeat
        is_reachable = self._waiting.is_reachable(name, now_s)
        state = heartbeat.state if is_reachable else "unreachable"
        is_sending = state not in ("silent", "unreachable") and len(member.rows) > 0
        is_matched = is_sending and self._network.is_matched(name)
        snr = member.rows["usual_snr"].item(-1) if is_sending else None

        for each in _STATES:
            self._state.labels(name, each).set(each == state)
        self._matched.labels(name).set(is_matched)
        self._offset.labels(name).set(-member.offset_s if is_matched else math.nan)
        self._snr.labels(name).set(snr or math.nan)
        new = member.counts - self._counted[name]
        self._counted[name] = member.counts.copy()
        for fate in _FATES:
            self._rotations.labels(name, fate).inc(new[fate])
        last_s, in_a_row = self._unused.get(name, (-math.inf, 0))
        if unused := new["late"] + new["misdated"]:
            self._unused[name] = now_s, unused + in_a_row * (now_s < last_s + _LATELY_S)
        return {
            "name": name,
            "state": state,
            "reason": heartbeat.reason if is_reachable else "",
            "level": heartbeat.level if is_reachable else "none",
            "snr": snr,
            "is_lead": is_sending and name == self._network.lead,
            "offset_s": -member.offset_s if is_matched else None,
            "hours": [min(member.live_s_by_hour.get(hour, 0.0) * 24 / DAY_S, 1.0) for hour in day],
            "trouble": self._trouble(name, is_reachable, is_sending, now_s),
        }

    def _trouble(self, name: str, is_reachable: bool, is_sending: bool, now_s: float) -> str:
        junk_s, why = self._junk.get(name, (-math.inf, ""))
        unused_s, unused = self._unused.get(name, (-math.inf, 0))
        if now_s < junk_s + _LATELY_S:
            return f"What {name} sends is being dropped: {why}."
        self._junk.pop(name, None)
        if not is_reachable:
            return f"{name} does not answer. Check its daemon, its endpoint and the keys."
        if now_s < unused_s + _LATELY_S and unused > _MANY_LATE:
            return f"The rotations of {name} are late or misdated, and are not used."
        if is_sending and self._network.members[name].is_adrift and name != self._network.lead:
            return f"The rotations of {name} match no other member's, and are not combined."
        return ""
