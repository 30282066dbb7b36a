"""Name each event's file, and the number by which `fit` knows its rotation there.

A file that is read alone is folded from its own start, so its rotations are not those of the
observation. The pulse is therefore traced by its time. Where that is near the end of a rotation
or of a file, noise decides what `fit` does, and so the file is read again as `fit` reads it.
"""

import math
import os
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from monitor.errors import InputError
from monitor.fitting.model import Model
from monitor.fitting.rotations import Rotation
from monitor.fitting.windows import windows_to_the_end
from monitor.formats.recording import Origin, Recording
from monitor.formats.settings import for_recording
from monitor.logs import file_messages_muted
from monitor.records.arrays import DAY_S, Table
from monitor.records.chunks import Arrivals, Band, Chunk, Pulses, dispersion_delay_s
from monitor.records.findings import Event, Findings
from monitor.settings.schema import Settings

# This margin is well over the distance between the monitor's window and that of `fit`.
_EDGE_TURNS = 0.05
# Ingest counts a first rotation that starts within this of a whole turn as the next.
_ROUNDING_TURNS = 0.01


@dataclass(frozen=True)
class _ChunkSpan:
    """This says where one chunk lies in the observation, and which file it came from."""

    origin: Origin
    start_mjd: float
    end_mjd: float
    step_s: float
    folded: bool
    band: Band | None

    def own_mjd(self, mjd: float) -> float:
        """Convert the observation's MJD to the file's clock, which may differ or start at 0."""
        return mjd + (self.origin.mjd - self.start_mjd)


class Tracer:
    """A tracer names the files of an observation's events.

    Read the data through `chunks`, and pass the findings to `name` in order.
    """

    def __init__(self, recording: Recording, settings: Settings) -> None:
        self._recording = recording
        self._settings = settings
        self._dm = for_recording(settings, recording).pulsar.dm
        self._spans: deque[_ChunkSpan] = deque()
        """Another thread may be adding to these spans, so search only a copy of them."""
        self._marks: list[tuple[float, float]] = []
        """These are the MJD and the number of some of the observation's rotations."""
        self._fits: dict[Path, _Fits] = {}

    def chunks(self) -> Iterator[Chunk]:
        self._spans.clear()
        for chunk, origin in self._recording.traced_chunks():
            if origin and not isinstance(chunk, Arrivals):
                start_mjd = chunk.start.as_mjd()
                end_mjd = start_mjd + len(chunk.flux) * chunk.step_s / DAY_S
                about = chunk.step_s, isinstance(chunk, Pulses), chunk.band
                self._spans.append(_ChunkSpan(origin, start_mjd, end_mjd, *about))
            yield chunk

    def name(self, findings: Findings) -> Findings:
        self._advance_to(findings.verdicts)
        return replace(findings, events=tuple(map(self._named, findings.events)))

    def _advance_to(self, verdicts: Table) -> None:
        first = verdicts[0]
        turn_days = float(first["period_s"]) / DAY_S
        if self._settings.pulsar.ephemeris:
            if not self._marks:  # The first file begins before its rotation 0.
                self._marks.append((first["mjd"] - (first["pulse"] + 2) * turn_days, -2))
            self._marks += verdicts[["mjd", "pulse"]][[0, -1]].tolist()
        while self._spans and self._spans[0].end_mjd < first["mjd"] - 2 * turn_days:
            self._spans.popleft()
        if self._fits:
            current = {each.origin.file.path for each in self._spans.copy()}
            self._fits = {path: self._fits[path] for path in self._fits.keys() & current}

    def _at(self, mjd: float) -> _ChunkSpan | None:
        return next((s for s in self._spans.copy() if s.start_mjd <= mjd < s.end_mjd), None)

    def _named(self, event: Event) -> Event:
        turn_days = event.period_s / DAY_S
        phase = (event.window_start_s + event.flux.shape[1] * event.bin_s / 2) / event.period_s
        if not (row := self._at(event.mjd + turn_days / 2)):
            return event
        if row.folded and self._settings.prefilter.rows == "cyclic":
            phase = 0.5  # The pulse is all in its own row.
        mjd = event.mjd + phase * turn_days
        own = self._at(mjd) or row
        if (turn := self._evident_turn(event, phase, own)) is not None:
            return _in_file(event, own, own.origin.file.pulse_number(turn))
        # `fit` reads on past the end of a file, but not back before its start.
        for turns in (-_EDGE_TURNS, 0, -1, 1):
            span = self._at(mjd + turns * turn_days)
            if span and (pulse := self._fitted_as(span, mjd, turn_days)) is not None:
                return _in_file(event, span, pulse)
        return _in_file(event, own, None)

    def _evident_turn(self, event: Event, phase: float, span: _ChunkSpan) -> int | None:
        """Return the event's rotation in its file, or None if it is too near an edge to be sure."""
        file = span.origin.file
        pulsar = self._settings.pulsar
        mjd = event.mjd + phase * event.period_s / DAY_S
        # Dedispersing or folding needs the data around a rotation.
        if span.band or not span.folded:
            sweep_s = self._sweep_s(span.band)
            ends = (self._at(mjd + s / DAY_S) for s in (-event.period_s, event.period_s + sweep_s))
            if not all(end and end.origin.file is file for end in ends):
                return None
        if span.folded:
            row = round((event.mjd - span.start_mjd) * DAY_S / span.step_s)
            parts = [span.origin.offset + row + phase]
        # With an ephemeris the file folds just as the observation does, but counts from elsewhere.
        elif pulsar.ephemeris:
            start_mjd = span.start_mjd - span.origin.offset * span.step_s / DAY_S
            begun = float(np.interp(start_mjd, *np.transpose(self._marks)))
            parts = [event.pulse - begun + _ROUNDING_TURNS, phase]
        else:
            elapsed_s = span.origin.offset * span.step_s + (mjd - span.start_mjd) * DAY_S
            parts = [elapsed_s / (file.period_s or pulsar.period)]
        evident = all(abs(math.remainder(turns, 1)) > _EDGE_TURNS for turns in parts)
        return sum(map(math.floor, parts)) if evident else None

    def _sweep_s(self, band: Band | None) -> float:
        if band is None or band.dedispersed:
            return 0.0
        return float(dispersion_delay_s(self._dm, band.frequencies_mhz()).max())

    def _fitted_as(self, span: _ChunkSpan, mjd: float, turn_days: float) -> int | None:
        file = span.origin.file
        if file.path not in self._fits:
            self._fits[file.path] = _Fits(file, self._settings)
        own_mjd = span.own_mjd(mjd)
        return self._fits[file.path].within(own_mjd - turn_days / 2, own_mjd + turn_days / 2)


