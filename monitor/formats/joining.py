"""Read many files as one observation."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from monitor.errors import InputError
from monitor.formats.listing import files_after
from monitor.formats.recording import Origin, ReadOptions, Recording
from monitor.formats.registry import open_recording
from monitor.formats.tim import median_mhz
from monitor.ingest.timeline import Grid, grid_of
from monitor.records.arrays import DAY_S
from monitor.records.chunks import Arrivals, Chunk, Pulses, Samples
from monitor.records.epoch import Epoch
from monitor.records.stokes import stokes_of_rows
from monitor.records.timing import Frame

# A file may lie off the grid of those before it by a fraction of a step, for headers with coarse
# times, plus the error of two float64 MJDs.
_GRID_TOLERANCE_STEPS = 0.01
_MJD_TOLERANCE_S = 1.5e-6


def open_observation(paths: Sequence[Path], options: ReadOptions) -> Recording:
    """Open files as one recording, in time order. A given start MJD is that of the earliest."""
    if not paths:
        raise InputError("no file was named; give at least one")
    if len(paths) == 1:
        return open_recording(paths[0], options)

    own_times = replace(options, start_mjd=None)
    recordings = _in_time_order([open_recording(path, own_times) for path in paths])
    recordings = [_at_level_of(recordings[0], each, own_times) for each in recordings]
    first = recordings[0]
    grids = [_first_grid(recording) for recording in recordings]
    flux_grids = [grid for grid in grids if grid]
    if flux_grids and None in grids:
        raise InputError(
            f"{recordings[grids.index(None)].path}: arrival times cannot be joined to files of "
            "flux; replay them separately"
        )

    frame = _joined_frame(recordings)
    if first.start_mjd is None:
        duration_s = sum(recording.duration_s for recording in recordings)
    else:
        duration_s = max(
            ((each.start_mjd or 0.0) - first.start_mjd) * DAY_S + each.duration_s
            for each in recordings
        )
    joined = partial(_join_flux, recordings, flux_grids, options.start_mjd) if flux_grids else None
    return Recording(
        first.path,
        " and ".join(dict.fromkeys(recording.format_name for recording in recordings)),
        first.start_mjd if options.start_mjd is None else options.start_mjd,
        duration_s,
        (lambda: (chunk for chunk, _ in joined()))
        if joined
        else partial(_join_arrivals, recordings, frame, options.start_mjd),
        period_s=next((each.period_s for each in recordings if each.period_s), None),
        source_name=next((each.source_name for each in recordings if each.source_name), None),
        simulated=any(recording.simulated for recording in recordings),
        level=first.level,
        states_bins=first.states_bins,
        barycentric=_are_barycentric(recordings),
        frame=frame,
        dm=next((each.dm for each in recordings if each.dm is not None), None),
        joined=joined,
    )


def with_sequel(recording: Recording, wanted_s: float) -> Recording | None:
    """Return a recording extended into the files that follow it by name and leave no gap.

    The result keeps the recording's own period, DM and pulse numbers. If no file follows, return
    None.
    """
    if recording.options is None:
        return None
    own_times = replace(recording.options, start_mjd=None)
    with suppress(InputError):
        moved = recording.options.start_mjd is not None
        first = open_recording(recording.path, own_times) if moved else recording
        sequel = [*_sequel(first, own_times, wanted_s)]
        if sequel:
            longer = open_observation([recording.path, *sequel], recording.options)
            return replace(recording, duration_s=longer.duration_s, chunks=longer.chunks)
    return None


def _sequel(first: Recording, options: ReadOptions, wanted_s: float) -> Iterator[Path]:
    end_s = first.duration_s
    turn_s = first.period_s or options.default_period_s
    with suppress(InputError):
        for path in files_after(first.path):
            later = open_recording(path, options)
            start_s = ((later.start_mjd or 0.0) - (first.start_mjd or 0.0)) * DAY_S
            if first.start_mjd is None and later.start_mjd is None:
                start_s = end_s
            if not 0 < start_s < end_s + turn_s / 2:
                return
            yield path
            end_s = max(end_s, start_s + later.duration_s)
            if end_s > first.duration_s + wanted_s:
                return


def _are_barycentric(recordings: list[Recording]) -> bool | None:
    paths = {each.barycentric: each.path for each in recordings if each.barycentric is not None}
    if len(paths) > 1:
        raise InputError(
            f"{paths[True]}: its times are barycentric and those of {paths[False].name} are not; "
            "replay them separately"
        )
    return next(iter(paths), None)


def _in_time_order(recordings: list[Recording]) -> list[Recording]:
    untimed = [recording for recording in recordings if recording.start_mjd is None]
    if 0 < len(untimed) < len(recordings):
        raise InputError(
            f"{untimed[0].path}: it has no start time, so it cannot be placed among files "
            "that have one; replay it separately"
        )
    return sorted(recordings, key=lambda recording: recording.start_mjd or 0.0)


def _at_level_of(first: Recording, recording: Recording, options: ReadOptions) -> Recording:
    """Narrow a file's flux as the first one's is, or each join would show as a step."""
    shared = first.level
    own = recording.level
    if not (shared and own and shared.suits(own)):
        return recording
    if (shared.offset, shared.scale) == (own.offset, own.scale):
        return recording
    return open_recording(recording.path, replace(options, level=shared))


def _first_grid(recording: Recording) -> Grid | None:
    """Learn a file's grid from its first chunk. Arrival times have none."""
    chunk = next(recording.chunks())
    return None if isinstance(chunk, Arrivals) else grid_of(chunk)


