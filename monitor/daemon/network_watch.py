"""Run a live network's loop: ask the members, combine their answers, store, and then tell."""

import logging
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import zmq

from monitor.daemon.member_status import MemberStatus
from monitor.daemon.metrics import Metrics
from monitor.daemon.recorder import Recorder
from monitor.daemon.state import Condition, condition_of
from monitor.daemon.watch import Listener, Watch
from monitor.errors import Rejected
from monitor.network.bulletin import Bulletin, decode
from monitor.network.stage import Network
from monitor.network.waiting import Waiting
from monitor.records.arrays import DAY_S
from monitor.records.findings import Findings, merge
from monitor.records.sources import names_same_pulsar
from monitor.records.timing import GlitchLimit
from monitor.timing.upper_limit import LOOK_S
from monitor.zeromq.members import Link

log = logging.getLogger(__name__)

# Each member is asked this often, unless it has more to send.
_ASK_INTERVAL_S = 0.25
_TURN_S = 0.1
_TICK_S = 0.5


class NetworkWatch(Watch):
    def __init__(
        self,
        network: Network,
        links: Mapping[str, Link],
        recorder: Recorder,
        metrics: Metrics,
        listeners: Sequence[Listener],
    ) -> None:
        super().__init__(recorder, metrics, listeners, network)
        self._network = network
        self._links = links
        self.ticked_at_s = time.monotonic()
        self._waiting = Waiting(network, self.origin.settings.network.wait_s, self.ticked_at_s)
        self._members = MemberStatus(network, self._waiting, metrics)
        self._ask_at_s = dict.fromkeys(links, 0.0)
        self._advance_at_s = 0.0
        self._stepped_at_s = -math.inf
        self._compares_nights = True
        self._tick()

    @property
    def is_level(self) -> bool:
        """Return whether every member has paused, and all that the members sent has been used."""
        is_paused = all(each.is_paused for each in self._waiting.presence.values())
        return is_paused and self._network.next_end_s == math.inf and not self._network.news

    def describe(self) -> dict[str, Any]:
        return {
            "compares_nights": self._compares_nights,
            "captures": [],
            "capture_notes": [],
            "waterfall": None,
            "network": self._members.description,
        }

    def run(self, should_stop: Callable[[], bool]) -> None:
        while not should_stop():
            has_more = self._exchange()
            now_s = time.monotonic()
            if has_more or now_s >= self._advance_at_s:
                found = merge(list(self._waiting.advance(now_s, time.time())))
                self._advance_at_s = now_s + (0.0 if len(found.verdicts) else _TURN_S)
                self._record(found)
            if now_s >= self.ticked_at_s + _TICK_S:
                self._tick()
        self.recorder.finish()
        self._tick()

    def _exchange(self) -> bool:
        """Ask the members that are due, and read their answers. Return whether any has more."""
        now_s = time.monotonic()
        for name, link in self._links.items():
            is_due = now_s >= self._ask_at_s[name] and link.is_free(now_s)
            if is_due and self._waiting.wants_more(name):
                link.ask(self._network.members[name].bookmark.model_dump_json().encode(), now_s)
        sockets = [(link.socket, zmq.POLLIN) for link in self._links.values()]
        timeout_ms = math.ceil(1000 * max(self._advance_at_s - now_s, 0))
        ready = dict(zmq.zmq_poll(sockets, timeout_ms))
        answers = {
            name: link.answer() for name, link in self._links.items() if link.socket in ready
        }
        return (
            sum(self._read_answer(name, frames) for name, frames in answers.items() if frames) > 0
        )

    def _read_answer(self, name: str, frames: list[bytes]) -> bool:
        """Read one member's answer, and return whether the member has more to send."""
        now_s = time.monotonic()
        self._ask_at_s[name] = now_s + _ASK_INTERVAL_S
        self._metrics.messages.inc()
        try:
            bulletin = self._decode(frames)
        except Rejected as error:
            self._members.count_junk(name, {error.reason: 1}, str(error))
            return False
        self._members.count_junk(name, bulletin.junk)
        # A member that says it has more, and never moves on, must not keep us busy.
        has_more = bulletin.more and bulletin.next != self._network.members[name].bookmark
        self._waiting.receive(name, bulletin, now_s, time.time())
        if has_more and not bulletin.junk:
            self._ask_at_s[name] = now_s
        return has_more

    def _decode(self, frames: list[bytes]) -> Bulletin:
        pulsar = self.origin.settings.pulsar
        bulletin = decode(frames, pulsar.period)
        heartbeat = bulletin.heartbeat
        if heartbeat.simulated and not self.origin.simulated:
            raise Rejected("drill", "its data is simulated")
        if names_same_pulsar(heartbeat.pulsar, pulsar.name) is False:
            raise Rejected("pulsar", f"it watches {heartbeat.pulsar[:40]!r}, not {pulsar.name}")
        return bulletin

    def _record(self, findings: Findings) -> None:
        self.store_and_notify(findings)
        if len(findings.verdicts):
            self._stepped_at_s = time.monotonic()
            self._metrics.show_data_time(findings.verdicts["mjd"].item(-1))
        for toa in findings.toas:
            self._compares_nights = toa.reference != "telescope"
            self._metrics.frequency.set(toa.frequency_hz)
            if toa.glitch_limit:
                tested_mjd = toa.mjd_day + (toa.seconds - LOOK_S) / DAY_S
                self.glitch_limit = GlitchLimit(toa.glitch_limit, tested_mjd)

    def _tick(self) -> None:
        self.ticked_at_s = time.monotonic()
        self._do_periodic_work(is_paused=False)
        self._members.refresh(self.ticked_at_s, time.time())
        self.alert_status = self._network.alert_status()
        settings = self.origin.settings
        idle_s = settings.ingest.idle_s + settings.network.wait_s + 4 * settings.pulsar.period
        is_flowing = self.ticked_at_s < self._stepped_at_s + idle_s
        condition = condition_of(self.recent, is_flowing, self.alert_status.learning)
        self._show(condition if is_flowing else replace(condition, reason="no member is watching"))

    def _show(self, condition: Condition) -> None:
        if condition.state != self.condition.state:
            log.info("Now %s.", condition)
            if condition.state == "silent":
                self.recorder.end_visit()
        self.condition = condition
        self.mismatches = self._members.troubles
        usual_snr = self.sensitivity.usual_snr if self.sensitivity else 0.0
        self._metrics.show_state(condition, usual_snr, self.sensitivity)
        self._metrics.show_alerts(self.alert_status, self.glitch_limit)
        self._metrics.compares_nights.set(self._compares_nights)