def _in_file(event: Event, span: _ChunkSpan, pulse: int | None) -> Event:
    """Return the event with its file and its number there.

    A link is not resolved, because the file's header and its next part lie beside the link.
    """
    path = os.path.normpath(span.origin.file.path.absolute())
    return replace(event, file=path, file_pulse=pulse)


class _Fits:
    """This finds the windows that `fit` would take from a file, which it reads only once."""

    def __init__(self, file: Recording, settings: Settings) -> None:
        self._windows = windows_to_the_end(file, settings, Model(settings.model), self._is_due)
        self._first_mjd = -math.inf
        self._mjd = -math.inf
        self._pulse = 0

    def within(self, first_mjd: float, last_mjd: float) -> int | None:
        """Return the pulse whose window has its middle between these times, if there is one."""
        self._first_mjd = first_mjd
        # Advice on the flags of `fit` would be wrong for a replay.
        with file_messages_muted(), suppress(StopIteration, InputError):
            while self._mjd < first_mjd:
                window = next(self._windows)
                middle_s = window.start_s + len(window.flux) * window.bin_s / 2
                self._mjd = _mjd_in(window.rotation, middle_s)
                self._pulse = window.rotation.pulse
        return self._pulse if first_mjd <= self._mjd < last_mjd else None

    def _is_due(self, rotation: Rotation) -> bool:
        """Return whether a rotation is late enough to need a window, which is costly to place."""
        return _mjd_in(rotation, 2 * rotation.period_s) > self._first_mjd


def _mjd_in(rotation: Rotation, after_s: float) -> float:
    start_mjd = rotation.mjd or rotation.turn * rotation.period_s / DAY_S
    return start_mjd + after_s / DAY_S