def _offset_on(grid: Grid, other: Grid, duration_s: float) -> int | None:
    """Return where another grid starts on this one, if the two agree for all its duration."""
    lag_s = other.start.seconds_since(grid.start)
    offset = round(lag_s / grid.step_s)
    drift_s = (other.step_s - grid.step_s) * duration_s / other.step_s
    error_s = max(abs(lag_s - offset * grid.step_s), abs(drift_s))
    fits = error_s <= _GRID_TOLERANCE_STEPS * grid.step_s + _MJD_TOLERANCE_S
    return offset if fits and (other.nbin, other.band) == (grid.nbin, grid.band) else None


def _join_flux(
    recordings: list[Recording], grids: list[Grid], start_mjd: float | None
) -> Iterator[tuple[Chunk, Origin]]:
    origin = grids[0].start if start_mjd is None else Epoch.from_mjd(start_mjd)
    grid = replace(grids[0], start=origin)
    end = 0
    for recording, stated in zip(recordings, grids, strict=True):
        own = stated
        end_time = grid.time_of(end)
        if recording.start_mjd is None:
            own = replace(own, start=end_time)
        elif start_mjd is not None:
            own = replace(own, start=origin.after(own.start.seconds_since(grids[0].start)))
        if not own.nbin and abs(own.start.seconds_since(end_time)) <= _rounding_s(recording):
            own = replace(own, start=end_time)

        shift = _offset_on(grid, own, recording.duration_s)
        if shift is None:
            overlap_steps = end_time.seconds_since(own.start) / own.step_s
            repeated = max(0, math.ceil(overlap_steps - _GRID_TOLERANCE_STEPS))
            if repeated >= round(recording.duration_s / own.step_s):
                continue
            grid = replace(own, start=own.time_of(repeated))
            shift = -repeated
            end = 0
        elif own.nbin:
            # The Earth's turning carries folded rotations off any even grid, so it follows them.
            error_s = own.start.seconds_since(grid.time_of(shift))
            if abs(error_s) > _GRID_TOLERANCE_STEPS * grid.step_s / 4:
                grid = replace(grid, start=grid.start.after(error_s))

        for chunk in recording.chunks():
            assert not isinstance(chunk, Arrivals)
            offset = max(chunk.offset + shift, end)
            skipped = offset - (chunk.offset + shift)
            flux: Any = chunk.flux[skipped:]
            if len(flux):
                time = grid.time_of(offset)
                step_s = grid.step_s
                if own.nbin and recording.start_mjd is not None:  # TOAs need their own times.
                    since_s = chunk.start.seconds_since(stated.start)
                    time = own.start.after(since_s + skipped * chunk.step_s)
                    step_s = chunk.step_s
                placed = time.mjd, time.seconds, offset, step_s, flux, grid.band
                joined = Pulses(*placed, tsamp_s=chunk.tsamp_s) if own.nbin else Samples(*placed)
                joined = replace(joined, stokes=stokes_of_rows(chunk.stokes, skipped))
                in_file = chunk.start.after(skipped * chunk.step_s)
                yield joined, Origin(recording, chunk.offset + skipped, in_file.as_mjd())
                end = offset + len(flux)


