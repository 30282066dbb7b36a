"""Turn a span of time that a person excludes, or puts back, into rulings on stored rotations."""

import math
import sqlite3
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from monitor.errors import InputError
from monitor.records.acts import Act
from monitor.records.arrays import DAY_S, Flags, Table
from monitor.records.dates import when
from monitor.records.faults import Fault
from monitor.records.rotations import Verdict
from monitor.records.timing import Frame
from monitor.store.append import extent_of
from monitor.store.states import State, last_fresh_start
from monitor.store.verdicts import StoredVerdicts
from monitor.vetoes.rules import Veto

Span = tuple[float, float]
"""A span is a first and a last MJD."""

# A slip in typing a date must not leave the monitor deaf for months.
_FURTHEST_AHEAD_DAYS = 1.0
# Times are printed to the second, and a span that is copied from them must hold what they name.
_ROUNDING_DAYS = 0.5 / DAY_S


def rulings_of(db: sqlite3.Connection, act: Act, excluded: list[Fault]) -> list[Fault]:
    """Return the rulings that carry out an act, given the exclusions that stand.

    Exclusions never overlap, so no rotation is taken out of the live time twice.
    """
    stretches = _stretches_in(db, act)
    if act.kind == "exclude":
        if not stretches:
            raise InputError(f"the store has no data {act.span}; {_latest_data(db, act)}")
        return _less(stretches, excluded)
    touched = [each for each in excluded if any(map(each.overlaps, stretches))]
    cleared = [replace(each, state="cleared", summary=str(act)) for each in touched]
    return [*cleared, *_less(touched, stretches)]


def span_to_come(
    db: sqlite3.Connection, act: Act, excluded: list[Fault], before: Span | None
) -> Span | None:
    """Return the span in which a daemon's next data is excluded after an act, if there is one.

    Future data is excluded only as the continuation of an exclusion that holds the latest data.
    """
    query = "SELECT last_pulse, last_mjd FROM pages ORDER BY first_pulse DESC LIMIT 1"
    last_pulse, last_mjd = db.execute(query).fetchone() or (-1, 0.0)
    last = next((each for each in excluded if each.covers(last_pulse)), None)
    start_mjd = act.start_mjd or 0.0
    end_mjd = act.end_mjd or 0.0
    until_mjd = before[1] if before else 0.0
    if act.kind == "exclude" and start_mjd <= last_mjd:
        until_mjd = max(until_mjd, min(end_mjd, last_mjd + _FURTHEST_AHEAD_DAYS))
    elif act.kind == "undo" and end_mjd > last_mjd:
        until_mjd = min(until_mjd, start_mjd)
    if not last or until_mjd <= last_mjd:
        return None
    return before[0] if before else last.start_mjd, until_mjd


def why_nothing_is_undone(act: Act, excluded: list[Fault]) -> str:
    spans = [f"{when(each.start_mjd)} to {when(each.end_mjd)}" for each in excluded[-5:]]
    return f"no data is excluded {act.span}" + f", but only {'; '.join(spans)}" * bool(spans)


def has_hours_of(db: sqlite3.Connection, start_mjd: float, end_mjd: float) -> bool:
    """Return whether a store has any rotation in the hours that a span touches."""
    query = "SELECT 1 FROM main.tallies WHERE hour BETWEEN ? AND ?"
    return bool(
        db.execute(query, (math.floor(24 * start_mjd), math.floor(24 * end_mjd))).fetchone()
    )


def _stretches_in(db: sqlite3.Connection, act: Act) -> list[Fault]:
    """Return each run of rotations in the act's span. After a wrong date there may be several."""
    start_mjd = (act.start_mjd or 0.0) - _ROUNDING_DAYS
    end_mjd = (act.end_mjd or 0.0) + _ROUNDING_DAYS
    if not has_hours_of(db, start_mjd, end_mjd):
        return []
    first_pulse = max(_pulse_before(db, start_mjd, end_mjd), last_fresh_start(db))
    stretches: list[Fault] = []
    goes_on = False
    for verdicts in StoredVerdicts(State(first_pulse, 0, 0, {}), Frame()).read(db):
        inside = (start_mjd <= verdicts["mjd"]) & (verdicts["mjd"] <= end_mjd)
        for is_inside, run in runs_of(verdicts, inside):
            if is_inside:
                stretch = stretches.pop() if goes_on else _begun_at(run[0], act)
                last_pulse, last_mjd = run[["pulse", "mjd"]].item(-1)
                stretches.append(replace(stretch, last_pulse=last_pulse, end_mjd=last_mjd))
            goes_on = is_inside
    return stretches


def runs_of(verdicts: Table, flags: Flags) -> Iterator[tuple[bool, Table]]:
    """Split the verdicts wherever their flag changes, and yield each run's flag and verdicts."""
    edges = [0, *(np.flatnonzero(flags[1:] != flags[:-1]) + 1), len(verdicts)]
    return ((bool(flags[first]), verdicts[first:stop]) for first, stop in pairwise(edges))


def _begun_at(verdict: Verdict, act: Act) -> Fault:
    pulse, mjd = verdict[["pulse", "mjd"]].item()
    return Fault(pulse, pulse, mjd, mjd, "set aside", Veto.EXCLUDED, str(act), mjd)


def _pulse_before(db: sqlite3.Connection, start_mjd: float, end_mjd: float) -> int:
    """Return a rotation that comes before all of the span, without reading the pages.

    Dates need not rise through a store, so this is the last rotation of the TOA before the first
    one that lies within an hour of the span.
    """
    query = (
        "SELECT pulse FROM main.toas WHERE number <"
        " (SELECT min(number) FROM main.toas WHERE mjd BETWEEN ? - 1 / 24.0 AND ? + 1 / 24.0)"
        " ORDER BY number DESC LIMIT 1"
    )
    return max(int(next(db.execute(query, (start_mjd, end_mjd)), (0,))[0]), 0)


def _less(stretches: list[Fault], holes: Iterable[Fault]) -> list[Fault]:
    """Return what is left of the stretches when the holes are cut out of them."""
    for hole in holes:
        stretches = [part for stretch in stretches for part in _around(stretch, hole)]
    return stretches


def _around(stretch: Fault, hole: Fault) -> Iterator[Fault]:
    if not stretch.overlaps(hole):
        yield stretch
        return
    if stretch.first_pulse < hole.first_pulse:
        yield replace(stretch, last_pulse=hole.first_pulse - 1, end_mjd=hole.start_mjd)
    if stretch.last_pulse > hole.last_pulse:
        yield replace(stretch, first_pulse=hole.last_pulse + 1, start_mjd=hole.end_mjd)


def _latest_data(db: sqlite3.Connection, act: Act) -> str:
    last_mjd = extent_of(db).last_mjd
    if last_mjd is None:
        return "it is empty"
    return f"its latest is from {when(last_mjd, act.time_scale)} (MJD {last_mjd:.5f})"
