"""Put a survey's observations through timing and the alerter in order, and into the store."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from pathlib import Path

import erfa
import numba
import numpy as np

import monitor
from monitor.archive.survey.catalogue import Catalogue
from monitor.archive.survey.plan import Planned
from monitor.ingest.sources import SourceCheck
from monitor.pipeline import Pipeline
from monitor.records.sources import Source
from monitor.settings.schema import Settings
from monitor.store.checkpoints import Checkpoint, SurveyStore
from monitor.store.writer import Run


class SurveyWriter:
    """This writer works in short steps, so that the workers can be given tasks between them.

    Every observation begins from the checkpoint before it, in a fresh survey too. So the tables
    cannot depend on where a run ended, nor on what was flushed there.
    """

    def __init__(self, store: SurveyStore, catalogue: Catalogue, settings: Settings) -> None:
        self._store = store
        self._catalogue = catalogue
        self._settings = settings
        rules = _edition(), settings.pulsar.model_dump_json(), settings.alerts.model_dump_json()
        self._start = self._reached = Checkpoint(0, _digest(rules))
        self._sources = SourceCheck(settings.pulsar)
        self.watched: Sequence[Planned] = ()
        """These observations of the plan are not set aside as another source's."""
        self._plan: Sequence[Planned] = ()
        self._steps: Iterator[bool] = iter(())
        self._files = 0
        self._simulated = False
        """This is true if any observation that has been reached is simulated."""
        self.has_written = False

    @property
    def share_done(self) -> float:
        return self._reached.observations / len(self._plan)

    def follow(self, plan: Sequence[Planned]) -> None:
        """Follow this plan in place of any earlier one. What the two share is not stored again."""
        for _ in self._steps:  # The store can go back only from the end of an observation.
            pass
        self._plan = plan
        self._reached = self._start
        self._files = 0
        self._simulated = False
        self._sources.expect(map(self._source_of, plan))
        self.watched = [each for each in plan if not self._sources.veto_of(self._source_of(each))]

    def step(self) -> bool:
        """Store a little more.

        Return False if all is stored, or the next observation is not ready.
        """
        if next(self._steps, False):
            return True
        place = self._reached.observations
        if place == len(self._plan) or self._plan[place].key not in self._catalogue.analysed:
            return False
        self._steps = self._store_observation(self._plan[place])
        return True

    def finish(self) -> None:
        """Commit after the last step, and so remove any observations that have left the plan."""
        if self._plan and not self._store.ends_at(self._reached, self._run()):
            self._commit(self._resume(self._reached))

    def _store_observation(self, planned: Planned) -> Iterator[bool]:
        before = self._reached
        # The veto is in the digest, since adding the pulsar's first file sets aside another
        # source's.
        veto = self._sources.veto_of(self._source_of(planned))
        digest = _digest((before.digest, planned.key, planned.names, veto))
        after = Checkpoint(before.observations + 1, digest)
        self._reached = after
        self._files += len(planned.names)
        self._simulated |= self._catalogue.analysed[planned.key].simulated
        if self._store.has(after):
            return
        pipeline = self._resume(before)
        for findings in self._catalogue.findings(planned.key, planned.names):
            self._store.add(pipeline.feed_findings(findings))
            yield True
        self._store.save(after, pipeline.checkpoint())
        if self._store.has_caught_up:
            self._commit(pipeline)

    def _source_of(self, planned: Planned) -> Source | None:
        return self._catalogue.files[planned.names[0]].source

    def _resume(self, checkpoint: Checkpoint) -> Pipeline:
        pipeline = Pipeline(self._settings)
        pipeline.restore(self._store.go_back_to(checkpoint))
        pipeline.sources.expected = self._sources.expected
        return pipeline

    def _commit(self, pipeline: Pipeline) -> None:
        self._store.commit(pipeline.flush(), self._run())
        self.has_written = True

    def _run(self) -> Run:
        analysed = self._catalogue.analysed
        keys = (each.key for each in (*self.watched, *self._plan))
        name = next(analysed[key].pulsar for key in keys if key in analysed)
        pulsar = self._settings.pulsar.model_copy(update={"name": name})
        stored = self._reached.observations
        planned = len(self._plan)
        of_all = f" of an unfinished survey's {planned:,}" if stored < planned else ""
        source = f"{self._files:,} file(s) in {stored:,}{of_all} observation(s)"
        settings = self._settings.model_copy(update={"pulsar": pulsar})
        return Run("survey", source, settings, self._simulated)


def _edition() -> str:
    """Identify all the code that a checkpoint rests on. A version number changes too seldom."""
    sources = sorted(Path(monitor.__file__).parent.rglob("*.py"))
    code = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    return " ".join([code, *(each.__version__ for each in (monitor, erfa, numba, np))])


def _digest(plain: object) -> str:
    return hashlib.sha256(json.dumps(plain).encode()).hexdigest()
