"""Decide which of a channel's notices is tried next, and when.

The notices that wait are tried in rounds, the most urgent first, with a growing rest between
rounds. A notice that fails is passed over until the next round. A new one waits a second at most
for those before it, and is then sent beside them. The close of an incident waits for its other
notices.
"""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from monitor.notify.channels.transport import Transport, Undelivered, Unreachable, Unwanted
from monitor.notify.notice import level_of, made_s
from monitor.records.alerts import Level
from monitor.store.rows import Delivery

log = logging.getLogger(__name__)

_FIRST_REST_S = 0.5
_LONGEST_REST_S = 30.0
_PATIENCE_S = 1.0
_MOST_AT_ONCE = 8
_TEND_INTERVAL_S = 0.2

Observer = Callable[[str, float | None], None]
"""An observer gets each try's channel, and the seconds that its notice waited or None on failure.
"""


def attempt(transport: Transport, delivery: Delivery) -> Undelivered | None:
    """Try to send a notice once, and return the failure if there is one."""
    try:
        transport.send(delivery)
    except Undelivered as error:
        return error
    # A library's unexpected error must neither end the thread nor be quoted.
    except Exception as error:
        return Undelivered(f"it could not be sent ({type(error).__name__})")
    return None


@dataclass(eq=False)
class _Waiting:
    delivery: Delivery
    posted_s: float
    under_way: bool = False
    had_its_turn: bool = False
    failures: int = 0
    is_wanted: bool = True

    @property
    def incident(self) -> dict[str, Any]:
        """Return the notice's incident, which is empty in a channel for programs."""
        return dict(self.delivery.notice.get("incident", {}))

    @property
    def closes(self) -> bool:
        return self.incident.get("step") == "close"


