"""Store, then tell: the store is written often, and is never a reason to stop doing either."""

import logging
import math
import shutil
import sqlite3
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from monitor.daemon.follow_up import FollowUps
from monitor.daemon.metrics import Metrics
from monitor.notify.outbox import Outbox
from monitor.records.arrays import DAY_S
from monitor.records.findings import Findings
from monitor.settings.storage import StorageSettings
from monitor.store.writer import Writer

log = logging.getLogger(__name__)

# A crash loses what is not yet committed: at most this much, by the data's time or the clock's.
_COMMIT_INTERVAL_S = 2.0
_RETRY_INTERVAL_S = 2.0
# While the disk is full, five hours of Vela wait in memory. Older rotations are then given up.
_MOST_WAITING_ROTATIONS = 200_000
# What a slow channel has not taken by then is sent after the next start.
_LAST_DELIVERIES_S = 2.0


class Keeper:
    def __init__(
        self,
        store: Writer,
        folder: Path,
        settings: StorageSettings,
        snapshot: Callable[[], dict[str, Any]],
        outbox: Outbox,
        follow_ups: FollowUps,
        metrics: Metrics,
    ) -> None:
        self.failing = False
        self._store, self._snapshot, self._outbox, self._metrics = store, snapshot, outbox, metrics
        self._follow_ups = follow_ups
        self._keep_s = settings.keep_pulses_days and settings.keep_pulses_days * DAY_S
        self._waiting_s, self._due_s = 0.0, math.inf
        self._errors = metrics.counter("store_errors", "Writes to the store that failed.")
        metrics.gauge("store_failing", "1 while the store cannot be written.").set_function(
            lambda: self.failing
        )
        metrics.gauge("store_size_bytes", "The size of the results folder.").set_function(
            lambda: _measured(lambda: sum(path.stat().st_size for path in folder.iterdir()))
        )
        metrics.gauge("disk_free_bytes", "The room left beside the store.").set_function(
            lambda: _measured(lambda: shutil.disk_usage(folder).free)
        )

    def keep(self, findings: Findings) -> None:
        """An alert is on disk before it is sent, unless the disk refuses it."""
        self._store.add(findings)
        self._outbox.address(findings.alerts)
        self._waiting_s += float(findings.verdicts["period_s"].sum())
        self._due_s = min(self._due_s, time.monotonic() + _COMMIT_INTERVAL_S)
        due = findings.events or self._waiting_s >= _COMMIT_INTERVAL_S
        if findings.alerts or (due and not self.failing):
            self._commit()
        self._outbox.release()
        self._follow_ups.offer(findings.events)

    def call_simulated(self, simulated: bool) -> None:
        """Notices follow what the stream says now. The store remembers that it ever said so."""
        self._outbox.origin = replace(self._outbox.origin, simulated=simulated)
        if simulated:
            self._store.mark_simulated()

    def tick(self) -> None:
        for follow_up in self._follow_ups.finished():
            self._store.add_follow_up(follow_up)
            self._due_s = self._due_s if self.failing else 0.0
        if (self._outbox.settle() and not self.failing) or time.monotonic() >= self._due_s:
            self._commit()

    def finish(self) -> None:
        self._commit()
        self._outbox.drain(_LAST_DELIVERIES_S, tries=1)
        if self._outbox.settle():
            self._commit()
        if self.failing:
            log.error("the store still cannot be written; what waited for it is lost")

    def _commit(self) -> None:
        try:
            self._store.commit(self._snapshot(), self._keep_s)
        except sqlite3.Error as error:
            if not self.failing:
                log.error("the store cannot be written (%s); watching and alerts go on", error)
            self._errors.inc()
            self._metrics.count_lost("store", self._store.shed(_MOST_WAITING_ROTATIONS))
            self.failing, self._due_s = True, time.monotonic() + _RETRY_INTERVAL_S
        else:
            if self.failing:
                log.info("The store can be written again.")
            self.failing, self._waiting_s, self._due_s = False, 0.0, math.inf


def _measured(size_bytes: Callable[[], int]) -> float:
    try:
        return size_bytes()
    except OSError:
        return math.nan
