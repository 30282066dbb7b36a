"""The store as the daemon uses it: written often, and never a reason to stop watching."""

import logging
import math
import shutil
import sqlite3
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from monitor.daemon.metrics import Metrics
from monitor.records.findings import Findings
from monitor.store.writer import Writer

log = logging.getLogger(__name__)

# A crash loses what is not yet committed: at most this much, by the data's time or the clock's.
_COMMIT_INTERVAL_S = 2.0
_RETRY_INTERVAL_S = 2.0
# While the disk is full, five hours of Vela wait in memory. Older rotations are then given up.
_MOST_WAITING_ROTATIONS = 200_000


class Keeper:
    def __init__(
        self, store: Writer, folder: Path, snapshot: Callable[[], dict[str, Any]], metrics: Metrics
    ) -> None:
        self.failing = False
        self._store, self._snapshot, self._metrics = store, snapshot, metrics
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
        """An alert is on disk when this returns, unless the disk refuses it."""
        self._store.add(findings)
        self._waiting_s += float(findings.verdicts["period_s"].sum())
        self._due_s = min(self._due_s, time.monotonic() + _COMMIT_INTERVAL_S)
        due = findings.events or self._waiting_s >= _COMMIT_INTERVAL_S
        if findings.alerts or (due and not self.failing):
            self.commit()

    def tick(self) -> None:
        if time.monotonic() >= self._due_s:
            self.commit()

    def commit(self) -> None:
        try:
            self._store.commit(self._snapshot())
        except sqlite3.Error as error:
            if not self.failing:
                log.error("the store cannot be written (%s); watching goes on", error)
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
