"""Carry out the requests that `ack` and `exclude` leave for a running daemon."""

import logging
import threading
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from pathlib import Path
from typing import Any

from monitor.archive.rework import NOT_IN_A_NETWORK, Rework
from monitor.daemon.recorder import Recorder
from monitor.errors import InputError
from monitor.pipeline import Pipeline
from monitor.records.acts import Act, unacknowledged
from monitor.records.findings import Findings
from monitor.store import requests
from monitor.store.errors import OUR_BUG
from monitor.store.reader import open_own_results

log = logging.getLogger(__name__)


class Desk:
    """The desk turns each request into a stored act.

    Other threads may read `acts` and `unacknowledged`, which are only ever replaced whole.
    """

    def __init__(
        self,
        pipeline: Pipeline | None,
        recorder: Recorder,
        store_and_notify: Callable[[Findings], None],
    ) -> None:
        """Open the desk. A network gives no pipeline, and its desk refuses exclusions."""
        self._pipeline = pipeline
        self._recorder = recorder
        self._store_and_notify = store_and_notify
        self.acts = recorder.store.acts
        self.unacknowledged = unacknowledged(recorder.store.glitches.values(), self.acts)
        self._done: set[Path] = set()
        """These requests have been dealt with, even if their files could not be removed."""
        self._under_way: tuple[Path, Future[Rework]] | None = None

    def tick(self, is_paused: bool) -> None:
        """Deal with each request. Exclusions go one at a time, and hold up nothing else."""
        waiting = requests.waiting_requests(self._recorder.folder)
        if self._under_way and self._under_way[0] not in waiting:  # The request was withdrawn.
            self._under_way = None
        for request in waiting:
            try:
                if request not in self._done and self._advance(request, is_paused):
                    self._close(request)
            except InputError as error:
                self._close(request, str(error))
            except Exception as error:  # No request may end the watch, now or at each restart.
                log.exception("%s could not be done", request.name)
                self._close(request, f"the daemon failed at it ({error!r}); {OUR_BUG}")
        store = self._recorder.store
        self.acts = store.acts
        self.unacknowledged = unacknowledged(store.glitches.values(), self.acts)

    def _advance(self, request: Path, is_paused: bool) -> bool:
        """Move a request on by one step, and return whether its act is on disk."""
        act = requests.act_in(request)
        recorder = self._recorder
        is_new = all(each.id != act.id for each in recorder.store.acts)
        if is_new and act.kind == "ack":
            recorder.store.add_act(act)
            log.info("%s", act)
        elif is_new and not self._advance_rework(request, act, is_paused):
            return False
        return not recorder.trouble and recorder.commit()

    def _advance_rework(self, request: Path, act: Act, is_paused: bool) -> bool:
        """Start the rerun for an exclusion, or apply it once it is ready.

        Return whether it has been applied.
        """
        recorder = self._recorder
        if not self._pipeline:
            raise InputError(NOT_IN_A_NETWORK)
        if self._under_way and not (self._under_way[0] == request and self._under_way[1].done()):
            return False
        if recorder.trouble or not recorder.commit():  # The rerun must see every rotation.
            return False
        if not self._under_way:
            self._under_way = request, self._begin(act, self._pipeline.snapshot())
            return False
        future = self._under_way[1]
        self._under_way = None
        with open_own_results(recorder.folder) as results:
            done = future.result().finish(
                results, recorder.store, self._pipeline.snapshot(), is_paused
            )
        self._pipeline.restore(done.parts)
        recorder.store.add_act(replace(act, outcome=done.outcome))
        log.info("%s %s", act, done.outcome)
        self._store_and_notify(done.findings)
        return True

    def _begin(self, act: Act, live: dict[str, Any]) -> Future[Rework]:
        """Start the rerun in a daemon thread. An executor's thread would hold up the exit."""
        future: Future[Rework] = Future()
        origin = self._recorder.outbox.origin

        def work() -> None:
            try:
                with open_own_results(self._recorder.folder) as results:
                    rework = Rework(results, act, origin.settings, live, origin.is_drill)
                    rework.catch_up(results)
                future.set_result(rework)
            except Exception as error:
                future.set_exception(error)

        threading.Thread(target=work, name="rework", daemon=True).start()
        return future

    def _close(self, request: Path, refusal: str = "") -> None:
        if refusal:
            log.warning("a request was refused: %s", refusal)
        requests.close(request, refusal)
        self._done.add(request)
