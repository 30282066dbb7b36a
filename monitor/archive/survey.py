"""A survey: find the files, judge each new observation on some worker, and store the whole."""

import hashlib
import json
import logging
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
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
from monitor.store.replacing import drafted_store
from monitor.store.writer import Run

log = logging.getLogger(__name__)

# The findings depend on these. The others, such as the alerter's, may change from run to run.
_FIXED_SETTINGS = {
    "pulsar": {"period", "dm", "ephemeris", "site"},
    "ingest": {"max_bins", "channels"},
    "prefilter": True,
    "model": True,
    "confirm": True,
}

_OF_EACH_FILE = "that of each file"
_FLAGS = {
    f"the input's {name}": flag
    for name, flag in (
        ("period_s", "--period"),
        ("start_mjd", "--start-mjd"),
        ("time_unit", "--time-unit"),
        ("residual_unit", "--residual-unit"),
        ("tsamp_s", "--tsamp"),
        ("dtype", "--dtype"),
    )
}

Progress = Callable[[str, float], None]
"""Takes what is being done, and the share of it that is."""


@dataclass
class Survey:
    folder: Path
    catalogue: Catalogue
    settings: Settings
    options: ReadOptions
    template: Floats | None
    progress: Progress
    unreadable: dict[Path, str] = field(default_factory=dict)
    newly_judged: int = 0
    _sealed: dict[Path, str] = field(default_factory=dict)
    """The files of each observation that cannot be judged again, as one has gone; and its key."""

    def check_settings(self) -> None:
        fixed = self.settings.model_dump(mode="json", include=_FIXED_SETTINGS)  # type: ignore[arg-type]
        now = {
            f"{part}.{key}": value for part, keys in fixed.items() for key, value in keys.items()
        }
        now |= {f"the input's {name}": value for name, value in asdict(self.options).items()}
        if "dm" not in self.settings.pulsar.model_fields_set:
            now["pulsar.dm"] = _OF_EACH_FILE
        if not self.settings.pulsar.ephemeris:  # The site then matters only to the timing.
            del now["pulsar.site"]
        if self.template is not None:
            now["prefilter.template"] = f"one with CRC {zlib.crc32(self.template.tobytes()):x}"
        before = json.loads(self.catalogue.note("settings") or "{}")
        changed = [key for key in now if before.get(key, now[key]) != now[key]]
        changed.sort(key=lambda key: key not in _FLAGS)  # A default period is not to be given.
        if changed and self.catalogue.judged():
            name, value = _FLAGS.get(changed[0], changed[0]), before[changed[0]]
            if value is None or value == _OF_EACH_FILE:
                was = f"{name} = {value}" if value else f"no {name}"
                advice = f"its survey has {was}; leave it out"
            else:
                advice = f"its survey has {name} = {value}; give the same"
            raise InputError(f"{self.folder}: {advice}, or name another folder")
        for path in list(self.catalogue.spans) if changed else ():
            self.catalogue.remove_file(path)
        self.catalogue.put_note("settings", json.dumps(now))

    def take_in(self, paths: Sequence[Path], workers: Workers) -> None:
        """Read the header of each file that is new or has changed."""
        members = self.catalogue.members()
        stamps = {path: stamp_of(path) for path in dict.fromkeys([*paths, *members])}
        new = [p for p in dict.fromkeys(paths) if self.catalogue.stamps.get(p) != stamps[p]]
        found = self._read_headers(new, workers)
        self._follow_moves(
            [span for span in found if span.path not in members],
            [path for path in members if not stamps[path]],
            stamps,
        )
        members = self.catalogue.members()
        gone = {key: path for path, key in members.items() if not stamps[path]}
        self._sealed = {path: key for path, key in members.items() if key in gone}
        sealed = [span for path, span in self.catalogue.spans.items() if path in self._sealed]
        for span in found:
            path = span.path
            if path in self._sealed:
                if self.catalogue.stamps.get(path) != stamps[path]:
                    lost = gone[members[path]]
                    self.unreadable[path] = f"it has changed, but goes with the lost {lost}"
            elif twice := next((each for each in sealed if each.overlaps(span)), None):
                lost = gone[members[twice.path]]
                self._leave_out([path], f"its time was already judged, with the lost {lost}")
            else:
                self.catalogue.add_file(span, stamps[path])
        spans = self.catalogue.spans
        untimed = {path for path, span in spans.items() if span.start_mjd is None}
        if untimed & (members.keys() - new):
            self._leave_out(spans.keys() - untimed, "it has a start time, unlike the earlier files")
        elif len(untimed) < len(spans):
            self._leave_out(untimed, "it has no start time to place it among the others")

    def _read_headers(self, paths: Sequence[Path], workers: Workers) -> list[Span]:
        found = []
        results = workers.run(partial(inspect, options=self.options), paths)
        for done, (path, span) in enumerate(results):
            if isinstance(span, Span):
                found.append(span)
            else:
                self._leave_out([path], span.reason)
            self.progress("Reading headers", done / len(paths))
        return found

    def _follow_moves(self, new: list[Span], gone: list[Path], stamps: dict[Path, str]) -> None:
        """A new file with the very times of one that has gone is that file, in another place."""
        spans = self.catalogue.spans
        vacant = {spans[path].identity: path for path in gone if path in spans}
        for span in new:
            if old := vacant.pop(span.identity, None):
                self.catalogue.add_file(span, stamps[span.path])
                self.catalogue.hand_over(old, span.path)

    def judge_new(self, workers: Workers) -> None:
        """A file that fails midway is left out, and its observation is judged again without it."""
        work = partial(judge, settings=self.settings, template=self.template)
        while new := self._unjudged():
            total_s, done_s = sum(observation.duration_s for observation in new), 0.0
            self.progress("Judging", 0)
            for observation, result in workers.run(work, new):
                if isinstance(result, Judged):
                    self.catalogue.add_observation(observation, result)
                    self.newly_judged += 1
                    for warning in result.warnings:
                        log.warning("%s", warning)
                else:
                    blamed = result.paths if isinstance(result, Unreadable) else observation.paths
                    newcomers = set(blamed) - self.catalogue.members().keys()
                    self._leave_out(newcomers or blamed, result.reason)
                done_s += observation.duration_s
                self.progress("Judging", done_s / total_s)

    def keys(self) -> list[str]:
        """Those of all the observations, in time order."""
        spans, key_of = self.catalogue.spans, self.catalogue.key_of
        files = self._sealed | {each.paths[0]: key_of(each) for each in self._observations()}
        known = in_natural_order(files.keys() & spans)
        ordered = sorted(known, key=lambda path: spans[path].start_mjd or 0.0)
        return list(dict.fromkeys(files[path] for path in ordered))

    def store(self) -> None:
        """Make the results anew, and put them in place of the old ones only when they are whole."""
        keys, sky = self.keys(), (self.settings.pulsar.site, self.settings.pulsar.position)
        moves = self.catalogue.moves()
        made_of = f"{keys} {self.settings.alerts!r} {sky} {moves}"
        wanted = hashlib.sha256(made_of.encode()).hexdigest()
        if (self.folder / schema.FILE_NAME).exists() and self.catalogue.note("stored") == wanted:
            return

        def findings() -> Iterator[Findings]:
            for done, key in enumerate(keys):
                self.progress("Storing", done / len(keys))
                yield from self.catalogue.findings(key, moves.get(key, {}))

        with drafted_store(self.folder, self._run(keys)) as store:
            store_all(findings(), self.settings, store)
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

    def _observations(self) -> list[Observation]:
        """Those that are not sealed."""
        spans = self.catalogue.spans
        paths = in_natural_order(path for path in spans if path not in self._sealed)
        origin_mjd = min((span.start_mjd or 0.0 for span in spans.values()), default=0.0)
        return group([spans[path] for path in paths], self.options, origin_mjd)

    def _unjudged(self) -> list[Observation]:
        """The longest first, so that no worker is left alone with one at the end."""
        judged = self.catalogue.judged()
        new = [each for each in self._observations() if self.catalogue.key_of(each) not in judged]
        return sorted(new, key=lambda observation: -observation.duration_s)

    def _leave_out(self, paths: Iterable[Path], reason: str) -> None:
        for path in paths:
            self.unreadable[path] = reason.removeprefix(f"{path}: ")
            self.catalogue.remove_file(path)
