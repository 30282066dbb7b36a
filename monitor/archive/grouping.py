"""Sort files into observations."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from monitor.errors import InputError
from monitor.formats import ReadOptions, Recording, open_recording
from monitor.formats.joining import open_observation
from monitor.logs import file_messages_muted
from monitor.records.arrays import DAY_S
from monitor.records.chunks import OBSERVATION_GAP_S
from monitor.records.sources import Source

# Files that merely follow each other may share a rotation or so.
_OVERLAP_S = 0.5


@dataclass(frozen=True)
class Span:
    """A span says when a file's data lies, according to its own header."""

    path: Path
    start_mjd: float | None
    duration_s: float
    source: Source | None = None

    @property
    def identity(self) -> tuple[float | str, float]:
        """Return the start, or else the name, and the length. These identify a moved file."""
        return self.path.name if self.start_mjd is None else self.start_mjd, self.duration_s

    def overlaps(self, other: "Span") -> bool:
        if self.start_mjd is None or other.start_mjd is None:
            return False
        lag_s = (other.start_mjd - self.start_mjd) * DAY_S
        return min(self.duration_s, lag_s + other.duration_s) - max(0.0, lag_s) > _OVERLAP_S


@dataclass(frozen=True)
class Observation:
    paths: tuple[Path, ...]
    options: ReadOptions
    duration_s: float
    """This is the sum of the lengths of the files."""
    source: Source | None = None

    def open(self) -> Recording:
        return replace(open_observation(self.paths, self.options), source=self.source)


def span_of(path: Path, options: ReadOptions) -> Span:
    recording = open_recording(path, replace(options, start_mjd=None))
    source = _source_of(recording)
    if source and options.period_s:
        # A given period hides the header's, but it is the header's that identifies the source.
        with file_messages_muted(), suppress(InputError):
            source = _source_of(open_recording(path, replace(options, period_s=None)))
    return Span(path, recording.start_mjd, recording.duration_s, source)


def _source_of(recording: Recording) -> Source | None:
    is_flux = recording.frame.kind == "pulses"
    return Source(recording.source_name or "", recording.period_s) if is_flux else None


def group(
    spans: Sequence[Span], options: ReadOptions, origin_mjd: float | None = None
) -> list[Observation]:
    """Group the files into observations, in time order and each of one source.

    If any file has no start time, all the files make one observation, in the order given. A start
    that the user gave applies to `origin_mjd`, which by default is the start of the first
    observation. The other observations keep their distance from it.
    """
    groups = []
    starts_mjd = []
    end_mjd = -math.inf
    if spans and any(span.start_mjd is None for span in spans):
        groups = [list(spans)]
        starts_mjd = [0.0]
    else:
        for span in sorted(spans, key=lambda span: span.start_mjd or 0.0):
            start_mjd = span.start_mjd or 0.0
            is_new_source = groups and _differ(groups[-1][-1].source, span.source)
            if is_new_source or (start_mjd - end_mjd) * DAY_S > OBSERVATION_GAP_S:
                groups.append([])
                starts_mjd.append(start_mjd)
            groups[-1].append(span)
            end_mjd = max(end_mjd, start_mjd + span.duration_s / DAY_S)

    def moved(start_mjd: float) -> ReadOptions:
        if options.start_mjd is None:
            return options
        later = start_mjd - (starts_mjd[0] if origin_mjd is None else origin_mjd)
        return replace(options, start_mjd=options.start_mjd + later)

    return [
        Observation(
            tuple(span.path for span in members),
            moved(start),
            sum(span.duration_s for span in members),
            members[0].source,
        )
        for members, start in zip(groups, starts_mjd, strict=True)
    ]


def _differ(first: Source | None, second: Source | None) -> bool:
    """Return whether two files are of different sources. A file with no name may match any name."""
    if not (first and second):
        return False
    if not (first.label and second.label) and first.is_diode == second.is_diode:
        first = first._replace(label=second.label)
    return not first.is_like(second)


def open_observations(paths: Sequence[Path], options: ReadOptions) -> list[Recording]:
    if len(paths) < 2:
        recording = open_observation(paths, options)
        return [replace(recording, source=_source_of(recording))]
    return [each.open() for each in group([span_of(path, options) for path in paths], options)]
