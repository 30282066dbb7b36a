"""Carry out acts in a store that no daemon holds. Their notices wait for the next start."""

import logging
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from monitor.archive.rework import Rework
from monitor.daemon.recovery import place_rows, recover
from monitor.ephemeris.spin_parameters import frame_for
from monitor.errors import InputError
from monitor.notify.notice import Origin, expected_page_url
from monitor.notify.outbox import Outbox
from monitor.pipeline import Pipeline
from monitor.records.acts import Act
from monitor.records.findings import Findings
from monitor.records.timing import Frame
from monitor.settings.schema import Settings
from monitor.store import requests, schema
from monitor.store.errors import explained
from monitor.store.migration import format_of, upgrade
from monitor.store.reader import open_own_results
from monitor.store.writer import Writer, locked
from monitor.vetoes.rules import Veto

log = logging.getLogger(__name__)


class StoppedStore:
    """This class amends a store whose folder the caller has locked."""

    def __init__(self, folder: Path, store: Writer) -> None:
        self._folder = folder
        self._store = store
        with open_own_results(folder) as results:
            run = results.last_run()
        self._settings = Settings.model_validate(run["settings"])
        self._is_daemons = run["command"] == "run"
        self._is_drill = self._is_daemons and folder.resolve().name == schema.DRILL_FOLDER
        self._simulated = bool(run["simulated"])

    def serve(self) -> None:
        """Do the requests that wait, in their order."""
        for request in requests.waiting_requests(self._folder):
            try:
                act = requests.act_in(request)
                if all(each.id != act.id for each in self._store.acts):
                    self.do(act, is_new=True)
            except InputError as error:
                requests.close(request, str(error))
            else:
                requests.close(request)

    def do(self, act: Act, is_new: bool) -> None:
        """Carry out an act, and store the act itself unless it is an exclusion that is not new."""
        if act.kind == "ack":
            self._store.add_act(act)
            self._store.commit()
            return
        live = self._mended_snapshot()
        with open_own_results(self._folder) as results:
            rework = Rework(results, act, self._settings, live, self._is_drill)
            done = rework.finish(results, self._store, live, is_paused=True)
        if is_new:
            self._store.add_act(replace(act, outcome=done.outcome))
        self._keep(done.findings, done.parts)

    def _mended_snapshot(self) -> dict[str, Any]:
        """Mend a store from before format 6, and return the daemon's snapshot.

        The snapshot is empty for a replay or a survey.
        """
        if not self._is_daemons:
            place_rows(self._store, self._folder)
            self._store.commit()
            return {}
        if not self._store.noted("sources.seen"):
            frame = frame_for(self._settings.pulsar, Frame(), None)
            pipeline = Pipeline(self._settings, frame=frame)
            pipeline.restore(self._store.snapshot)
            mended = recover(self._store, self._folder, pipeline, self._settings)
            self._keep(mended, pipeline.checkpoint())
        return self._store.snapshot

    def _keep(self, findings: Findings, parts: dict[str, Any]) -> None:
        self._store.add(findings)
        settings = self._settings
        if self._is_daemons and findings.alerts and settings.notify.channels:
            url = expected_page_url(settings)
            tense: Any = "test" if self._is_drill else "current"
            origin = Origin(settings, tense, self._simulated, url, self._is_drill)
            Outbox(self._store, origin, {}).address(findings.alerts)
            log.warning("no daemon is running, so the channels are told only when one starts")
        self._store.commit(parts)


@contextmanager
def stopped_store(folder: Path) -> Iterator[StoppedStore]:
    """Open a store of any command or format to amend it. Raise InUse if it has a writer."""
    path = folder / schema.FILE_NAME
    with (
        explained(folder),
        locked(folder),
        closing(sqlite3.connect(path, isolation_level=None)) as db,
    ):
        upgrade(db, format_of(db, path))
        yield StoppedStore(folder, Writer(db))


def exclude_again(folder: Path) -> None:
    """Apply a survey's exclusions again, as their rulings go whenever it stores observations."""
    with open_own_results(folder) as results:
        acts = [act for act in results.acts() if act.kind != "ack"]
        if not acts or any(each.reason == Veto.EXCLUDED for each in results.rulings()):
            return
    log.info("Leaving out again what was excluded.")
    with stopped_store(folder) as store:
        for act in acts:
            with suppress(InputError):  # The excluded data may have left the survey.
                store.do(act, is_new=False)