class Dispatcher:
    """A dispatcher sends one channel's notices from its own threads, and retries until they go."""

    def __init__(self, name: str, transport: Transport, observe: Observer) -> None:
        self.name = name
        self.transport = transport
        self._observe = observe
        self._waiting: list[_Waiting] = []
        """The most urgent comes first.

        The list is replaced whole, so that any thread may read it.
        """
        self._changed = threading.Condition()
        self._stopped = False
        self._rest_s = _FIRST_REST_S
        self._next_round_s = math.inf
        self._paused_until_s = -math.inf
        self._last_first_try_s = -math.inf
        self._has_recovered = False
        self._logged = ""
        self._thread = threading.Thread(target=self._run, name=f"notify {name}", daemon=True)
        self._thread.start()

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    @property
    def trouble(self) -> str:
        """Return why the most urgent failed notice failed, or an empty string."""
        return next((w.delivery.trouble for w in self._waiting if w.failures and w.is_wanted), "")

    @property
    def oldest_s(self) -> float:
        """Return the age of the oldest waiting notice, across restarts, or 0 if there is none."""
        ages_s = [time.time() - made_s(w.delivery.notice) for w in self._waiting if w.is_wanted]
        return max([0.0, *ages_s])

    def has_tried(self, times: int) -> bool:
        """Return whether every notice that still waits has failed at least this many times."""
        return all(each.failures >= times for each in self._waiting)

    def post(self, deliveries: Iterable[Delivery]) -> None:
        """Queue notices, and cut any rest short, since fresh news is worth a try at once."""
        if new := [_Waiting(delivery, time.monotonic()) for delivery in deliveries]:
            with self._changed:
                self._waiting = _by_urgency(self._waiting + new)
                self._begin_round()
                self._changed.notify()

    def stop(self) -> None:
        """Stop sending. A try that is under way is abandoned, but its notice stays in the store."""
        with self._changed:
            self._stopped = True
            self._changed.notify()
        self._thread.join()

    def _run(self) -> None:
        while not self._stopped:
            worth_trying = False
            with suppress(Exception):  # If the error matters, the next try will fail and report it.
                worth_trying = self.transport.tend()
            with self._changed:
                now_s = time.monotonic()
                if worth_trying or now_s >= self._next_round_s:
                    self._begin_round()
                if not self._stopped and (chosen := self._choose(now_s)):
                    chosen.under_way = chosen.had_its_turn = True
                    self._last_first_try_s = self._last_first_try_s if chosen.failures else now_s
                    threading.Thread(target=self._try, args=(chosen,), daemon=True).start()
                self._changed.wait(0 if self._stopped else _TEND_INTERVAL_S)

    def _begin_round(self) -> None:
        self._next_round_s = math.inf
        for each in self._waiting:
            each.had_its_turn = each.under_way

    def _end_round(self, now_s: float) -> None:
        self._has_recovered = False
        if self._waiting:
            self._next_round_s = max(now_s + self._rest_s, self._paused_until_s)
            self._rest_s = min(2 * self._rest_s, _LONGEST_REST_S)

    def _choose(self, now_s: float) -> _Waiting | None:
        held = self._closes_behind(
            w for w in self._waiting if w.under_way or not w.delivery.reached
        )
        due = [each for each in self._waiting if not each.had_its_turn and each not in held]
        busy = sum(each.under_way for each in self._waiting)
        if now_s < self._paused_until_s or busy >= _MOST_AT_ONCE:
            return None
        if new := next((each for each in due if not each.failures), None):
            since_s = max(new.posted_s, self._last_first_try_s, self._paused_until_s)
            if now_s >= since_s + _PATIENCE_S:
                return new
        return due[0] if due and not busy else None

    def _closes_behind(self, earlier: Iterable[_Waiting]) -> list[_Waiting]:
        """Return the notices that close the incidents of `earlier`, and must not overtake them."""
        keys = {each.incident["key"] for each in earlier if each.incident and not each.closes}
        return [each for each in self._waiting if each.closes and each.incident["key"] in keys]

    def _try(self, chosen: _Waiting) -> None:
        failure = attempt(self.transport, chosen.delivery)
        with self._changed:
            chosen.under_way = False
            now_s = time.monotonic()
            if failure:
                self._note(failure, chosen, now_s)
            else:
                chosen.delivery.sent_s = time.time()
                chosen.delivery.trouble = ""
                self._waiting = [each for each in self._waiting if each is not chosen]
                self._rest_s = _FIRST_REST_S
                if chosen.failures and not self._has_recovered:
                    self._has_recovered = True
                    self._begin_round()  # The receiver is back, and the most urgent still waits.
            if all(w.had_its_turn and not w.under_way for w in self._waiting):
                self._end_round(now_s)
            self._observe(self.name, None if failure else now_s - chosen.posted_s)
            self._log_change()
            self._changed.notify()

    def _note(self, failure: Undelivered, chosen: _Waiting, now_s: float) -> None:
        failed = [chosen]
        if isinstance(failure, Unreachable):
            failed += [each for each in self._waiting if not each.had_its_turn]
            self._paused_until_s = max(self._paused_until_s, now_s + failure.wait_s)
        elif not chosen.delivery.reached:
            failed += [each for each in self._closes_behind([chosen]) if not each.had_its_turn]
        for each in failed:
            each.had_its_turn = True
            each.failures += 1
            each.delivery.trouble = str(failure)
            each.is_wanted = not isinstance(failure, Unwanted)

    def _log_change(self) -> None:
        if (trouble := self.trouble) and trouble != self._logged:
            log.warning("channel %s: %s; its alerts wait in the outbox", self.name, trouble)
        elif self._logged and not trouble:
            log.info("Channel %s works again.", self.name)
        self._logged = trouble


def _by_urgency(waiting: list[_Waiting]) -> list[_Waiting]:
    """Sort real alerts before tests, open before closed, and then the highest and newest first.

    The records of one alert stay in order, so that the last to arrive says how it stands.
    """
    waiting = sorted(waiting, key=lambda each: each.delivery.notice["record_number"])
    latest = {each.delivery.notice["id"]: each.delivery.notice for each in waiting}

    def urgency(each: _Waiting) -> tuple[bool, bool, Level, float]:
        last = latest[each.delivery.notice["id"]]
        return last["alert_tense"] != "test", last["state"] == "open", level_of(last), made_s(last)

    return sorted(waiting, key=urgency, reverse=True)
