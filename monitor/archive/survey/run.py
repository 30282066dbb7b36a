"""Run a survey: list the files, analyse new observations on the workers, and store the results."""

import logging
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from monitor.archive.grouping import Observation, Span
from monitor.archive.survey.catalogue import Catalogue
from monitor.archive.survey.plan import Planned, in_working_order, plan_of
from monitor.archive.survey.scan import gone_among
from monitor.archive.survey.tasks import Analysed, Unreadable, analyse, inspect
from monitor.archive.survey.workers import Crash, Workers
from monitor.archive.survey.writer import SurveyWriter
from monitor.formats import ReadOptions
from monitor.records.arrays import DAY_S, Floats
from monitor.settings.schema import Settings
from monitor.store.checkpoints import SurveyStore

log = logging.getLogger(__name__)

Progress = Callable[[str, float], None]
"""A progress callback takes the name of the present step, and the share of it that is done."""


@dataclass
class Survey:
    catalogue: Catalogue
    settings: Settings
    options: ReadOptions
    template: Floats | None
    progress: Progress
    plan: list[Planned] = field(default_factory=list)
    """The plan lists all the survey's observations, in time order."""
    unreadable: dict[Path, str] = field(default_factory=dict)
    newly_analysed: int = 0
    _sealed: dict[str, str] = field(default_factory=dict)
    """An observation that has lost a file cannot be analysed again. This maps its files to its key.
    """
    _unanalysed: dict[Observation, Planned] = field(default_factory=dict)
    _queue: deque[Observation] = field(default_factory=deque)
    """These unanalysed observations have not yet been given to a worker."""

    def catalogue_files(self, stamps: Mapping[str, str], workers: Workers) -> None:
        """Read the header of each file that is new or has changed."""
        files = self.catalogue.files
        members = self.catalogue.members
        new = [n for n, stamp in stamps.items() if n not in files or files[n].stamp != stamp]
        missing = gone_among(members, stamps)
        older = [n for n in stamps.keys() - new if files[n].header is None]
        found = self._read_headers([*new, *older], workers)
        self._follow_moves([s for s in found if str(s.path) not in members], missing, stamps)
        gone = {members[name]: name for name in missing if name in members}
        self._sealed = {name: key for name, key in members.items() if key in gone}
        self._admit(found, gone, stamps)
        untimed = {name for name, file in files.items() if file.start_mjd is None}
        if (untimed & members.keys()).difference(new):
            self._leave_out(files.keys() - untimed, "it has a start time, unlike the earlier files")
        elif len(untimed) < len(files):
            self._leave_out(untimed, "it has no start time to place it among the others")

    def _read_headers(self, names: Sequence[str], workers: Workers) -> list[Span]:
        found = []
        work = partial(inspect, options=self.options)
        paths = deque(map(Path, names))
        for done, (path, span) in enumerate(workers.run(work, paths, lambda: False)):
            if isinstance(span, Span):
                found.append(span)
            else:
                self._leave_out([str(path)], span.reason)
            self.progress("Reading headers", done / len(names))
        return found

    def _follow_moves(self, new: list[Span], gone: list[str], stamps: Mapping[str, str]) -> None:
        """Treat a new file as one that has moved, if it has the same times as one that has gone."""
        files = self.catalogue.files
        lengths_s = {span.duration_s for span in new}
        alike = (name for name in gone if name in files and files[name].duration_s in lengths_s)
        vacant = {files[name].span(name).identity: name for name in alike}
        for span in new:
            if old := vacant.pop(span.identity, None):
                self.catalogue.add_file(span, stamps[str(span.path)])
                self.catalogue.hand_over(old, str(span.path))

    def _admit(self, found: list[Span], gone: dict[str, str], stamps: Mapping[str, str]) -> None:
        """Add the files to the catalogue, except those that clash with a sealed observation.

        `gone` names a lost file of each sealed observation, by the observation's key.
        """
        files = self.catalogue.files
        starts_mjd = [span.start_mjd or 0.0 for span in found]
        first_mjd = min(starts_mjd, default=0.0)
        last_mjd = max(starts_mjd, default=0.0) + sum(span.duration_s for span in found) / DAY_S
        near = (n for n in self._sealed if n in files and files[n].meets(first_mjd, last_mjd))
        sealed = [files[name].span(name) for name in near]
        for span in found:
            name = str(span.path)
            if name in self._sealed:
                if name not in files or files[name].stamp != stamps[name]:
                    lost = gone[self._sealed[name]]
                    self.unreadable[span.path] = f"it has changed, but goes with the lost {lost}"
            elif twice := next((each for each in sealed if each.overlaps(span)), None):
                lost = gone[self._sealed[str(twice.path)]]
                self._leave_out([name], f"its time was already judged, with the lost {lost}")
            else:
                self.catalogue.add_file(span, stamps[name])

    def analyse_and_store(self, workers: Workers, store: SurveyStore) -> None:
        """Analyse the new observations, and store all of them in time order.

        A file that fails midway is left out, and its observation is analysed again without it.
        """
        writer = SurveyWriter(store, self.catalogue, self.settings)
        done_s = 0.0
        left_s = self._make_plan(writer, workers)
        spare = 2 * len(self._queue) <= workers.count
        work = partial(analyse, settings=self.settings, template=self.template, spare_cores=spare)
        self.progress("Judging", 0)
        for observation, result in workers.run(work, self._queue, writer.step):
            # With --start-mjd, a failure of the first file changes the start of every observation,
            # so those that were under way are no longer in the plan.
            if not (planned := self._unanalysed.pop(observation, None)):
                continue
            done_s += observation.duration_s
            left_s -= observation.duration_s
            if isinstance(result, Analysed):
                self._keep(planned, result)
            else:
                self._blame(planned, result)
                left_s = self._make_plan(writer, workers)
            self.progress("Judging", done_s / (done_s + left_s or 1))
        while writer.step():
            self.progress("Storing", writer.share_done)
        writer.finish()
        if self.plan:
            self.catalogue.keep_only(each.key for each in self.plan)
        pulsars = sorted({self.catalogue.analysed[each.key].pulsar for each in writer.watched})
        if writer.has_written and len(pulsars) > 1:
            log.warning("the files name several sources: %s", ", ".join(pulsars[:5]))

    def _make_plan(self, writer: SurveyWriter, workers: Workers) -> float:
        """Plan from the files as they now stand, and return the seconds of data left to analyse."""
        catalogue = self.catalogue
        asked = self._unanalysed
        self.plan = plan_of(catalogue.files, self._sealed, self.options)
        self._unanalysed = {}
        writer.follow(self.plan)
        for each in self.plan:
            if each.key in catalogue.analysed:
                catalogue.claim(each.key, each.names)
            else:
                self._unanalysed[each.observation()] = each
        # After a failure the regrouped observations go first, as the storing waits for them.
        new = in_working_order([o for o in self._unanalysed if o not in asked], workers.count)
        queued = [observation for observation in self._queue if observation in self._unanalysed]
        self._queue.clear()
        self._queue.extend([*new, *queued])
        return sum(observation.duration_s for observation in self._unanalysed)

    def _keep(self, planned: Planned, analysed: Analysed) -> None:
        self.catalogue.add_observation(planned.key, planned.names, analysed)
        self.newly_analysed += 1
        for warning in analysed.warnings:
            log.warning("%s", warning)

    def _blame(self, planned: Planned, failure: Unreadable | Crash) -> None:
        blamed = [*map(str, failure.paths)] if isinstance(failure, Unreadable) else planned.names
        newcomers = [name for name in blamed if name not in self.catalogue.members]
        self._leave_out(newcomers or blamed, failure.reason)

    def _leave_out(self, names: Iterable[str], reason: str) -> None:
        for name in names:
            self.unreadable[Path(name)] = reason.removeprefix(f"{name}: ")
            self.catalogue.remove_file(name)
