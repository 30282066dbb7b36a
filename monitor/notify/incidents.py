"""Choose the records that a person needs, and the incident to which each belongs.

An incident is a run of alerts that overlap, such as a warning and the glitch that follows it. It
closes with the last of them. News that comes after that is an incident of one message.
"""

import hashlib
import math
from collections.abc import Iterable, Mapping, Set
from typing import Literal, TypedDict

from monitor.notify.notice import Notice, level_of
from monitor.records.arrays import DAY_S

# An estimate is plainly wrong once it is out by this many errors, and by enough to matter. An open
# glitch's size moves by a few percent as the pulsar recovers, and its end gives the final value.
_WRONG_SIGMA = 4.0
_WRONG_SIZE_FRACTION = 0.1
_WRONG_EPOCH_S = 600.0


class Incident(TypedDict):
    """The `incident` of a notice says how things stand once that notice has been read."""

    key: str
    number: int
    """This counts the incident's messages, including this one."""
    step: Literal["raise", "update", "lower", "close"]
    """Only a `raise` should wake anyone."""
    level: str
    """This is the highest level among the open alerts, or `none`."""
    alerts: dict[str, dict[str, str]]
    """This holds the `level` and `state` of each of the incident's alerts, by id."""


class Incidents:
    """This class keeps one channel's incidents.

    All that it knows can be restored from the store.
    """

    def __init__(self, every_record: bool) -> None:
        self._every_record = every_record
        self._last_given: dict[str, Notice] = {}
        """This holds the last notice of each alert that the channel was given."""
        self._open: Incident | None = None
        self._members: dict[str, Notice] = {}
        """This holds the last record of each alert in the open incident, whether given or not."""

    def restore(self, given: Iterable[Notice], latest: Mapping[str, Notice]) -> None:
        """Restore from all the channel's notices, in order, and from each alert's last record.

        A notice that an earlier release left is given its `incident` here.
        """
        for notice in given:
            self._join(notice)
            notice.setdefault("incident", self._incident_of(notice))
            self._remember(notice)
        self._members = {name: latest[name] for name in self._members if name in latest}

    def hear(self, notice: Notice, retracted: Set[str] = frozenset()) -> Notice | None:
        """Note an alert's next record, and return the notice, if any, that the channel is owed.

        The alerts in `retracted` are being retracted with it, and so are not said to stand.
        """
        self._join(notice)
        if notice["id"] in self._members and not _open_among(self._members):
            notice = self._last_word(notice)
        elif not (self._every_record or _is_news(self._last_given.get(notice["id"]), notice)):
            return None
        incident = self._incident_of(notice)
        for name in retracted & incident["alerts"].keys() - {notice["id"]}:
            incident["alerts"][name]["state"] = "retracted"
        notice = notice | {"incident": incident}
        self._remember(notice)
        return notice

    def _join(self, notice: Notice) -> None:
        is_member = notice["id"] in self._members
        if notice["state"] == "open" and not is_member and not _open_among(self._members):
            self._open = None
            self._members = {}
        if notice["state"] == "open" or is_member:
            self._members[notice["id"]] = notice

    def _remember(self, notice: Notice) -> None:
        self._last_given[notice["id"]] = notice
        incident = notice["incident"]
        if incident["step"] != "close":
            self._open = incident
        elif self._open and self._open["key"] == incident["key"]:
            self._open = None
            self._members = {}

    def _last_word(self, notice: Notice) -> Notice:
        """Choose the record that closes the incident: a retraction, or the highest alert's end."""
        unreported = [
            each
            for name, each in self._members.items()
            if each["state"] == "ended" and self._last_given[name]["state"] == "open"
        ]
        if notice["state"] == "retracted":
            return notice
        highest = max([notice, *unreported], key=level_of)
        return highest | {"alert_datetime": notice["alert_datetime"]}

    def _incident_of(self, notice: Notice) -> Incident:
        is_member = notice["id"] in self._members
        members = self._members if is_member else {notice["id"]: notice}
        before = self._open if is_member else None
        highest = max(_open_among(members), key=level_of, default={"level": "none"})
        earlier = self._last_given.get(notice["id"]) if before else None
        is_higher = not earlier or level_of(notice) > level_of(earlier)
        has_risen = notice["state"] == "open" and is_higher
        step: Literal["raise", "update", "lower", "close"] = "update"
        if not level_of(highest):
            step = "close"
        elif has_risen and level_of(notice) == level_of(highest):
            step = "raise"
        elif before and level_of(highest) < level_of(before):
            step = "lower"
        return Incident(
            key=before["key"] if before else _key_of(notice),
            number=before["number"] + 1 if before else 1,
            step=step,
            level=highest["level"],
            alerts={
                name: {"level": each["level"], "state": each["state"]}
                for name, each in members.items()
            },
        )


def _open_among(notices: Mapping[str, Notice]) -> list[Notice]:
    return [each for each in notices.values() if each["state"] == "open"]


def _key_of(first: Notice) -> str:
    """Make an incident's key. An id alone comes again at another telescope, or in another drill."""
    unique = first.get("mission"), first["pulsar"], first["alert_datetime"]
    return f"{first['id']}-{hashlib.sha256(repr(unique).encode()).hexdigest()[:8]}"


def _is_news(earlier: Notice | None, now: Notice) -> bool:
    """Return whether a person who has an earlier record of an alert needs this later one."""
    if not earlier or now["state"] == "retracted":
        return True
    if now["state"] == "open":
        is_confirmed = now.get("clock_step_ruled_out") and not earlier.get("clock_step_ruled_out")
        if is_confirmed or now["level"] != earlier["level"]:
            return True
    if "delta_nu_over_nu" not in earlier.keys() & now.keys():
        return False
    return _is_size_wrong(earlier, now) or _is_epoch_wrong(earlier, now)


def _is_size_wrong(earlier: Notice, now: Notice) -> bool:
    is_final = earlier["state"] == "ended"
    if is_final and "aliases" in earlier and "aliases" not in now:
        return True  # The alert's last message promised a correction once the size was decided.
    error = math.hypot(*(each.get("delta_nu_over_nu_error", 0) for each in (earlier, now)))
    slack = 0 if is_final else _WRONG_SIZE_FRACTION * abs(earlier["delta_nu_over_nu"])
    moved = abs(now["delta_nu_over_nu"] - earlier["delta_nu_over_nu"])
    return bool(moved > max(_WRONG_SIGMA * error, slack))


def _is_epoch_wrong(earlier: Notice, now: Notice) -> bool:
    error_s = math.hypot(*(each.get("trigger_time_error", 0) for each in (earlier, now)))
    moved_s = abs(now["trigger_mjd"] - earlier["trigger_mjd"]) * DAY_S
    return bool(moved_s > max(_WRONG_SIGMA * error_s, _WRONG_EPOCH_S))
