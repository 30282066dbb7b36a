"""A survey: find the files, judge each new observation on some worker, and store the whole."""

import hashlib
import json
import logging
import shutil
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path

from monitor.archive.catalogue import Catalogue, stamp_of
from monitor.archive.observations import Observation, Span, group
from monitor.archive.replay import store_all
from monitor.archive.work import Judged, Unreadable, inspect, judge
from monitor.archive.workers import Workers
from monitor.errors import InputError
from monitor.formats import ReadOptions
from monitor.formats.listing import in_natural_order
from monitor.records.arrays import Floats
from monitor.records.findings import Findings
from monitor.settings.schema import Settings
from monitor.store import schema
from monitor.store.writer import Run, open_store

log = logging.getLogger(__name__)

# The findings depend on these. The others, such as the alerter's, may change from run to run.
_FIXED_SETTINGS = {
    "pulsar": {"period", "dm", "ephemeris", "site"},
    "ingest": {"max_bins", "channels"},
    "prefilter": True,
    "model": True,
    "confirm": True,
}

Progress = Callable[[str, float], None]
"""Takes what is being done, and the share of it that is."""


@dataclass
class Survey:
    folder: Path
    catalogue: Catalogue
    settings: Settings
    options: ReadOptions
    progress: Progress
    unreadable: dict[Path, str] = field(default_factory=dict)
    newly_judged: int = 0

    def check_settings(self) -> None:
        fixed = self.settings.model_dump(mode="json", include=_FIXED_SETTINGS)  # type: ignore[arg-type]
        now = {
            f"{part}.{key}": value for part, keys in fixed.items() for key, value in keys.items()
        }
        now |= {f"the input's {name}": value for name, value in asdict(self.options).items()}
        before = json.loads(self.catalogue.note("settings") or "{}")
        changed = [key for key in now if before.get(key, now[key]) != now[key]]
        if changed and self.catalogue.judged():
            raise InputError(
                f"{self.folder}: its survey has {changed[0]} = {before[changed[0]]}; "
                "give the same, or name another folder"
            )
        for path in list(self.catalogue.spans) if changed else ():
            self.catalogue.remove_file(path)
        self.catalogue.put_note("settings", json.dumps(now))

    def take_in(self, paths: Sequence[Path], workers: Workers) -> None:
        """Read the header of each file that is new or has changed."""
        stamps = {path: stamp_of(path) for path in paths}
        new = [path for path, stamp in stamps.items() if self.catalogue.stamps.get(path) != stamp]
        for done, (path, span) in enumerate(
            workers.run(partial(inspect, options=self.options), new)
        ):
            if isinstance(span, Span):
                self.catalogue.add_file(span, stamps[path])
            else:
                self._leave_out([path], span.reason)
            self.progress("Reading headers", done / len(new))
        untimed = [path for path, span in self.catalogue.spans.items() if span.start_mjd is None]
        if len(untimed) < len(self.catalogue.spans):
            self._leave_out(untimed, "it has no start time to place it among the others")

    def judge_new(self, workers: Workers, template: Floats | None) -> None:
        """A file that fails midway is left out, and its observation is judged again without it."""
        work = partial(judge, settings=self.settings, template=template)
        while new := self._unjudged():
            total_s, done_s = sum(observation.duration_s for observation in new), 0.0
            self.progress("Judging", 0)
            for observation, result in workers.run(work, new):
                if isinstance(result, Judged):
                    self.catalogue.add_observation(self.catalogue.key_of(observation), result)
                    self.newly_judged += 1
                    for warning in result.warnings:
                        log.warning("%s", warning)
                else:
                    blamed = result.paths if isinstance(result, Unreadable) else observation.paths
                    self._leave_out(blamed, result.reason)
                done_s += observation.duration_s
                self.progress("Judging", done_s / total_s)

    def observations(self) -> list[Observation]:
        spans = self.catalogue.spans
        return group([spans[path] for path in in_natural_order(spans)], self.options)

    def store(self) -> None:
        """Make the results anew, and put them in place of the old ones only when they are whole."""
        keys = [self.catalogue.key_of(observation) for observation in self.observations()]
        wanted = hashlib.sha256(f"{keys} {self.settings.alerts!r}".encode()).hexdigest()
        path, draft = self.folder / schema.FILE_NAME, self.folder / ".draft"
        if path.exists() and self.catalogue.note("stored") == wanted:
            return

        def findings() -> Iterator[Findings]:
            for done, key in enumerate(keys):
                self.progress("Storing", done / len(keys))
                yield from self.catalogue.findings(key)

        shutil.rmtree(draft, ignore_errors=True)
        with open_store(draft, self._run(keys)) as store:
            store_all(findings(), self.settings, store)
        # A reader leaves these, and they belong to the old file.
        for leftover in self.folder.glob(f"{schema.FILE_NAME}-*"):
            leftover.unlink()
        (draft / schema.FILE_NAME).replace(path)
        shutil.rmtree(draft)
        self.catalogue.keep_only(keys)
        self.catalogue.put_note("stored", wanted)

    def _run(self, keys: list[str]) -> Run:
        judged = self.catalogue.judged()
        names, simulated = zip(*(judged[key] for key in keys), strict=True)
        if len(set(names)) > 1:
            log.warning("the files name several sources: %s", ", ".join(sorted(set(names))[:5]))
        pulsar = self.settings.pulsar.model_copy(update={"name": names[0]})
        source = f"{len(self.catalogue.spans):,} file(s) in {len(keys):,} observation(s)"
        return Run(
            "survey", source, self.settings.model_copy(update={"pulsar": pulsar}), any(simulated)
        )

    def _unjudged(self) -> list[Observation]:
        """The longest first, so that no worker is left alone with one at the end."""
        judged = self.catalogue.judged()
        new = [each for each in self.observations() if self.catalogue.key_of(each) not in judged]
        return sorted(new, key=lambda observation: -observation.duration_s)

    def _leave_out(self, paths: Sequence[Path], reason: str) -> None:
        for path in paths:
            self.unreadable[path] = reason.removeprefix(f"{path}: ")
            self.catalogue.remove_file(path)
