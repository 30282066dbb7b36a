"""Sorting files into observations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from monitor.formats import ReadOptions, Recording, open_recording
from monitor.formats.joining import open_observation
from monitor.records.arrays import DAY_S
from monitor.records.chunks import OBSERVATION_GAP_S

# Files that merely follow each other may share a rotation or so.
_OVERLAP_S = 0.5


@dataclass(frozen=True)
class Span:
    """When a file's data lies, by its own header."""

    path: Path
    start_mjd: float | None
    duration_s: float

    @property
    def identity(self) -> tuple[float | str, float]:
        """What the file would be known by in another folder."""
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
    """That of its files, added up."""

    def open(self) -> Recording:
        return open_observation(self.paths, self.options)


def span_of(path: Path, options: ReadOptions) -> Span:
    recording = open_recording(path, replace(options, start_mjd=None))
    return Span(path, recording.start_mjd, recording.duration_s)


def group(
    spans: Sequence[Span], options: ReadOptions, origin_mjd: float | None = None
) -> list[Observation]:
    """In time order. Files with no time are one observation, in the order given.

    A start that the user gave is put at `origin_mjd`, by default that of the first observation.
    The others keep their distance.
    """
    groups, starts_mjd, end_mjd = [], [], -math.inf
    if spans and any(span.start_mjd is None for span in spans):
        groups, starts_mjd = [list(spans)], [0.0]
    else:
        for span in sorted(spans, key=lambda span: span.start_mjd or 0.0):
            start_mjd = span.start_mjd or 0.0
            if (start_mjd - end_mjd) * DAY_S > OBSERVATION_GAP_S:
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
            tuple(s.path for s in members), moved(start), sum(s.duration_s for s in members)
        )
        for members, start in zip(groups, starts_mjd, strict=True)
    ]


def open_observations(paths: Sequence[Path], options: ReadOptions) -> list[Recording]:
    if len(paths) < 2:
        return [open_observation(paths, options)]
    return [each.open() for each in group([span_of(path, options) for path in paths], options)]