def _rounding_s(recording: Recording) -> float:
    """Return how far off a file's start may be, if its header holds an MJD of few decimals."""
    mjd = recording.start_mjd or 0.0
    return next((DAY_S / 10**digits for digits in (7, 8, 9, 10) if round(mjd, digits) == mjd), 0.0)


def _join_arrivals(
    recordings: list[Recording], frame: Frame, start_mjd: float | None
) -> Iterator[Arrivals]:
    """Yield all the files' arrival times in order.

    A row that overlapping files repeat comes once.
    """
    parts = [
        (each, chunk)
        for each in recordings
        for chunk in each.chunks()
        if isinstance(chunk, Arrivals)
    ]
    mjd = np.concatenate([chunk.mjd for _, chunk in parts])
    residual_s = np.concatenate([chunk.residual_s for _, chunk in parts])
    error_s = np.concatenate(
        [np.zeros(len(c.mjd)) if c.error_s is None else c.error_s for _, c in parts]
    )
    tables = []
    for each, chunk in parts:
        if chunk.toas is not None:
            tables.append(chunk.toas.copy())
            places = np.array([frame.systems.index(system) for system in each.frame.systems])
            tables[-1]["system"] = places[chunk.toas["system"]]
    # The longest file knows the period best, and every chunk must count rotations alike.
    period_s = max(parts, key=lambda part: part[0].duration_s)[1].period_s
    toas = np.concatenate(tables) if tables else None
    if toas is None:
        order = mjd.argsort(kind="stable")
        order = order[np.diff(mjd[order], prepend=-1) > (period_s or 0) / 2 / DAY_S]
    else:  # TOAs of one instant are not repeats if their frequencies differ.
        rows = np.column_stack([mjd, toas["mhz"]])
        order = np.unique(rows, axis=0, return_index=True)[1]
        toas = toas[order]
    mjd = mjd[order] if start_mjd is None else start_mjd + (mjd[order] - mjd.min())
    yield Arrivals(mjd, residual_s[order], period_s, error_s[order], toas)


def _joined_frame(recordings: list[Recording]) -> Frame:
    frames = [each.frame for each in recordings]
    first = recordings[0]
    for each in recordings:
        if each.frame.kind != first.frame.kind:
            raise InputError(
                f"{each.path}: it holds {each.frame.kind}, and {first.path.name} "
                f"{first.frame.kind}; replay them separately"
            )
    if first.frame.kind == "pulses":
        return next((frame for frame in frames if frame != Frame()), first.frame)
    systems = tuple(dict.fromkeys(system for frame in frames for system in frame.systems))
    span_s = max(frame.residual_span_s for frame in frames)
    joined = replace(first.frame, systems=systems, residual_span_s=span_s)
    if joined.kind != "toas":
        return joined
    return replace(joined, mhz=median_mhz(next(_join_arrivals(recordings, joined, None))))
