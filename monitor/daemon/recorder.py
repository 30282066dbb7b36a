"""Store findings, and then tell of them. A failing store stops neither watching nor alerts."""

import logging
import math
import sqlite3
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from monitor.daemon.metrics import Metrics
from monitor.daemon.solver import Solver
from monitor.errors import InputError
from monitor.fitting.follow_up import FollowUps
from monitor.notify.notice import Origin
from monitor.notify.outbox import Outbox, drain
from monitor.notify.triggers import Triggers
from monitor.records.arrays import DAY_S
from monitor.records.chunks import Band
from monitor.records.findings import Findings
from monitor.store.errors import OUR_BUG, cause_of
from monitor.store.held_file import dated
from monitor.store.lasting import SETTLE_S, LastingStore

log = logging.getLogger(__name__)

# A crash loses what is not yet committed: at most this much, by the data's time or the clock's.
_COMMIT_INTERVAL_S = 2.0
_RETRY_INTERVAL_S = 2.0
# While the store fails, five hours of Vela wait in memory. Older rotations are then given up.
_MOST_WAITING_ROTATIONS = 200_000
# A stop waits this long for slow channels. What is left is sent after the next start.
_LAST_DELIVERIES_S = 2.0


class Recorder:
    def __init__(
        self,
        store: LastingStore,
        outbox: Outbox,
        follow_ups: FollowUps,
        solver: Solver,
        metrics: Metrics,
    ) -> None:
        self.store = store
        self.folder = store.folder
        self.outbox = outbox
        self.snapshot: Callable[[], dict[str, Any]] = dict
        """This function returns the snapshot that is committed with the findings."""
        self.trouble = ""
        """This says why the store cannot be written, and is empty if it can."""
        self._follow_ups = follow_ups
        self._metrics = metrics
        self._solver = solver
        self._triggers = Triggers(outbox.origin, outbox.dispatchers, metrics.count_triggers)
        keep_days = outbox.origin.settings.storage.keep_pulses_days
        self._keep_s = keep_days and keep_days * DAY_S
        self._waiting_s = 0.0
        self._due_s = math.inf

    def keep(self, findings: Findings, origin: Origin, band: Band | None = None) -> None:
        """Store findings, and then send their notices and triggers.

        An alert or an event is on disk before it is sent, unless the store refuses it.
        """
        self.store.add(findings)
        self.outbox.address(findings.alerts, origin)
        self._waiting_s += float(findings.verdicts["period_s"].sum())
        self._due_s = min(self._due_s, time.monotonic() + _COMMIT_INTERVAL_S)
        due = findings.events or self._waiting_s >= _COMMIT_INTERVAL_S
        if findings.alerts or (due and not self.trouble):
            self.commit()
        self.outbox.release()
        if findings.events:
            self._triggers.send(findings, band)
        self._follow_ups.offer(findings.events)
        if findings.faults or any(a.spin_up and a.state != "open" for a in findings.alerts):
            self._solver.wake(urgent=True)
        elif findings.opens or any(each.type == "initial" for each in findings.alerts):
            self._solver.wake()

    def end_visit(self) -> None:
        """Commit what waits when the stream pauses, so that a glitch can be solved with it."""
        if not self.trouble:
            self.commit()
        self._solver.wake()

    def note(self, part: str, value: object) -> None:
        self.store.note(part, value)
        self._due_s = self._due_s if self.trouble else 0.0

    def tick(self) -> None:
        for follow_up in self._follow_ups.finished():
            self._metrics.follow_ups.labels(follow_up.outcome).inc()
            self.store.add_follow_up(follow_up)
            self._due_s = self._due_s if self.trouble else 0.0
        has_news = self.outbox.settle() or self.store.is_displaced()
        if (has_news and not self.trouble) or time.monotonic() >= self._due_s:
            self.commit()

    def finish(self) -> None:
        """Commit for the last time, and give the channels a moment to send what they hold."""
        is_stored = self.commit()
        drain(self.outbox.dispatchers, _LAST_DELIVERIES_S, tries=1)
        self._triggers.drain(_LAST_DELIVERIES_S)
        if self.outbox.settle():
            is_stored = self.commit()
        if self.store.is_displaced():
            time.sleep(SETTLE_S)
            is_stored = self.commit()
        if self.store.is_displaced() and not self.outbox.origin.is_drill:
            with suppress(InputError):
                self.store.move_to(dated(self.folder / "unsaved"))
                is_stored = self.commit()
        if not is_stored:
            log.error("the store still cannot be written; what waited for it is lost")

    def commit(self) -> bool:
        """Write what waits to the store, and return whether nothing waits any more."""
        try:
            refusals = self.store.save(self.snapshot(), self._keep_s)
        except (InputError, sqlite3.Error) as error:
            self._metrics.lost.labels("store").inc(self.store.shed(_MOST_WAITING_ROTATIONS))
            self._report(cause_of(error, self.folder))
            return False
        self._waiting_s = 0.0
        if refusals:
            self._report(f"a row was refused and is left out: {refusals[0]}; {OUR_BUG}")
            return True
        if self.trouble:
            log.info("The store can be written again.")
        self.trouble = ""
        self._due_s = math.inf
        return True

    def _report(self, trouble: str) -> None:
        if trouble != self.trouble:
            log.error("the store cannot be written (%s); watching and alerts go on", trouble)
        self._metrics.store_errors.inc()
        self.trouble = trouble
        self._due_s = time.monotonic() + _RETRY_INTERVAL_S
